//! What parties say of single transactions in a frame: that they are ordered, or never will be.

use std::collections::BTreeMap;

use arma_wire::message::Answer;
use arma_wire::{BlockNumber, Refusal};

use super::lane::LaneSet;
use crate::status::nth_highest;

pub(super) enum Verdict {
    Ordered,
    Refused(Refusal),
}

#[derive(Default)]
pub(super) struct Claims {
    /// For each transaction, up to the last one claimed.
    ordered_by: Vec<LaneSet>,
    refused_by: BTreeMap<usize, Vec<(Refusal, LaneSet)>>,
    /// Each lane's newest block at its last claim.
    made_at: BTreeMap<usize, BlockNumber>,
    are_new: bool,
}

impl Claims {
    /// What all parties would say of a lone transaction that is too large from `block` on.
    pub(super) fn oversized(block: BlockNumber, credible: usize) -> Self {
        Self {
            ordered_by: Vec::new(),
            refused_by: [(0, vec![(Refusal::Oversized, LaneSet::ALL)])].into(),
            made_at: (0..credible).map(|lane| (lane, block)).collect(),
            are_new: true,
        }
    }

    /// The answer's indexes must lie within the frame.
    pub(super) fn add(&mut self, lane: usize, answer: &Answer) {
        for (at, reason) in &answer.refused {
            let claims = self.refused_by.entry(*at as usize).or_default();
            let claim = claims.iter().position(|(given, _)| given == reason).unwrap_or_else(|| {
                claims.push((*reason, LaneSet::default()));
                claims.len() - 1
            });
            claims[claim].1.insert(lane);
        }
        for range in &answer.ordered {
            let (start, end) = (range.start as usize, range.end as usize);
            self.ordered_by.resize(end.max(self.ordered_by.len()), LaneSet::default());
            self.ordered_by[start..end].iter_mut().for_each(|lanes| lanes.insert(lane));
        }
        if !answer.refused.is_empty() || !answer.ordered.is_empty() {
            self.made_at.insert(lane, answer.block);
            self.are_new = true;
        }
    }

    pub(super) fn has_refusals(&self) -> bool {
        !self.refused_by.is_empty()
    }

    pub(super) fn refusers(&self, at: usize) -> LaneSet {
        let claims = self.refused_by.get(&at).into_iter().flatten();
        claims.fold(LaneSet::default(), |all, (_, lanes)| all.with(*lanes))
    }

    /// What `credible` parties agree on, by index.
    ///
    /// With `read_to` there is nothing until the ledger is read as far as they had come. A block
    /// gives a position where they give none, and may hold what a later config refuses.
    pub(super) fn take_verdicts(
        &mut self,
        credible: usize,
        read_to: Option<BlockNumber>,
    ) -> Vec<(usize, Verdict)> {
        let is_early = |block| Some(&block) < nth_highest(self.made_at.values(), credible);
        if !self.are_new || self.made_at.len() < credible || read_to.is_some_and(is_early) {
            return Vec::new();
        }
        self.are_new = false;
        let ordered = self.ordered_by.iter().enumerate().filter(|(_, by)| by.len() >= credible);
        let refused = self.refused_by.iter().filter_map(|(at, claims)| {
            let (reason, _) = claims.iter().find(|(_, by)| by.len() >= credible)?;
            Some((*at, Verdict::Refused(*reason)))
        });
        ordered.map(|(at, _)| (at, Verdict::Ordered)).chain(refused).collect()
    }
}
