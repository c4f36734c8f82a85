//! Sends frames again that stay open, in case a party has lost them or their receipts.
//!
//! A slow network must not get more work for being slow. So nothing goes again while its shard's
//! oldest frames are getting through, and only so much goes at a time.

use std::time::Instant;

use super::{Dispatch, offer};
use crate::submit::pending::FIRST_RESEND;

/// In one sweep, oldest first.
const RESEND_BYTES: usize = 1 << 20;

impl Dispatch {
    pub(super) fn resend(&mut self, now: Instant) {
        let (mut too_old, mut resent_bytes) = (Vec::new(), 0);
        for (frame, pending) in &mut self.open {
            let is_moving = now - self.shards[pending.draft.shard].moved_at < FIRST_RESEND;
            if !is_moving && resent_bytes < RESEND_BYTES && pending.take_resend(self.rules, now) {
                resent_bytes += pending.draft.transactions.size_bytes();
                offer(&mut self.peers, *frame, pending, self.rules);
                too_old.extend((!pending.too_old_by.is_empty()).then_some(*frame));
            }
        }
        too_old.into_iter().for_each(|frame| self.plan_renewal(frame));
    }
}
