//! Verifies each signature once, though it may arrive alone, in a set and in a proposal.

use std::collections::BTreeSet;
use std::sync::Arc;

use arma_wire::{Change, ChangeError, Claim, Message, Network, Set};

/// The cache forgets its older half when the newer reaches this size.
const GENERATION_CLAIMS: usize = 2048;

#[derive(Debug)]
pub(crate) struct Signatures {
    network: Arc<Network>,
    newer: BTreeSet<Claim>,
    older: BTreeSet<Claim>,
    pub(crate) effort: Effort,
}

/// What verifying has come to, since this was last taken.
#[derive(Debug, Default)]
pub(crate) struct Effort {
    pub(crate) verified: usize,
    pub(crate) found_false: bool,
}

impl Signatures {
    pub(crate) fn new(network: Arc<Network>) -> Self {
        Self { network, newer: BTreeSet::new(), older: BTreeSet::new(), effort: Effort::default() }
    }

    /// What is known stays true, as a claim names its key.
    pub(crate) fn reconfigure(&mut self, network: Arc<Network>) {
        self.network = network;
    }

    /// Takes a claim as true: this party made it, or another of its cores verified it.
    pub(crate) fn trust(&mut self, claim: Claim) {
        if self.newer.len() >= GENERATION_CLAIMS {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(claim);
    }

    pub(crate) fn holds(&mut self, claim: Option<Claim>) -> bool {
        let Some(claim) = claim else { return false };
        if self.newer.contains(&claim) || self.older.contains(&claim) {
            return true;
        }
        let holds = self.network.verify(&claim);
        self.effort.verified += 1;
        self.effort.found_false |= !holds;
        if holds {
            self.trust(claim);
        }
        holds
    }

    pub(crate) fn admits_change(&mut self, change: &Change) -> bool {
        let verdict = self.network.check_change(change);
        if change.base() == self.network.config_number() {
            self.effort.verified += self.network.size();
        }
        self.effort.found_false |= matches!(verdict, Err(ChangeError::FalseSignature(_)));
        verdict.is_ok()
    }

    pub(crate) fn all_hold(&mut self, sets: &[Set]) -> bool {
        let network = self.network.clone();
        sets.iter().flat_map(|set| set.claims(&network)).all(|claim| self.holds(claim))
    }
}

/// The signatures that a consenter is likely to verify for `message`. Those in proposals and forwarded
/// sets are left out, as it mostly has the shares themselves.
pub fn claims_in(network: &Network, message: &Message) -> Vec<Claim> {
    Vec::from_iter(match message {
        Message::Share(share) => share.claim(network),
        Message::Complaint(complaint) => complaint.claim(network),
        Message::Vote(vote) => vote.claim(network),
        _ => None,
    })
}
