//! Any file can be recovered, checked and read as a log segment.
#![no_main]

libfuzzer_sys::fuzz_target!(|segment: &[u8]| {
    arma_storage::fuzz_segment(segment);
});
