//! Evidence holds only against a party that signed two values for one step.

use arma_wire::{
    BlockNumber, Equivocation, Evidence, EvidenceError, HeaderHash, PartyId, Round, Vote, VoteKind,
};
use proptest::prelude::*;

use crate::sample;

const FIXTURE: &str = include_str!("../../../tests/fixtures/v2/evidence.txt");

fn vote(party: u8, kind: VoteKind, round: u32, value: Option<u8>) -> Vote {
    let signer = sample::signer(&sample::network(4), party, 0);
    Vote::sign(kind, BlockNumber(7), Round(round), value.map(|it| HeaderHash([it; 32])), &signer)
}

fn evidence(votes: [Vote; 2]) -> Evidence {
    Evidence::new(&sample::network(4), Equivocation::Votes(Box::new(votes)))
}

fn verdict(evidence: &Evidence) -> Result<PartyId, EvidenceError> {
    evidence.check(&sample::network(4)).map(|pair| pair.step().party)
}

#[test]
fn the_fixture_holds_and_has_the_bytes_of_today() {
    let made = evidence([1, 2].map(|value| vote(2, VoteKind::Precommit, 0, Some(value))));
    assert_eq!(made.to_string(), FIXTURE.trim_end());
    assert_eq!(verdict(&Evidence::parse(FIXTURE.as_bytes()).unwrap()), Ok(PartyId(2)));
}

#[test]
fn what_a_correct_party_may_sign_is_no_evidence() {
    use VoteKind::{Precommit, Prevote};
    let first = vote(2, Prevote, 0, Some(1));
    for second in [
        first,
        vote(2, Prevote, 0, None),
        vote(2, Prevote, 1, Some(2)),
        vote(2, Precommit, 0, Some(2)),
        vote(3, Prevote, 0, Some(2)),
    ] {
        assert_eq!(verdict(&evidence([first, second])), Err(EvidenceError::NoConflict));
    }
    let forged = Vote { signer: PartyId(2), ..vote(3, Prevote, 0, Some(2)) };
    assert_eq!(verdict(&evidence([first, forged])), Err(EvidenceError::FalseSignature(PartyId(2))));
    let later = [Some(1), None].map(|value| vote(2, Prevote, 1, value));
    assert_eq!(verdict(&evidence(later)), Ok(PartyId(2)));
}

proptest! {
    #![proptest_config(sample::seeded(500))]

    #[test]
    fn no_changed_letter_leaves_it_holding(at in 0..FIXTURE.trim_end().len(), letter in b'!'..=b'~') {
        let mut file = FIXTURE.as_bytes().to_vec();
        prop_assume!(std::mem::replace(&mut file[at], letter) != letter);
        prop_assert!(Evidence::parse(&file).and_then(|it| verdict(&it)).is_err());
    }
}
