#![no_main]

// The included files name this module in their paths.
#[path = "../checks/redis.rs"]
mod ledger;
#[path = "../checks/stand_ins.rs"]
mod stand_ins;

use stand_ins::*;

libfuzzer_sys::fuzz_target!(|input: &[u8]| ledger::check(input));
