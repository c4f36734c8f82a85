//! What a driver does for sessions, whose every frame is one run.

use std::time::{Duration, Instant};

use arma_wire::message::{AskSessions, Sessions};
use arma_wire::{Message, PartyId, ShardId, Transactions};

use super::Driver;
use crate::Error;
use crate::submit::draft::Draft;

impl Driver {
    /// The most that the next run may hold, if one may leave now.
    pub(crate) fn room_for_run(
        &mut self,
        shard: ShardId,
        ready_bytes: usize,
        now: Instant,
    ) -> Option<usize> {
        self.dispatch.room_for(shard.index(), ready_bytes, now)
    }

    pub(crate) fn send_run(
        &mut self,
        shard: ShardId,
        run: Transactions,
        ticket: u64,
        now: Instant,
    ) {
        self.dispatch.open_frame(Draft::new(shard.index(), run, vec![ticket], 0), now);
    }

    /// These runs need no receipt any more.
    pub(crate) fn abandon(&mut self, tickets: &[u64]) {
        self.dispatch.abandon(tickets, Instant::now());
    }

    /// What the parties have said of sessions since the last call.
    pub(crate) fn take_words(&mut self) -> Vec<(PartyId, Sessions)> {
        std::mem::take(&mut self.words)
    }

    /// Asks every party, if enough have links, and says whether it did. It fails if an answer that
    /// has been wanted since `began` is not to be had.
    pub(crate) fn ask(
        &mut self,
        ask: AskSessions,
        began: Instant,
        timeout: Duration,
        now: Instant,
    ) -> Result<bool, Error> {
        let spare = self.routes.len() - self.dispatch.rules.accepting;
        if self.dispatch.peers.iter().filter(|peer| peer.is_old).count() > spare {
            return Err(Error::NotUpgraded);
        }
        self.check_rejections(now)?;
        if now.saturating_duration_since(began) > timeout {
            let state =
                format!("too few parties agree on the key's sessions ({})", self.troubles(now));
            return Err(Error::TimedOut { after: timeout, state });
        }
        let peers = self.routes.iter().zip(&self.dispatch.peers);
        let linked = peers.filter(|(route, peer)| route.is_linked() && !peer.is_old);
        let slots = Vec::from_iter(linked.map(|(route, _)| route.home_slot()));
        let has_enough = slots.len() >= self.dispatch.rules.accepting;
        for slot in slots.into_iter().filter(|_| has_enough) {
            let frame = Message::AskSessions(ask).to_frame();
            self.asked_bytes += frame.size_bytes();
            self.links.send(slot, frame);
        }
        Ok(has_enough)
    }
}
