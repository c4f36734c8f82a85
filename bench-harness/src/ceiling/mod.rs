//! The most that a whole cluster on this host could order, from the cost of its primitives.
//!
//! It counts the steps that the protocol cannot do without, for N parties with one shard, plain
//! client links and one reader. Copies, framing, wake-ups, consensus and the making of the load
//! count for nothing, and every CPU is taken to be as fast as one is alone.
//!
//! The ceiling is for batches that are sent whole. Outlines spare the secondaries some of the
//! steps, so there is a second, higher bound for a load whose every batch goes as one.

mod disk;
mod floor;
mod primitives;

pub use floor::Floor;

use std::path::PathBuf;

use arma_wire::Protocol;
use serde::Serialize;

use crate::cluster::disk::default_parent;
use crate::sample_network::SampleNetwork;
use crate::{Error, Host};

#[derive(Clone, Debug, Serialize)]
pub struct CeilingPlan {
    pub parties: u8,
    pub tx_size: usize,
    /// How many client keys sign. Unset, transactions are unsigned.
    pub keys: Option<u16>,
    /// The transactions are payloads of sessions, in runs of the largest size.
    pub sessions: bool,
    pub window: u32,
    /// A folder on the disk to measure. Unset, where a throwaway cluster would go.
    #[serde(skip)]
    pub dir: Option<PathBuf>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Ceiling {
    /// The version of this format.
    pub(crate) version: u32,
    #[serde(flatten)]
    pub limits: Limits,
    pub steps: Vec<Step>,
    pub latency_floor: Floor,
    pub notes: Vec<String>,
    pub settings: CeilingPlan,
    pub host: Host,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Limits {
    /// The lower of `cpu_tps` and `disk_tps`.
    pub ceiling_tps: f64,
    pub limited_by: Resource,
    /// The sum of the steps.
    pub cpu_ns_per_tx: f64,
    pub cpu_tps: f64,
    pub disk_bytes_per_s: f64,
    pub disk_tps: f64,
    /// As `ceiling_tps`, if every batch went as an outline.
    pub outlined_tps: f64,
    /// If the CPUs did nothing but verify signatures.
    pub signature_tps: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Resource {
    Cpu,
    Disk,
    /// The CPUs, with more than half of their time going to signatures.
    Signatures,
}

/// One thing that is done to every transaction.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Step {
    pub name: &'static str,
    /// On one core, for one transaction.
    pub ns: f64,
    /// How often the cluster and its reader do it.
    pub times: u32,
    pub total_ns: f64,
    /// How often, if every batch goes as an outline.
    pub(crate) outlined_times: u32,
    pub why: &'static str,
}

/// Nanoseconds for one transaction, once.
struct Costs {
    tcp: f64,
    tls: f64,
    crc: f64,
    fingerprint: f64,
    table: f64,
    hash: f64,
    write: f64,
    signature: Option<f64>,
}

const SIGNATURE: &str = "signature";

pub fn ceiling(plan: &CeilingPlan) -> Result<Ceiling, Error> {
    let sample = SampleNetwork::new(1, plan.keys, plan.window)?;
    sample.check_size(plan.tx_size)?;
    let dir = plan.dir.clone().unwrap_or_else(default_parent);
    let disk = disk::measure(&dir).map_err(Error::cannot(format!("write to {dir:?}")))?;
    let size = plan.tx_size as f64;
    let unsigned = SampleNetwork::new(1, None, Protocol::default().window)?;
    let mut costs = Costs {
        tcp: size * primitives::tcp_per_byte().map_err(Error::cannot("use loopback TCP"))?,
        tls: size * primitives::tls_per_byte().map_err(Error::cannot("use the TLS cipher"))?,
        crc: size * primitives::crc_per_byte(),
        fingerprint: primitives::fingerprint(&unsigned, plan.tx_size)?,
        table: primitives::table(plan.window),
        hash: size * primitives::hash_per_byte(),
        write: size * disk.cpu_ns_per_byte,
        signature: plan.keys.map(|_| primitives::signature(&sample, plan.tx_size)).transpose()?,
    };
    let run_bytes = sample.network.config().limits.transaction_size.bytes();
    let in_a_run = if plan.sessions { (run_bytes / plan.tx_size).max(1) as f64 } else { 1.0 };
    (costs.table, costs.signature) =
        (costs.table / in_a_run, costs.signature.map(|ns| ns / in_a_run));
    let (steps, host) =
        (steps(&costs, plan.parties.into(), plan.sessions), Host::with_data_in(Some(&dir)));
    Ok(Ceiling {
        version: 1,
        limits: limits(&steps, host.cpus, disk.bytes_per_s, size * f64::from(plan.parties)),
        steps,
        latency_floor: Floor::measure(&dir, plan.parties.into(), plan.keys.is_some())?,
        notes: host.caveats(),
        settings: plan.clone(),
        host,
    })
}

fn steps(costs: &Costs, n: u32, sessions: bool) -> Vec<Step> {
    let always = [
        (
            "tcp",
            costs.tcp,
            [2 * n, n + 1],
            "to each router, to each secondary, to the reader; both ends",
        ),
        ("tls", costs.tls, [n - 1, 0], "to each secondary; encrypted and decrypted"),
        ("crc", costs.crc, [n; 2], "into each party's log"),
        (
            "fingerprint",
            costs.fingerprint,
            [2 * n - 1, n],
            "on arrival, and in a secondary's batch",
        ),
        ("table", costs.table, [n; 2], "a look-up and an insert at each party"),
        ("hash", costs.hash, [n + 1; 2], "the batch's digest at each party and at the reader"),
        ("write", costs.write, [n; 2], "the CPU's part of each party's direct write and sync"),
    ];
    let signed = costs.signature.map(|ns| (SIGNATURE, ns, [n; 2], "in a batch, at each router"));
    let for_runs = [
        ("client tls", costs.tls, [n + 1; 2], "to each router, and to the reader"),
        ("run digest", costs.hash, [n + 1; 2], "at the client and at each router"),
    ];
    let for_runs = for_runs.into_iter().filter(|_| sessions);
    let step = |(name, ns, [times, outlined_times], why): (_, f64, [u32; 2], _)| Step {
        name,
        ns,
        times,
        total_ns: ns * f64::from(times),
        outlined_times,
        why,
    };
    always.into_iter().chain(for_runs).chain(signed).map(step).collect()
}

fn limits(steps: &[Step], cpus: usize, disk_bytes_per_s: f64, disk_bytes_per_tx: f64) -> Limits {
    let rate_at = |ns: f64| cpus as f64 * 1e9 / ns;
    let cpu_ns_per_tx: f64 = steps.iter().map(|step| step.total_ns).sum();
    let outlined_ns = steps.iter().map(|step| step.ns * f64::from(step.outlined_times)).sum();
    let signature_ns = steps.iter().find(|step| step.name == SIGNATURE).map(|step| step.total_ns);
    let (cpu_tps, disk_tps) = (rate_at(cpu_ns_per_tx), disk_bytes_per_s / disk_bytes_per_tx);
    let limited_by = match signature_ns {
        _ if disk_tps < cpu_tps => Resource::Disk,
        Some(ns) if ns > cpu_ns_per_tx / 2.0 => Resource::Signatures,
        _ => Resource::Cpu,
    };
    Limits {
        ceiling_tps: cpu_tps.min(disk_tps),
        limited_by,
        cpu_ns_per_tx,
        cpu_tps,
        disk_bytes_per_s,
        disk_tps,
        outlined_tps: rate_at(outlined_ns).min(disk_tps),
        signature_tps: signature_ns.map(rate_at),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn four_parties(signature: Option<f64>, disk_bytes_per_s: f64) -> Limits {
        let (tcp, tls, crc, fingerprint, table, hash) = (50.0, 100.0, 25.0, 40.0, 80.0, 60.0);
        let costs = Costs { tcp, tls, crc, fingerprint, table, hash, write: 75.0, signature };
        limits(&steps(&costs, 4, false), 2, disk_bytes_per_s, 1200.0)
    }

    #[test]
    fn the_scarcest_resource_sets_the_ceiling() {
        let cpu = four_parties(None, 2e9);
        assert_eq!((cpu.cpu_ns_per_tx, cpu.ceiling_tps), (2000.0, 1e6));
        assert_eq!((cpu.limited_by, cpu.signature_tps), (Resource::Cpu, None));
        assert_eq!(four_parties(None, 2e10).outlined_tps, 2e9 / 1430.0);

        let disk = four_parties(None, 6e8);
        assert_eq!((disk.ceiling_tps, disk.limited_by), (5e5, Resource::Disk));

        let signed = four_parties(Some(2000.0), 2e9);
        assert_eq!((signed.ceiling_tps, signed.limited_by), (2e5, Resource::Signatures));
        assert_eq!(signed.signature_tps, Some(2.5e5));
    }
}
