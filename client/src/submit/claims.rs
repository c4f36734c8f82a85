//! What parties say of single transactions in a frame: that they are ordered, or never will be.

use std::collections::BTreeMap;

use arma_wire::message::Answer;
use arma_wire::{BlockNumber, Refusal};

use super::peer::PeerSet;

pub(super) enum Verdict {
    Ordered,
    Refused(Refusal),
}

#[derive(Default)]
pub(super) struct Claims {
    /// For each transaction, up to the last one claimed.
    ordered_by: Vec<PeerSet>,
    refused_by: BTreeMap<usize, Vec<(Refusal, PeerSet)>>,
    /// Each peer's newest block at its last claim.
    made_at: BTreeMap<usize, BlockNumber>,
    /// The peers whose claims, as they stand, the last verdicts went by: of being ordered, and refused.
    heeded: [PeerSet; 2],
}

impl Claims {
    /// What all parties would say of a lone transaction that is too large from `block` on.
    pub(super) fn oversized(block: BlockNumber, credible: usize) -> Self {
        Self {
            ordered_by: Vec::new(),
            refused_by: [(0, vec![(Refusal::Oversized, PeerSet::ALL)])].into(),
            made_at: (0..credible).map(|peer| (peer, block)).collect(),
            heeded: Default::default(),
        }
    }

    /// The answer's indexes must lie within the frame.
    pub(super) fn add(&mut self, peer: usize, answer: &Answer) {
        for (at, reason) in &answer.refused {
            let claims = self.refused_by.entry(*at as usize).or_default();
            let claim = claims.iter().position(|(given, _)| given == reason).unwrap_or_else(|| {
                claims.push((*reason, PeerSet::default()));
                claims.len() - 1
            });
            claims[claim].1.insert(peer);
        }
        for range in &answer.ordered {
            let (start, end) = (range.start as usize, range.end as usize);
            self.ordered_by.resize(end.max(self.ordered_by.len()), PeerSet::default());
            self.ordered_by[start..end].iter_mut().for_each(|peers| peers.insert(peer));
        }
        if !answer.refused.is_empty() || !answer.ordered.is_empty() {
            self.made_at.insert(peer, answer.block);
            self.heeded = Default::default();
        }
    }

    pub(super) fn has_refusals(&self) -> bool {
        !self.refused_by.is_empty()
    }

    pub(super) fn has_ordered(&self, credible: usize) -> bool {
        self.ordered_by.iter().any(|by| by.len() >= credible)
    }

    pub(super) fn refusers(&self, at: usize) -> PeerSet {
        let claims = self.refused_by.get(&at).into_iter().flatten();
        claims.fold(PeerSet::default(), |all, (_, peers)| all.with(*peers))
    }

    /// What `credible` parties agree on, by index.
    ///
    /// Each kind of claim may come with how far the ledger is read, and then a party counts only if it
    /// had come no further. A block gives a position where a claim gives none.
    pub(super) fn take_verdicts(
        &mut self,
        credible: usize,
        ordered_to: Option<BlockNumber>,
        refused_to: Option<BlockNumber>,
    ) -> Vec<(usize, Verdict)> {
        let heeded = [ordered_to, refused_to].map(|read_to| {
            let mut heeded = PeerSet::default();
            let ripe = self.made_at.iter().filter(|(_, at)| read_to.is_none_or(|to| **at <= to));
            ripe.for_each(|(peer, _)| heeded.insert(*peer));
            heeded
        });
        if std::mem::replace(&mut self.heeded, heeded) == heeded {
            return Vec::new();
        }
        let is_credible = |by: &PeerSet, heeded| by.among(heeded).len() >= credible;
        let ordered =
            self.ordered_by.iter().enumerate().filter(|(_, by)| is_credible(by, heeded[0]));
        let refused = self.refused_by.iter().filter_map(|(at, claims)| {
            let (reason, _) = claims.iter().find(|(_, by)| is_credible(by, heeded[1]))?;
            Some((*at, Verdict::Refused(*reason)))
        });
        ordered.map(|(at, _)| (at, Verdict::Ordered)).chain(refused).collect()
    }
}
