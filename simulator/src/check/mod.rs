//! The safety checks. They see all that nodes send and store, and trust no node's word.
//!
//! They work out thresholds for themselves, so that a mistake in the engine's is caught.

mod configs;
mod evidence;
mod ledger;
mod sessions;
mod signing;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arma_wire::health::Offence;
use arma_wire::{BlockNumber, Header, Network, PartyId, Round};

pub(crate) use configs::{Configs, Epoch};
pub(crate) use evidence::Evidence;
pub(crate) use ledger::Ledger;
pub(crate) use signing::Signings;

/// A promise that was broken.
pub(crate) type Verdict = Result<(), String>;

macro_rules! ensure {
    ($condition:expr, $($reason:tt)+) => {
        if !$condition {
            return Err(format!($($reason)+));
        }
    };
}
pub(crate) use ensure;

/// Why a party counts toward F. Each excuses more than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fault {
    /// It may lack what it attested.
    Wiped,
    /// It may also stop, or forget its last vote: a flip in the last record looks like a torn one.
    Damaged,
    /// Nothing is expected of it.
    Byzantine,
}

#[derive(Debug)]
pub(crate) struct Checks {
    pub(crate) ledger: Ledger,
    pub(crate) configs: Configs,
    /// Certified headers that were seen before the block that they follow.
    pub(crate) ahead: BTreeMap<BlockNumber, Header>,
    pub(crate) evidence: Evidence,
    pub(crate) signings: Signings,
    /// Those in whose name a test has sent something, for which they may be blamed.
    pub(crate) impersonated: BTreeSet<PartyId>,
    /// By correct parties.
    pub(crate) blamed: BTreeSet<(PartyId, Offence)>,
    /// The highest in which a block was first seen to be certified.
    pub(crate) latest_round: Round,
    faults: BTreeMap<PartyId, Fault>,
}

impl Checks {
    pub(crate) fn new(network: &Arc<Network>) -> Self {
        Self {
            ledger: Ledger::new(network),
            configs: Configs::new(network.clone()),
            ahead: BTreeMap::new(),
            evidence: Evidence::default(),
            signings: Signings::default(),
            impersonated: BTreeSet::new(),
            blamed: BTreeSet::new(),
            latest_round: Round(0),
            faults: BTreeMap::new(),
        }
    }

    pub(crate) fn extend_ledger(&mut self, header: &Header) -> Verdict {
        let network = &self.configs.get(header.config)?.network;
        self.ledger
            .extend(header, network, |party| self.faults.get(&party) != Some(&Fault::Byzantine))
    }

    pub(crate) fn blame(&mut self, party: PartyId, fault: Fault) {
        let worst = self.faults.entry(party).or_insert(fault);
        *worst = fault.max(*worst);
    }

    pub(crate) fn fault_of(&self, party: PartyId) -> Option<Fault> {
        self.faults.get(&party).copied()
    }

    /// Whether the party runs the real code, unaltered and once.
    pub(crate) fn is_honest(&self, party: PartyId) -> bool {
        self.fault_of(party) != Some(Fault::Byzantine)
    }
}
