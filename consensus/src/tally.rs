//! Shares and complaints by distinct signer, until they make complete sets.
//!
//! They come over their signer's own link, so a signature is verified only when it is about to
//! be shown to others. The ordered height discards late and replayed shares.

use std::collections::BTreeMap;
use std::sync::Arc;

use arma_wire::{
    Change, Complaint, Endorsement, Header, Height, Network, PartyId, Set, ShardId, ShardState,
    Share, Term,
};

use crate::rules;
use crate::signatures::Signatures;

#[derive(Debug)]
pub(crate) struct Tally {
    network: Arc<Network>,
    own: PartyId,
    shards: Vec<ShardTally>,
    /// Checked in full. One is enough, as any other is stale once this is applied.
    change: Option<Change>,
    /// Those whose own shares or complaints have turned out to be falsely signed.
    pub(crate) forgers: Vec<PartyId>,
}

#[derive(Debug, Default)]
struct ShardTally {
    shares: BTreeMap<(Term, Height), BTreeMap<PartyId, Share>>,
    complaints: BTreeMap<PartyId, Complaint>,
}

impl Tally {
    pub(crate) fn new(network: Arc<Network>, own: PartyId) -> Self {
        let shards = network.shards().map(|_| ShardTally::default()).collect();
        Self { network, own, shards, change: None, forgers: Vec::new() }
    }

    /// A signer's later share replaces its earlier one, which an ordered batch may have killed.
    /// Shares just ahead are held, for this consenter may be a decision behind; they count only
    /// once they extend the head.
    pub(crate) fn add_share(&mut self, share: Share, last: &Header) {
        let place = share.batch.place;
        let state = last.shard(place.shard);
        let in_reach = place.config == self.network.config_number()
            && self.network.is_voter(share.signer)
            && (state.term..=state.term.next()).contains(&place.term)
            && (1..=2 * self.network.batches_ahead()).contains(&place.height.since(state.height));
        if in_reach && let Some(shard) = self.shards.get_mut(place.shard.index()) {
            shard.shares.entry((place.term, place.height)).or_default().insert(share.signer, share);
        }
    }

    pub(crate) fn add_complaint(&mut self, complaint: Complaint) {
        let shard = self.shards.get_mut(complaint.shard.index());
        let Some(shard) = shard.filter(|_| self.network.is_voter(complaint.signer)) else { return };
        let held = shard.complaints.entry(complaint.signer).or_insert(complaint);
        if (complaint.term, complaint.block) >= (held.term, held.block) {
            *held = complaint;
        }
    }

    /// Says whether it was kept. A reconfiguration goes before a learner's word, which would make it
    /// stale: the learner signs again by itself, and admins would have to meet again.
    pub(crate) fn add_change(&mut self, change: &Change, signatures: &mut Signatures) -> bool {
        let has_room = matches!(
            (&self.change, change),
            (None, _) | (Some(Change::Ready(_)), Change::Reconfiguration(_))
        );
        let is_kept = has_room && signatures.admits_change(change);
        if is_kept {
            self.change = Some(change.clone());
        }
        is_kept
    }

    pub(crate) fn has_change(&self) -> bool {
        self.change.is_some()
    }

    /// Takes in sets from another consenter. Only those that could be ordered now may displace
    /// what their signers sent, or a replay could keep a set from completing.
    pub(crate) fn add_sets(&mut self, sets: &[Set], last: &Header, signatures: &mut Signatures) {
        let mut heads = last.shards.clone();
        for set in sets.iter().take(Network::MAX_BLOCK_BATCHES + heads.len() + 1) {
            let usable = match set {
                Set::Change(change) => {
                    self.add_change(change, signatures);
                    return;
                }
                Set::Shares(batch, shares) => {
                    let head = heads.get_mut(batch.place.shard.index());
                    let head = head.filter(|head| rules::extends(head, batch));
                    head.map(|head| *head = rules::after(batch)).is_some()
                        && shares.len() == self.network.share_threshold()
                        && shares.is_sorted_by(|a, b| a.party < b.party)
                }
                Set::Complaints(complaints) => {
                    complaints.len() == self.network.one_correct()
                        && complaints.iter().all(|c| rules::counts(c, c.shard, last))
                }
            };
            if !usable {
                continue;
            }
            if !signatures.all_hold(std::slice::from_ref(set)) {
                return;
            }
            set.shares().for_each(|share| self.add_share(share, last));
            set.complaints().iter().for_each(|complaint| self.add_complaint(*complaint));
        }
    }

    /// Whether this consenter has enough shares of its own for the set's batch, whatever their signatures.
    pub(crate) fn backs(&self, set: &Set) -> bool {
        let Set::Shares(batch, _) = set else { return false };
        let shard = self.shards.get(batch.place.shard.index());
        let shares =
            shard.and_then(|shard| shard.shares.get(&(batch.place.term, batch.place.height)));
        shares.into_iter().flat_map(BTreeMap::values).filter(|it| it.batch == *batch).count()
            >= self.network.share_threshold()
    }

    /// Forgets the shares that `last` has ordered or killed.
    pub(crate) fn advance(&mut self, last: &Header) {
        for (shard, state) in self.shards.iter_mut().zip(&last.shards) {
            shard.shares.retain(|(term, height), _| *term >= state.term && *height > state.height);
        }
    }

    /// Whether `shard` has a complete set, if its signatures hold.
    pub(crate) fn has_set(&self, shard: ShardId, last: &Header) -> bool {
        self.share_set(shard, &last.shard(shard)).is_some()
            || self.complaint_set(shard, last).is_some()
    }

    /// The complete sets that may follow `last`, verified, in the order that a block applies
    /// them. Shards take turns, so a full block starves none.
    pub(crate) fn sets(&mut self, last: &Header, signatures: &mut Signatures) -> Vec<Set> {
        let mut sets = Vec::new();
        let mut growing: Vec<_> = self.network.shards().zip(last.shards.iter().copied()).collect();
        for _ in 0..self.network.batches_ahead() {
            growing.retain_mut(|(shard, head)| {
                if sets.len() == Network::MAX_BLOCK_BATCHES {
                    return false;
                }
                let set = self.verified(*shard, signatures, |tally| tally.share_set(*shard, head));
                let Some(Set::Shares(batch, _)) = &set else { return false };
                *head = rules::after(batch);
                sets.extend(set);
                true
            });
        }
        for shard in self.network.shards() {
            sets.extend(self.verified(shard, signatures, |tally| tally.complaint_set(shard, last)));
        }
        sets.extend(self.change.clone().map(Set::Change));
        sets
    }

    /// Picks a set, dropping what is falsely signed, until one holds or none is left.
    fn verified(
        &mut self,
        shard: ShardId,
        signatures: &mut Signatures,
        pick: impl Fn(&Self) -> Option<Set>,
    ) -> Option<Set> {
        loop {
            let set = pick(self)?;
            let (network, tally) = (&self.network, &mut self.shards[shard.index()]);
            if let Some(share) = set.shares().find(|s| !signatures.holds(s.claim(network))) {
                let place = share.batch.place;
                self.forgers.push(share.signer);
                tally.shares.get_mut(&(place.term, place.height))?.remove(&share.signer);
            } else if let Some(complaint) =
                set.complaints().iter().find(|c| !signatures.holds(c.claim(network)))
            {
                self.forgers.push(complaint.signer);
                tally.complaints.remove(&complaint.signer);
            } else {
                return Some(set);
            }
        }
    }

    fn share_set(&self, shard: ShardId, head: &ShardState) -> Option<Set> {
        let needed = self.network.share_threshold();
        let shares =
            self.shards.get(shard.index())?.shares.get(&(head.term, head.height.next()))?;
        let for_batch = |batch| shares.values().filter(move |share| share.batch == batch);
        let batch = shares
            .values()
            .map(|share| share.batch)
            .find(|batch| rules::extends(head, batch) && for_batch(*batch).count() >= needed)?;
        let mut chosen: Vec<_> = for_batch(batch)
            .map(|share| Endorsement { party: share.signer, signature: share.signature })
            .collect();
        // This party's own share needs no verifying.
        chosen.sort_by_key(|share| share.party != self.own);
        chosen.truncate(needed);
        chosen.sort_by_key(|share| share.party);
        Some(Set::Shares(batch, chosen))
    }

    fn complaint_set(&self, shard: ShardId, last: &Header) -> Option<Set> {
        let needed = self.network.one_correct();
        let held = self.shards.get(shard.index())?.complaints.values();
        let counting: Vec<_> =
            held.filter(|c| rules::counts(c, shard, last)).take(needed).copied().collect();
        (counting.len() == needed).then_some(Set::Complaints(counting))
    }
}
