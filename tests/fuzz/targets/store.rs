#![no_main]

#[path = "../checks/store.rs"]
mod check;
#[path = "../checks/stand_ins.rs"]
mod stand_ins;

use stand_ins::*;

libfuzzer_sys::fuzz_target!(|input: &[u8]| check::check(input));
