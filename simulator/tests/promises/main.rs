//! Arma's promises, each under the fault that would break it.
//!
//! Besides what a test asserts, every safety check runs at each of its steps.

mod changes;
mod crowds;
mod deposed;
mod failover;
mod input;
mod insiders;
mod joining;
mod leaving;
mod lost;
mod outlines;
mod paper;
mod receipts;
mod recovery;
mod refused;
mod repeated;
mod retention;
mod sampling;
mod seeds;
mod sessions;
mod sizes;
mod stalled;
mod time;
mod wrong;

use std::time::Duration;

use arma_simulator::{Edit, Sent, Simulation, Transaction};
use arma_wire::{Grievance, Message, PartyId, ShardId};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SEED: u64 = 1;
const SHARD: ShardId = ShardId(0);
/// The primary of [`SHARD`] in term 0. `P2` follows it.
const P1: PartyId = PartyId(1);
const P2: PartyId = PartyId(2);
const P3: PartyId = PartyId(3);
const P4: PartyId = PartyId(4);
const P5: PartyId = PartyId(5);

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn is_share(sent: &Sent) -> bool {
    matches!(sent.message, Message::Share(_))
}

fn is_batch(sent: &Sent) -> bool {
    matches!(sent.message, Message::Batch(_))
}

fn is_vote(sent: &Sent) -> bool {
    matches!(sent.message, Message::Vote(_))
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

/// Adds parties, starts them, and keeps up the load until all of them vote.
#[track_caller]
fn grow(net: &mut Simulation, count: usize) -> Vec<Transaction> {
    let (first, size) = (net.network().next_party_id(), net.network().size() + count);
    let mut txs = net.submit_many(8);
    net.reconfigure(&vec![Edit::AddParty; count]);
    (0..count as u16).for_each(|index| net.launch(first.plus(index)));
    while net.network().size() < size {
        assert!(txs.len() < 4000, "the new parties do not get their votes");
        txs.extend(net.run_under_load(ms(50)));
    }
    txs
}
