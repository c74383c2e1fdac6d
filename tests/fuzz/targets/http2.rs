#![no_main]

// The included files name this module in their paths.
#[path = "../checks/http2.rs"]
mod server;

libfuzzer_sys::fuzz_target!(|input: &[u8]| server::check(input));
