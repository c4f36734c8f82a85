use arma_wire::{Batch, Transactions};
use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::sample;

#[test]
fn moving_a_boundary_changes_the_digest() {
    let (one, other) = (sample::batch(&["ab", "c"]), sample::batch(&["a", "bc"]));
    assert_ne!(one.header().digest, other.header().digest);
}

#[test]
fn no_changed_byte_passes_for_the_same_batch() {
    let batch = sample::batch(&["sell 10", "buy 3", "cancel"]);
    for (at, bit) in (0..batch.archive().len()).flat_map(|at| (0..8).map(move |bit| (at, bit))) {
        let mut bytes = batch.archive().to_vec();
        bytes[at] ^= 1 << bit;
        let passes = |changed: Batch| changed.id() == batch.id() && changed.is_intact();
        assert!(!Batch::parse(bytes.into()).is_ok_and(passes), "bit {bit} of byte {at}");
    }
}

#[test]
fn a_list_is_the_archive_that_rkyv_itself_writes() {
    #[derive(rkyv::Archive, rkyv::Serialize)]
    struct Plain {
        run: Vec<u8>,
        ends: Vec<u32>,
    }
    let plain = Plain { run: b"abc".to_vec(), ends: vec![2, 3] };
    let expected = rkyv::to_bytes::<rkyv::rancor::Failure>(&plain).unwrap();
    assert_eq!(Transactions::from_iter(["ab", "c"]).archive()[..], expected[..]);
}

proptest! {
    #![proptest_config(sample::seeded(2000))]

    #[test]
    fn a_batch_is_read_in_place_at_any_alignment(
        transactions in vec(vec(any::<u8>(), 0..40), 0..20),
        shift in 0..8usize,
    ) {
        let sealed = sample::batch(&transactions);
        let moved = Bytes::from([&[0; 8][..shift], sealed.archive()].concat()).slice(shift..);
        let batch = Batch::parse(moved.clone()).unwrap();
        prop_assert!(batch.is_intact() && batch.id() == sealed.id());
        prop_assert_eq!(batch.archive().as_ptr(), moved.as_ptr());
        prop_assert!(batch.transactions().iter().eq(&transactions));
        prop_assert!((0..transactions.len()).map(|at| batch.transactions().get(at)).eq(&transactions));
    }

    #[test]
    fn a_list_has_one_encoding(
        transactions in vec(vec(any::<u8>(), 0..4), 0..4),
        (at, byte) in any::<(prop::sample::Index, u8)>(),
    ) {
        let mut bytes = Transactions::from_iter(&transactions).archive().to_vec();
        *at.get_mut(&mut bytes) = byte;
        if let Ok(list) = Transactions::parse(bytes.into()) {
            prop_assert_eq!(Transactions::from_iter(list.iter()), list);
        }
    }
}
