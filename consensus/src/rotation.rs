//! Whose turn it is to propose. It follows from the last header alone, so all parties agree.

use arma_wire::{Header, Network, PartyId, Round, Skipped};

/// For how many blocks a party goes last after it missed its turn.
const SKIP_BLOCKS: u64 = 1024;

/// The proposers of the block after `previous`: round `r` goes to entry `r`, wrapping around.
///
/// Skipped parties come last, and do come: one may be alone in being locked on a value, and then
/// only its own proposal can bring the others to it.
pub(crate) fn turns(network: &Network, previous: &Header) -> Vec<PartyId> {
    let is_skipped = |party: &PartyId| still_skipped(previous).any(|skip| skip.party == *party);
    let mut turns: Vec<_> = network.parties().filter(|party| !is_skipped(party)).collect();
    let first = previous.number.0 % turns.len() as u64;
    turns.rotate_left(first as usize);
    turns.extend(still_skipped(previous).map(|skip| skip.party));
    turns
}

/// The party that proposes the block after `previous` in `round`.
pub(crate) fn proposer(network: &Network, previous: &Header, round: Round) -> PartyId {
    let turns = turns(network, previous);
    turns[round.0 as usize % turns.len()]
}

/// Who goes last after a header first proposed in `round`: the F parties that missed a turn last.
pub(crate) fn skipped_after(network: &Network, previous: &Header, round: Round) -> Vec<Skipped> {
    let until = previous.number.next().plus(SKIP_BLOCKS);
    let proposer = proposer(network, previous, round);
    let passed: Vec<_> = turns(network, previous).into_iter().take(round.0 as usize).collect();
    let earlier = still_skipped(previous).filter(|skip| !passed.contains(&skip.party));
    let missed = passed.iter().map(|&party| Skipped { party, until });
    let mut skipped: Vec<_> = earlier.chain(missed).filter(|skip| skip.party != proposer).collect();
    skipped.drain(..skipped.len().saturating_sub(network.faults()));
    skipped
}

fn still_skipped(previous: &Header) -> impl Iterator<Item = Skipped> {
    previous.skipped.iter().copied().filter(|skip| skip.until > previous.number.next())
}
