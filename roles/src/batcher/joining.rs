//! A learner's batcher, until its party has a vote.
//!
//! It needs no history but its window. So a blank one waits until the party's assembler has caught
//! up, and starts at that block. One whose log is also the assembler's ledger cannot: the history is
//! copied through it. Either tells its consenter how far it has come.

use arma_wire::message::Progress;
use arma_wire::{BlockNumber, Message, Time};

use super::chain::Chain;
use crate::follow::{Feed, HEARTBEAT};
use crate::node::Outbox;

pub(super) struct Joining {
    /// While it waits: the newest block known at the assembler's last heartbeat, if one has come.
    waiting: Option<Option<BlockNumber>>,
    report_at: Time,
}

impl Joining {
    pub(super) fn new(needs_only_window: bool) -> Self {
        Self { waiting: needs_only_window.then_some(None), report_at: Time::START }
    }

    /// Whether to apply no header yet.
    pub(super) fn waits(&mut self, chain: &Chain) -> bool {
        self.waiting = self.waiting.filter(|_| chain.newest.is_learner(chain.signer.party()));
        self.waiting.is_some()
    }

    pub(super) fn handle_assembled(&mut self, block: BlockNumber, feed: &mut Feed) {
        let Some(goal) = &mut self.waiting else { return };
        if goal.replace(feed.newest()).is_some_and(|goal| block >= goal) {
            self.waiting = None;
            feed.pass(block.minus(1));
        }
    }

    /// For a batcher whose window is whole. Says when to call again.
    pub(super) fn report(&mut self, now: Time, chain: &Chain, out: &mut Outbox) -> Time {
        let (party, config) = (chain.signer.party(), chain.newest.config_number());
        if !chain.newest.is_learner(party) {
            return Time::NEVER;
        }
        if now >= self.report_at {
            self.report_at = now + HEARTBEAT;
            let progress = Progress { config, block: chain.applied, ..Progress::default() };
            out.send(party.consenter(), Message::Progress(progress));
        }
        self.report_at
    }
}
