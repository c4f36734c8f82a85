use std::sync::Arc;

use arma_wire::VoteKind::{Precommit, Prevote};
use arma_wire::{BlockNumber, ChainError, Header, Network, PartyId};

use crate::sample::{self, certified};

const BLOCK: BlockNumber = BlockNumber(1);

#[test]
fn a_quorum_is_more_than_two_thirds() {
    let sizes = [1, 2, 3, 4, 5, 6, 7, 16].map(sample::network);
    assert_eq!(sizes.each_ref().map(|network| network.quorum()), [1, 2, 3, 3, 4, 5, 5, 11]);
    assert_eq!(sizes.each_ref().map(|network| network.faults()), [0, 0, 0, 1, 1, 1, 2, 5]);
}

#[test]
fn a_certificate_needs_a_quorum_of_distinct_precommits() {
    let network = sample::network(4);
    let verify = |kind, parties: &[u8]| certified(&network, kind, parties).verify(&network);
    assert_eq!(verify(Precommit, &[1, 3, 4]), Ok(()));
    assert_eq!(verify(Precommit, &[1, 3]), Err(ChainError::TooFewSigners(BLOCK, 2, 3)));
    assert_eq!(verify(Precommit, &[1, 3, 3]), Err(ChainError::SignersNotDistinct(BLOCK)));
    assert_eq!(verify(Prevote, &[1, 3, 4]), Err(ChainError::FalseSignature(BLOCK, PartyId(1))));
}

#[test]
fn a_certificate_holds_for_one_header_on_one_network() {
    let network = sample::network(4);
    let mut block = certified(&network, Precommit, &[1, 2, 3]);
    assert_eq!(block.header.follows(&Header::genesis(&network)), Ok(()));

    let mut same_keys = sample::config(4);
    same_keys.protocol.window += 1;
    let other = Arc::new(Network::new(same_keys).unwrap());
    assert_eq!(block.verify(&other), Err(ChainError::FalseSignature(BLOCK, PartyId(1))));
    assert_eq!(block.header.follows(&Header::genesis(&other)), Err(ChainError::Unlinked(BLOCK)));

    block.header.total_transactions += 1;
    assert_eq!(block.verify(&network), Err(ChainError::FalseSignature(BLOCK, PartyId(1))));
}
