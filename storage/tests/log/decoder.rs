//! The decoder, fed with files that no log wrote.

use arma_storage::fuzz_segment;
use futures_lite::future::block_on;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::memory::MemoryDisk;
use crate::model::{USUAL, note, open, record};

fn real_segment() -> Vec<u8> {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, USUAL);
    block_on(log.append(&[record(1), record(2), note("note"), record(3), record(3)])).unwrap();
    block_on(log.append(&[record(2), record(3), record(4)])).unwrap();
    block_on(log.close()).unwrap();
    disk.edit(&disk.names()[0], std::mem::take)
}

#[test]
fn the_fuzz_entry_gets_past_the_checksums() {
    assert_eq!(fuzz_segment(&real_segment()), 4);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn noise_holds_no_record(bytes in vec(any::<u8>(), 0..600)) {
        prop_assert_eq!(fuzz_segment(&bytes), 0);
    }

    #[test]
    fn heads_with_any_fields_add_no_record(
        edits in vec((0..3usize, 0..300usize, prop_oneof![0..6u8, any::<u8>()]), 1..8),
        len in prop_oneof![Just(3 * 4096), 0..3 * 4096usize],
    ) {
        let mut bytes = real_segment();
        for (block, offset, byte) in edits {
            bytes[block * 4096 + offset] = byte;
        }
        prop_assert!(fuzz_segment(&bytes[..len]) <= 7);
    }
}
