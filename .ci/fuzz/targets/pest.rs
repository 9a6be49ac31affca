#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| assimilo::cli::fuzz::pest(bytes));
