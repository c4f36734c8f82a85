//! Replaces open frames by what is left of them: when they are too old, and when the config changes.

use arma_wire::BlockNumber;

use super::Dispatch;
use crate::submit::peer::Peer;
use crate::submit::pending::PendingFrame;
use crate::submit::rules::Rules;

impl Dispatch {
    /// Starts afresh with other parties. What the old ones said counts no more, since thresholds
    /// are those of one config.
    pub(in crate::submit) fn handle_config(&mut self, rules: Rules, peers: usize) {
        self.close();
        self.peers = (0..peers).map(|_| Peer::new(self.shards.len(), self.ticked_at)).collect();
        (self.rules, self.newest) = (rules, None);
        for frame in Vec::from_iter(self.open.keys().copied()) {
            self.replace(frame, None);
        }
    }

    pub(super) fn plan_renewal(&mut self, frame: u64) {
        let Some(pending) = self.open.get_mut(&frame) else { return };
        let Some(since) = pending.since().filter(|_| !self.rules.sends_runs) else { return };
        pending.renew_at.get_or_insert(since.next().max(self.newest.unwrap_or_default()));
        self.start_searching(since);
        self.renew();
    }

    /// Replaces each frame that is too old, if the ledger is read far enough.
    pub(super) fn renew(&mut self) {
        let Some(read_to) = self.read_to() else { return };
        let is_ready =
            |pending: &PendingFrame| pending.renew_at.is_some_and(|block| block <= read_to);
        let ready = self.open.iter().filter(|(_, pending)| is_ready(pending));
        for frame in Vec::from_iter(ready.map(|(frame, _)| *frame)) {
            self.replace(frame, Some(read_to));
        }
    }

    fn replace(&mut self, frame: u64, later_since: Option<BlockNumber>) {
        let Some(mut old) = self.remove_open(frame) else { return };
        self.forget(frame, &mut old);
        self.admit_remainder(&old, later_since);
    }

    /// Transactions that are out already keep their `since`, unless the ledger shows a later one.
    pub(super) fn admit_remainder(&mut self, old: &PendingFrame, later_since: Option<BlockNumber>) {
        for mut rest in old.remainder(self.rules, later_since.is_some()) {
            self.next_frame += 1;
            if let Some(since) = later_since.or(old.since()) {
                rest.frame(self.next_frame, since, self.ticked_at);
            }
            self.admit(self.next_frame, rest, self.ticked_at);
        }
    }
}
