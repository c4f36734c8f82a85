//! What a reader knows of each assembler, and which one it turns to next.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use arma_wire::message::Version;
use arma_wire::{BlockNumber, Network, NodeId, PartyId};

use crate::Error;
use crate::link::Fault;

/// How long the lone word of an assembler that lied or stalled counts for nothing.
const SUSPICION: Duration = Duration::from_secs(10);

pub(super) struct Source {
    pub(super) node: NodeId,
    /// What to speak on its next stream. Sessions cannot be read in version 1.
    pub(super) version: Version,
    /// The newest block that it says it has.
    pub(super) claim: Option<BlockNumber>,
    /// Its claim at the start of the read, which its failing does not take back.
    pub(super) first_claim: Option<BlockNumber>,
    /// It was asked for its status, and has not answered.
    pub(super) asked: bool,
    /// A read from it has reached its newest block.
    pub(super) exhausted: bool,
    /// The first block that it keeps, if that is later than the one wanted.
    pub(super) starts_at: Option<BlockNumber>,
    /// How it failed since the reader's last block.
    fault: Option<Fault>,
    suspect_until: Option<Instant>,
}

pub(super) struct Sources {
    pub(super) all: Vec<Source>,
    pub(super) current: usize,
    /// The parties whose word is believed: F+1, or 1 when pinned to a party.
    credible: usize,
    /// The parties whose claims a read awaits before it ends: N-F, or 1 when pinned.
    pub(super) witnesses: usize,
}

impl Sources {
    /// The assemblers of the voting parties, or of the one party that the read is pinned to.
    pub(super) fn new(network: &Network, pinned: Option<PartyId>, first: Option<PartyId>) -> Self {
        let (parties, credible, witnesses) = match pinned {
            Some(party) => (vec![party], 1, 1),
            None => (
                network.parties().collect(),
                network.one_correct(),
                network.size() - network.faults(),
            ),
        };
        let nodes = Vec::from_iter(parties.iter().flat_map(|party| network.assemblers_of(*party)));
        let current = nodes.iter().position(|node| Some(node.party) == pinned.or(first));
        let current = current.unwrap_or_else(|| rand::random_range(0..nodes.len()));
        let source = |node| Source {
            node,
            version: Version::NEWEST,
            claim: None,
            first_claim: None,
            asked: false,
            exhausted: false,
            starts_at: None,
            fault: None,
            suspect_until: None,
        };
        Self { all: nodes.into_iter().map(source).collect(), current, credible, witnesses }
    }

    /// Makes another assembler of the same party the current one.
    pub(super) fn step_within_party(&mut self, steps: usize) {
        let party = self.all[self.current].node.party;
        let own = (self.current..self.all.len())
            .chain(0..self.current)
            .filter(|at| self.all[*at].node.party == party);
        self.current = own.cycle().nth(steps).unwrap_or(self.current);
    }

    /// All of them, from the one after the current one round to the current one.
    fn in_turn(&self) -> impl Iterator<Item = (usize, &Source)> + Clone {
        let count = self.all.len();
        (1..=count).map(move |step| (self.current + step) % count).map(|at| (at, &self.all[at]))
    }

    pub(super) fn parties_where(&self, holds: impl Fn(&Source) -> bool) -> usize {
        let parties =
            self.all.iter().filter(|source| holds(source)).map(|source| source.node.party);
        BTreeSet::from_iter(parties).len()
    }

    /// An assembler to which it is worth going for `block`. The current one comes last.
    pub(super) fn holder_of(&self, block: BlockNumber) -> Option<usize> {
        let now = Instant::now();
        let claims = |source: &Source| source.claim >= Some(block) && !source.exhausted;
        let is_suspect = |source: &Source| source.suspect_until.is_some_and(|end| end > now);
        let is_vouched = self.parties_where(claims) >= self.credible;
        let holders =
            self.in_turn().filter(|(_, it)| claims(it) && (is_vouched || !is_suspect(it)));
        holders.min_by_key(|(at, it)| (*at == self.current, is_suspect(it))).map(|(at, _)| at)
    }

    /// The newest block that a correct party has claimed.
    pub(super) fn vouched(&self) -> BlockNumber {
        self.vouched_by(|source| source.claim.max(source.first_claim))
    }

    /// The same at the start of the read.
    pub(super) fn first_vouched(&self) -> BlockNumber {
        self.vouched_by(|source| source.first_claim)
    }

    fn vouched_by(&self, claim: impl Fn(&Source) -> Option<BlockNumber>) -> BlockNumber {
        let is_vouched =
            |block: &_| self.parties_where(|it| claim(it) >= Some(*block)) >= self.credible;
        self.all.iter().filter_map(&claim).filter(is_vouched).max().unwrap_or_default()
    }

    pub(super) fn suspect_current(&mut self) {
        self.all[self.current].suspect_until = Some(Instant::now() + SUSPICION);
    }

    pub(super) fn fail_current(&mut self, fault: Fault) {
        let source = &mut self.all[self.current];
        (source.claim, source.fault) = (None, Some(fault));
    }

    /// The next one that has not failed.
    pub(super) fn untried(&self) -> Option<usize> {
        self.in_turn().find(|(_, source)| source.fault.is_none()).map(|(at, _)| at)
    }

    /// Whether a correct party is among those whose every assembler has failed for good.
    pub(super) fn is_hopeless(&self) -> bool {
        let may_recover =
            |source: &Source| source.fault.as_ref().is_none_or(|fault| !fault.lasting);
        self.parties_where(|_| true) - self.parties_where(may_recover) >= self.credible
    }

    pub(super) fn forget_faults(&mut self) {
        for source in &mut self.all {
            (source.fault, source.starts_at) = (None, None);
        }
    }

    pub(super) fn error(&self, wanted: BlockNumber) -> Error {
        // On one party's word an application would skip blocks that the others still have.
        if self.parties_where(|source| source.starts_at.is_some()) >= self.credible
            && let Some(first) = self.all.iter().filter_map(|source| source.starts_at).min()
        {
            return Error::Gone { wanted, first };
        }
        let describe =
            |source: &Source| Some(format!("{}: {}", source.node, source.fault.as_ref()?));
        let faults: Vec<String> = self.all.iter().filter_map(describe).collect();
        Error::Unreadable { wanted, faults: faults.join("; ") }
    }
}
