//! What one core, and each node on it, did in an interval.

use arma_tuning::Cpu;
use arma_wire::PartyId;
use serde::Serialize;

use super::snapshot::Kind;

#[derive(Clone, Debug, Serialize)]
pub struct CoreUse {
    pub cpu: Cpu,
    pub busy: f64,
    /// The part in which it had work, and something else had the CPU.
    pub queued: f64,
    /// It verifies signatures for the consenter.
    pub verifies: bool,
    pub sent_bytes_per_s: f64,
    pub received_bytes_per_s: f64,
    pub nodes: Vec<NodeUse>,
}

#[derive(Clone, Debug, Serialize)]
pub struct NodeUse {
    pub role: String,
    pub kind: Kind,
    /// The core's busy time is divided among its nodes as the time in their tasks is.
    pub busy: f64,
    pub tps: f64,
    pub blocks_per_s: f64,
    pub waiting_bytes: u64,
    pub waiting_messages: u64,
    pub pooled: u64,
    /// The part in which it had no room for more.
    pub pushback: f64,
    /// The mean for a write with its sync, if there was one.
    pub sync_ms: Option<f64>,
    /// The part in which it had a write open.
    pub disk_busy: f64,
    pub block: u64,
    /// A batcher's.
    pub term: Option<u64>,
    pub primary: Option<PartyId>,
}
