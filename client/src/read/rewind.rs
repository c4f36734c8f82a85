//! Notices that the network has gone back to before a block that this reader has seen.
//!
//! A block is certified only once a quorum has durably decided the one before. So while nothing is
//! lost, a correct party among any N-F voting ones has come at least that far.

use std::time::{Duration, Instant};

use arma_wire::health::{Health, VotingState};
use arma_wire::{BlockNumber, Network};

use super::sources::Sources;
use crate::health::PartyHealth;
use crate::{Client, Error};

/// Longer than a consenter's word takes to reach its assemblers, and the time between two looks.
const SETTLING: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct RewindWatch {
    /// `None` until the first block or look.
    quiet_since: Option<Instant>,
}

impl RewindWatch {
    pub(super) fn new() -> Self {
        Self { quiet_since: None }
    }

    pub(super) fn handle_block(&mut self) {
        self.quiet_since = Some(Instant::now());
    }

    /// It asks the consenters, and blocks meanwhile, only if the assemblers all lack the block.
    pub(super) fn check(
        &mut self,
        seen: BlockNumber,
        sources: &Sources,
        client: &Client,
        network: &Network,
    ) -> Result<(), Error> {
        let lagging =
            sources.parties_where(|source| source.claim.is_some_and(|claim| claim < seen));
        if lagging < sources.witnesses || self.quiet_since.is_some_and(|at| at.elapsed() < SETTLING)
        {
            return Ok(());
        }
        let is_rewound = || {
            let answers = client.health(&Vec::from_iter(network.parties()), TIMEOUT)?;
            let is_behind = |answer: &&PartyHealth| {
                matches!(answer, PartyHealth::Told(Health { consenter: Some(it), .. }, _)
                    if it.state == VotingState::Voting && it.block.next() < seen)
            };
            Ok::<_, Error>(
                answers.values().filter(is_behind).count() >= network.size() - network.faults(),
            )
        };
        // A bookmark may be only a moment old.
        let is_settled = self.quiet_since.is_some();
        if is_rewound()?
            && (is_settled || {
                std::thread::sleep(SETTLING);
                is_rewound()?
            })
        {
            return Err(Error::Diverged(seen));
        }
        self.quiet_since = Some(Instant::now());
        Ok(())
    }
}
