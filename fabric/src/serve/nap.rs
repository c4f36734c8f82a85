//! Lets a flood of envelopes pile up in the kernel for a moment.
//!
//! gRPC clients write an envelope or two at a time. Waking for each write costs many times what
//! the envelopes do, and gains nothing while the courier is gathering anyway.

use std::cell::Cell;
use std::time::{Duration, Instant};

const NAPS_IN_A_PAUSE: u32 = 25;
const LONGEST_NAP: Duration = Duration::from_millis(4);
/// A courier that pauses for less is not under load.
const LEAST_PAUSE: Duration = Duration::from_millis(15);

thread_local! {
    /// When the flood may be over, and the length of a nap.
    static FLOOD: Cell<Option<(Instant, Duration)>> = const { Cell::new(None) };
}

pub(super) fn expect_a_flood_for(pause: Duration) {
    let nap = LONGEST_NAP.min(pause / NAPS_IN_A_PAUSE);
    FLOOD.set((pause >= LEAST_PAUSE).then(|| (Instant::now() + pause, nap)));
}

/// Call it when the thread has nothing to do, before it waits for its sockets.
pub(crate) fn nap_if_flooded() {
    if let Some((_, nap)) = FLOOD.get().filter(|(end, _)| Instant::now() < *end) {
        std::thread::sleep(nap);
    }
}
