//! Arma's promises, each under the fault that would break it.
//!
//! Besides what a test asserts, every safety check runs at each of its steps.

mod deposed;
mod failover;
mod input;
mod lost;
mod paper;
mod recovery;
mod repeated;
mod retention;
mod sampling;
mod seeds;
mod sizes;
mod stalled;
mod wrong;

use std::time::Duration;

use arma_simulator::{Sent, Simulation};
use arma_wire::{Grievance, Message, PartyId, ShardId};

const SEED: u64 = 1;
const SHARD: ShardId = ShardId(0);
/// The primary of [`SHARD`] in term 0. `P2` follows it.
const P1: PartyId = PartyId(1);
const P2: PartyId = PartyId(2);
const P3: PartyId = PartyId(3);
const P4: PartyId = PartyId(4);

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn is_share(sent: &Sent) -> bool {
    matches!(sent.message, Message::Share(_))
}

fn is_batch(sent: &Sent) -> bool {
    matches!(sent.message, Message::Batch(_))
}

fn is_complaint(sent: &Sent) -> bool {
    matches!(sent.message, Message::Complaint(_))
}

/// Runs until a term ends, which must be for `grievance`.
#[track_caller]
fn expect_deposed_for(net: &mut Simulation, grievance: Grievance) {
    net.run_until(|net| net.term_changes() > 0);
    let mut changes = net.headers().iter().flat_map(|header| &header.term_changes);
    let complaints = changes.next().map(|change| change.complaints.clone()).unwrap_or_default();
    assert!(complaints.iter().any(|(_, why)| *why == grievance), "deposed for {complaints:?}");
}

/// Orders `frames` frames of new transactions, one after another.
#[track_caller]
fn order_frames(net: &mut Simulation, frames: usize) {
    for _ in 0..frames {
        let frame = net.submit_many(8);
        net.expect_ordered_once(&frame);
    }
}
