//! From costs to what a party needs, and to what a host can give.

use arma_tuning::verifiers_for;
use arma_wire::NetworkConfig;
use serde::Serialize;

use super::costs::{Costs, PLANNED_LOAD};

/// Consensus decides less often when it is short of time, so it never takes more than this part.
const MOST_FOR_CONSENSUS: f64 = 0.5;

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Capacity {
    pub(crate) cpus: usize,
    /// How much of their time goes to work when they are the limit.
    pub(crate) usable_part: f64,
    pub(crate) disk_bytes_per_s: f64,
    /// In each direction, if the card tells.
    pub(crate) network_bytes_per_s: Option<f64>,
}

/// Of one party. Where parties are primary of more shards or fewer, it is the worst case.
#[derive(Clone, Debug, Serialize)]
pub struct Needs {
    pub roles: [RoleNeed; 4],
    pub cores: u32,
    pub disk_bytes_per_s: f64,
    pub received_bytes_per_s: f64,
    pub sent_bytes_per_s: f64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct RoleNeed {
    pub role: &'static str,
    pub cores: u32,
    /// How many cores' worth of work it has.
    pub busy: f64,
}

/// The rate at which one resource is used up.
#[derive(Clone, Debug, Serialize)]
pub struct Bound {
    pub resource: String,
    pub tps: f64,
}

pub(super) fn needs(costs: &Costs, rate: f64, tx_bytes: f64) -> Needs {
    let busy = |ns: f64| rate * ns / 1e9;
    let cores_for = |busy: f64| (busy / PLANNED_LOAD).ceil().max(1.0) as u32;
    // Any shard may have to be a primary on its one core.
    let shards = cores_for(busy(costs.primary_ns.max(costs.secondary_ns)));
    let part = |led: u32| f64::from(led) / f64::from(shards);
    let parties = costs.parties as u32;
    let (led, least_led) = (part(shards.div_ceil(parties)), part(shards / parties));
    let deciding = costs.decisions_per_s * costs.decision_ns / 1e9;
    let need = |role, cores, busy| RoleNeed { role, cores, busy };
    let roles = [
        need("routers", cores_for(busy(costs.router_ns)), busy(costs.router_ns)),
        need("shards", shards, busy(led * costs.primary_ns + (1.0 - led) * costs.secondary_ns)),
        need(
            "consensus",
            cores_for(deciding).min(1 + verifiers_for(shards as usize) as u32),
            deciding,
        ),
        // One reader, whose threads take their shards from different assemblers.
        need(
            "assemblers",
            cores_for(busy(costs.assembler_ns)).min(shards),
            busy(costs.assembler_ns),
        ),
    ];
    Needs {
        cores: roles.iter().map(|role| role.cores).fold(0, u32::saturating_add),
        roles,
        disk_bytes_per_s: rate * costs.disk_bytes,
        received_bytes_per_s: rate * tx_bytes * (2.0 - least_led),
        sent_bytes_per_s: rate * tx_bytes * (1.0 + led * (costs.parties - 1) as f64),
    }
}

fn lowest_first(bounds: impl IntoIterator<Item = (String, f64)>) -> Vec<Bound> {
    let finite = bounds.into_iter().filter(|(_, tps)| tps.is_finite());
    let mut bounds = Vec::from_iter(finite.map(|(resource, tps)| Bound { resource, tps }));
    bounds.sort_by(|a, b| a.tps.total_cmp(&b.tps));
    bounds
}

/// How many CPUs are left for transactions.
fn after_consensus(host: Capacity, deciding: f64) -> f64 {
    let cpus = host.cpus as f64 * host.usable_part;
    cpus - deciding.min(cpus * MOST_FOR_CONSENSUS)
}

/// For one party that has such a host to itself, the lowest first.
pub(super) fn party_bounds(costs: &Costs, needs: &Needs, rate: f64, host: Capacity) -> Vec<Bound> {
    let [routers, shards, consensus, assemblers] = needs.roles;
    let working = routers.busy + shards.busy + assemblers.busy;
    let heaviest = [shards, assemblers]
        .into_iter()
        .fold(routers, |most, role| if role.busy > most.busy { role } else { most });
    let share = 100.0 * heaviest.busy / working;
    let link = host.network_bytes_per_s.unwrap_or(f64::INFINITY);
    let (most_routers, most_shards) = (NetworkConfig::MAX_REPLICAS, NetworkConfig::MAX_SHARDS);
    lowest_first([
        (
            format!(
                "the {} CPUs, where the {} do {share:.0}% of the work",
                host.cpus, heaviest.role
            ),
            rate * after_consensus(host, consensus.busy) / working,
        ),
        ("the disk's bandwidth".to_owned(), host.disk_bytes_per_s / costs.disk_bytes),
        (
            "the network card".to_owned(),
            rate * link / needs.sent_bytes_per_s.max(needs.received_bytes_per_s),
        ),
        (
            format!("the limit of {most_routers} assemblers"),
            most_routers as f64 * 1e9 / costs.assembler_ns,
        ),
        (
            format!("the limit of {most_routers} routers"),
            most_routers as f64 * 1e9 / costs.router_ns,
        ),
        (
            format!("the limit of {most_shards} shards"),
            f64::from(most_shards) * 1e9 / costs.primary_ns,
        ),
    ])
}

/// For all the parties and the load on one host, as `arma bench` runs them, the lowest first.
pub(super) fn cluster_bounds(costs: &Costs, host: Capacity) -> Vec<Bound> {
    let parties = costs.parties as f64;
    let each_ns = parties * costs.router_ns
        + costs.primary_ns
        + costs.assembler_ns
        + (parties - 1.0) * (costs.secondary_ns + costs.unread_assembler_ns)
        + costs.load_ns;
    let deciding = parties * costs.decisions_per_s * costs.decision_ns / 1e9;
    let bounds = [
        ("the CPUs", after_consensus(host, deciding) * 1e9 / each_ns),
        ("the disk's bandwidth", host.disk_bytes_per_s / (parties * costs.disk_bytes)),
        ("a party's one router", 1e9 / costs.router_ns),
        ("the primaries' cores", f64::from(costs.shards) * 1e9 / costs.primary_ns),
        ("one assembler serving one reader", 1e9 / costs.assembler_ns),
        ("the benchmark's own client", 1e9 / costs.load_thread_ns),
    ];
    lowest_first(bounds.map(|(resource, tps)| (resource.to_owned(), tps)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const COSTS: Costs = Costs {
        router_ns: 200.0,
        primary_ns: 1000.0,
        secondary_ns: 500.0,
        assembler_ns: 100.0,
        unread_assembler_ns: 0.0,
        decision_ns: 1e6,
        decisions_per_s: 50.0,
        load_ns: 200.0,
        load_thread_ns: 100.0,
        disk_bytes: 320.0,
        parties: 4,
        shards: 1,
    };
    const HOST: Capacity =
        Capacity { cpus: 2, usable_part: 1.0, disk_bytes_per_s: 1e9, network_bytes_per_s: None };

    #[test]
    fn needs_grow_with_the_rate_and_a_primarys_with_the_network() {
        let needs = |costs: Costs| super::needs(&costs, 2.5e6, 300.0);
        let four = needs(COSTS);
        assert_eq!((four.roles.map(|role| role.cores), four.cores), ([1, 4, 1, 1], 7));
        assert_eq!((four.disk_bytes_per_s, four.sent_bytes_per_s), (8e8, 7.5e8 * 1.75));
        assert_eq!(needs(COSTS.scaled_to(8)).roles.map(|role| role.cores), [1, 8, 1, 1]);
        assert_eq!(needs(Costs { router_ns: 13_000.0, ..COSTS }).roles[0].cores, 47);
    }

    #[test]
    fn the_first_bottleneck_is_the_resource_that_runs_out_first() {
        let first = |costs: Costs, host| {
            party_bounds(&costs, &needs(&costs, 1e6, 300.0), 1e6, host).remove(0).resource
        };
        assert!(first(COSTS, HOST).contains("CPUs, where the shards"));
        assert!(first(Costs { router_ns: 13_000.0, ..COSTS }, HOST).contains("where the routers"));
        assert!(first(COSTS, Capacity { cpus: 64, ..HOST }).contains("disk"));
        assert!(
            first(COSTS, Capacity { network_bytes_per_s: Some(1.25e8), ..HOST }).contains("card")
        );
        let cluster = cluster_bounds(&COSTS, HOST).remove(0);
        assert_eq!((cluster.resource.as_str(), cluster.tps.round()), ("the CPUs", 500_000.0));
    }
}
