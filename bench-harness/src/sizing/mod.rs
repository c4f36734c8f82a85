//! What a party needs for a rate: a model, over costs that are measured on this host each time.
//!
//! The state machines alone are a small part of a node's time, so the costs come from a short run
//! of real processes, in which each core's time is divided among its nodes.

mod costs;
mod model;

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use arma_tuning::{DiskSpeed, Topology};
use arma_wire::NetworkConfig;
use serde::Serialize;

pub use self::costs::{Costs, PLANNED_LOAD};
use self::model::Capacity;
pub use self::model::{Bound, Needs, RoleNeed};
use crate::{Error, Host, Plan, Progress, Throwaway};

/// The costs for a larger network are scaled from this many.
const MOST_MEASURED_PARTIES: u8 = 4;

#[derive(Clone, Debug)]
pub struct SizingPlan {
    /// The network to size a party of.
    pub cluster: Throwaway,
    pub rate: u64,
    pub tx_size: usize,
    /// How long the costs are measured.
    pub duration: Duration,
}

#[derive(Clone, Debug, Serialize)]
pub struct Sizing {
    /// The version of this format.
    pub(crate) version: u32,
    pub rate: u64,
    pub tx_size: usize,
    pub parties: u8,
    pub signed: bool,
    pub needs: Needs,
    /// What bounds one party that has a host like this to itself. The first is the bottleneck.
    pub party_bounds: Vec<Bound>,
    /// The same for the whole cluster and its load on this host.
    pub cluster_bounds: Vec<Bound>,
    /// The first of those: what `arma bench` should measure here.
    pub(crate) predicted_tps: f64,
    /// As measured, before they are scaled to the network's size.
    pub costs: Costs,
    /// The rate of the run that gave them.
    pub(crate) measured_tps: f64,
    pub(crate) capacity: Capacity,
    pub notes: Vec<String>,
    pub host: Host,
}

pub fn size(
    plan: &SizingPlan,
    interrupt: &AtomicBool,
    on_progress: &mut dyn FnMut(Progress<'_>),
) -> Result<Sizing, Error> {
    let SizingPlan { cluster, rate, tx_size, duration } = plan.clone();
    let (parties, dir, shards) = (cluster.parties, cluster.parent(), cluster.shard_count());
    let sample = Throwaway { parties: parties.min(MOST_MEASURED_PARTIES), ..cluster };
    let report = crate::run(&Plan::saturating(sample, tx_size, duration), interrupt, on_progress)?;
    if !report.passed {
        let problems = report.audit.problems.join("; ");
        return Err(Error::Cluster(format!("the run that measures the costs failed: {problems}")));
    }
    let costs = Costs::of(&report).ok_or_else(|| {
        Error::Cluster("a party's counters could not be read; leave its monitor on".into())
    })?;

    on_progress(Progress::Stage("timing the disk"));
    let disk = DiskSpeed::measure(&dir).map_err(Error::cannot(format!("write to {dir:?}")))?;
    let topology = Topology::of_this_host().map_err(Error::cannot("read the CPU topology"))?;
    let capacity = Capacity {
        cpus: report.host.cpus,
        usable_part: costs::usable_part(&report),
        disk_bytes_per_s: disk
            .bytes_per_s
            .max(report.tps * costs.disk_bytes * costs.parties as f64),
        network_bytes_per_s: (topology.nics().first().and_then(|nic| nic.megabits_per_s))
            .map(|megabits| f64::from(megabits) * 1e6 / 8.0),
    };

    let scaled = Costs { shards, ..costs.scaled_to(parties.into()) };
    let needs = model::needs(&scaled, rate as f64, tx_size as f64);
    let cluster_bounds = model::cluster_bounds(&scaled, capacity);
    let mut notes = vec![format!(
        "This is a model. It takes cores to be like this host's and to add up evenly, and its \
         costs from one run of {} parties for {:.0} s. Confirm it with `arma bench`.",
        costs.parties, report.seconds
    )];
    if needs
        .roles
        .iter()
        .any(|it| it.role.starts_with("router") && it.cores as usize > NetworkConfig::MAX_REPLICAS)
    {
        let most = NetworkConfig::MAX_REPLICAS;
        notes.push(format!(
            "A party has at most {most} routers. Use sessions, which need far fewer signatures."
        ));
    }
    notes.extend(report.host.caveats());
    Ok(Sizing {
        version: 1,
        rate,
        tx_size,
        parties,
        signed: report.settings.signed,
        party_bounds: model::party_bounds(&scaled, &needs, rate as f64, capacity),
        needs,
        predicted_tps: cluster_bounds.first().map_or(0.0, |bound| bound.tps),
        cluster_bounds,
        costs,
        measured_tps: report.tps,
        capacity,
        notes,
        host: Host::with_data_in(Some(&dir)),
    })
}
