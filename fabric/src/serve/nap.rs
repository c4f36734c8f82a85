//! Lets a flood of envelopes pile up in the kernel for a moment.
//!
//! gRPC clients write an envelope or two at a time. Waking for each write costs many times what
//! the envelopes do, and gains nothing while the courier is gathering anyway.

use std::cell::Cell;
use std::time::{Duration, Instant};

const NAP: Duration = Duration::from_millis(2);
/// A courier that pauses for less is not under load.
const LEAST_PAUSE: Duration = Duration::from_millis(15);

thread_local!(static FLOODED_UNTIL: Cell<Option<Instant>> = const { Cell::new(None) });

pub(super) fn expect_a_flood_for(pause: Duration) {
    FLOODED_UNTIL.set((pause >= LEAST_PAUSE).then(|| Instant::now() + pause));
}

/// Call it when the thread has nothing to do, before it waits for its sockets.
pub(crate) fn nap_if_flooded() {
    if FLOODED_UNTIL.get().is_some_and(|end| Instant::now() < end) {
        std::thread::sleep(NAP);
    }
}
