//! A lone party's calls for a block that nobody else needs.
//!
//! A correct party makes one after a crash, and one when it rejoins. A Byzantine one could make them
//! without end, and each block is kept for ever. So each party has only so many.

use std::collections::BTreeMap;
use std::time::Duration;

use arma_wire::{BlockNumber, PartyId, Time};

/// A party may make this many of each kind at once, and then one in each gap.
const BURST: u32 = 12;
const GAP: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Vote,
    Fence,
}

#[derive(Default)]
pub(crate) struct Calls {
    /// The block above which each party says that it votes.
    fences: BTreeMap<PartyId, BlockNumber>,
    /// When each party has its whole burst again.
    whole_at: BTreeMap<(PartyId, Kind), Time>,
    answer_at: Option<Time>,
}

impl Calls {
    pub(crate) fn hear_fence(&mut self, party: PartyId, fence: BlockNumber) {
        self.fences.insert(party, fence);
    }

    /// The next block is started for another reason.
    pub(crate) fn pass(&mut self) {
        self.answer_at = None;
    }

    /// For an idle consenter, which `voters` have written to about block `next`. Gives the block
    /// through which to decide, or else when to call again. A call costs nothing if work turns up
    /// within `wait`.
    pub(crate) fn answer(
        &mut self,
        now: Time,
        next: BlockNumber,
        voters: &[PartyId],
        wait: Duration,
    ) -> Result<BlockNumber, Time> {
        self.fences.retain(|_, fence| *fence >= next);
        if self.fences.is_empty() && voters.is_empty() {
            return Err(Time::NEVER);
        }
        let answer_at = self.answer_at.get_or_insert(now + wait);
        if now < *answer_at {
            return Err(*answer_at);
        }
        *answer_at = now + wait;
        let fences = self.fences.iter().map(|(party, fence)| ((*party, Kind::Fence), *fence));
        for (caller, through) in fences.chain(voters.iter().map(|it| ((*it, Kind::Vote), next))) {
            let whole_at = self.whole_at.entry(caller).or_default();
            if whole_at.since(now) < GAP * BURST {
                *whole_at = now.max(*whole_at) + GAP;
                return Ok(through);
            }
        }
        Err(now + GAP / 60)
    }
}
