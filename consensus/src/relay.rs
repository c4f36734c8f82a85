//! Takes this party's shares to the consenters that need them.
//!
//! Only a block's proposer needs a share at once. The others get it with that party's own proposal, or
//! when it has stayed unordered for a moment, since they must then notice a proposer that fails.

use std::collections::BTreeMap;
use std::time::Duration;

use arma_wire::{Height, PartyId, ShardId, ShardState, Share, Time};

struct Held {
    share: Share,
    told: Vec<PartyId>,
    /// When all others are to get it. Never, once they have.
    spread_at: Time,
}

/// The shares that are not yet ordered. A batcher has at most K.
#[derive(Default)]
pub(crate) struct Relay(BTreeMap<(ShardId, Height), Held>);

/// Where the consenter stands.
pub(crate) struct Outlook<'a> {
    /// The shards as the proposal that is being decided would leave them. Empty if there is none.
    pub(crate) proposed: &'a [ShardState],
    /// Who proposes next, unless that party seems to be down or a round has failed.
    pub(crate) proposer: Option<PartyId>,
    pub(crate) others: &'a [PartyId],
}

impl Relay {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn add(&mut self, now: Time, share: Share, patience: Duration) {
        let key = (share.batch.place.shard, share.batch.place.height);
        if self.0.get(&key).is_none_or(|held| held.share != share) {
            self.0.insert(key, Held { share, told: Vec::new(), spread_at: now + patience });
        }
    }

    /// Forgets what is ordered or dead.
    pub(crate) fn advance(&mut self, shards: &[ShardState]) {
        self.0.retain(|_, held| !is_passed(&held.share, shards));
    }

    /// Gives each share that is due with the party to send it to, and says when to call again.
    pub(crate) fn poll(
        &mut self,
        now: Time,
        outlook: &Outlook<'_>,
        mut send: impl FnMut(PartyId, Share),
    ) -> Time {
        let mut wake_at = Time::NEVER;
        for held in self.0.values_mut().filter(|held| held.spread_at != Time::NEVER) {
            match outlook.proposer {
                Some(_) if is_passed(&held.share, outlook.proposed) => {}
                Some(proposer) if now < held.spread_at => {
                    held.tell(outlook.others.iter().filter(|party| **party == proposer), &mut send);
                    wake_at = wake_at.min(held.spread_at);
                }
                _ => held.spread(outlook.others, &mut send),
            }
        }
        wake_at
    }

    /// With these and their own, the voters mostly need verify no share of this party's proposal.
    pub(crate) fn spread_proposed(
        &mut self,
        proposed: &[ShardState],
        others: &[PartyId],
        mut send: impl FnMut(PartyId, Share),
    ) {
        self.0
            .values_mut()
            .filter(|held| is_passed(&held.share, proposed))
            .for_each(|held| held.spread(others, &mut send));
    }
}

impl Held {
    fn tell<'a>(
        &mut self,
        parties: impl Iterator<Item = &'a PartyId>,
        send: &mut impl FnMut(PartyId, Share),
    ) {
        for party in parties {
            if !self.told.contains(party) {
                self.told.push(*party);
                send(*party, self.share);
            }
        }
    }

    fn spread(&mut self, others: &[PartyId], send: &mut impl FnMut(PartyId, Share)) {
        self.spread_at = Time::NEVER;
        self.tell(others.iter(), send);
    }
}

fn is_passed(share: &Share, shards: &[ShardState]) -> bool {
    let place = share.batch.place;
    shards
        .get(place.shard.index())
        .is_some_and(|state| place.height <= state.height || place.term < state.term)
}
