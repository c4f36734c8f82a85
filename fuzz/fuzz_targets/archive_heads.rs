//! The start of an archive's object is refused, or gives a table that is written the same.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| arma_archive::fuzz_head(bytes));
