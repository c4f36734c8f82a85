//! The monitor's thread: its port, its CPUs and its pages.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use arma_party::MonitorSettings;
use arma_party::folder::{FolderError, PartyFolder};
use arma_tuning::{CoreMap, Cpu, Topology};
use arma_wire::Role;

use super::http::{Response, Server};
use super::snapshot::{CoreSnapshot, NodeSnapshot, Snapshot, VERSION};
use super::target::Target;
use super::{Gauges, metrics};
use crate::listen::listen_on;

/// What the monitor reads.
pub(crate) trait Source: Send + Sync + 'static {
    fn epoch(&self) -> Instant;
    fn gauges(&self, role: Role) -> Option<&Gauges>;
    fn cores(&self) -> Vec<CoreSnapshot>;
}

/// Serves until it is dropped.
pub(crate) struct Monitor {
    stop: mio::Waker,
    _target: Option<Target>,
}

impl Monitor {
    /// For the nodes of `map`, whose data the caller has locked. `None` if it is switched off.
    pub(crate) fn start(
        folder: &PartyFolder,
        (map, topology): (&CoreMap, &Topology),
        source: Arc<impl Source>,
        is_stopping: Arc<AtomicBool>,
    ) -> Result<Option<Self>, FolderError> {
        let roles = Vec::from_iter(map.nodes().map(|(role, _)| role));
        Target::withdraw(folder, &roles);
        let Some(&first) = roles.first().filter(|_| folder.monitor().enabled) else {
            return Ok(None);
        };
        let (listener, address) = listen(folder, first)?;
        let failed = |cause| folder.monitor_error("enabled", format!("is on, but fails: {cause}"));
        let (server, stop) = Server::new(listener).map_err(failed)?;
        let cpus = quietest_cpus(folder, map, topology);
        let (own, map, life) = (folder.clone(), map.clone(), rand::random());
        let serve = move || {
            // Unpinned it still works.
            arma_tuning::confine_this_thread(&cpus).ok();
            let take = || Snapshot {
                life,
                is_stopping: is_stopping.load(Relaxed),
                ..snapshot(&own, &map, &*source)
            };
            if let Err(error) = server.serve(&|path| page(path, &take)) {
                tracing::error!("the monitor has stopped: {error}");
            }
        };
        std::thread::Builder::new().name("arma-monitor".to_owned()).spawn(serve).map_err(failed)?;
        tracing::info!("the monitor is at http://{address}/metrics");
        let unlisted = |error: &io::Error| {
            tracing::warn!("`arma top` will not find this process: {error}");
        };
        let target = Target::publish(folder, first, address).inspect_err(unlisted).ok();
        Ok(Some(Self { stop, _target: target }))
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.stop.wake().ok();
    }
}

fn listen(folder: &PartyFolder, first: Role) -> Result<(TcpListener, SocketAddr), FolderError> {
    let MonitorSettings { bind, port, .. } = *folder.monitor();
    let place = folder.roles().iter().position(|role| *role == first).unwrap_or(0) as u16;
    let wanted = SocketAddr::new(bind, port.map_or(0, |port| port.get().saturating_add(place)));
    let failed = |cause: io::Error| {
        let (key, remedy) = match cause.kind() {
            io::ErrorKind::AddrInUse | io::ErrorKind::PermissionDenied => {
                ("port", "choose another, or remove the line to take any free port")
            }
            _ => ("bind", "name one of this host's addresses"),
        };
        folder.monitor_error(key, format!("leads to {wanted}, which fails: {cause}; {remedy}"))
    };
    let endpoints = folder.network().config().nodes().filter_map(|(_, at)| at.host_and_port());
    let of_nodes = Vec::from_iter(endpoints.map(|(_, port)| port));
    // A port that is free now may be that of a node which is yet to start.
    let mut passed_over = Vec::new();
    loop {
        let listener = listen_on(wanted, false).map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        if port.is_some() || !of_nodes.contains(&address.port()) {
            return Ok((listener, address));
        }
        passed_over.push(listener);
    }
}

/// The CPUs whose cores have no work, or else those whose cores have no shard, or else any.
pub(crate) fn quietest_cpus(folder: &PartyFolder, own: &CoreMap, topology: &Topology) -> Vec<Cpu> {
    // Other processes may run the party's other roles here.
    let whole = folder.core_map(&folder.roles(), topology).ok();
    let nodes = Vec::from_iter(own.nodes().chain(whole.iter().flat_map(CoreMap::nodes)));
    let core_of = |cpu| topology.info(cpu).map(|info| info.core);
    let cost = |cpu: Cpu| {
        let here = nodes.iter().filter(|(_, its)| core_of(*its) == core_of(cpu));
        here.map(|(role, _)| matches!(role, Role::Batcher(_))).max()
    };
    let allowed = topology.allowed();
    let least = allowed.iter().map(|cpu| cost(*cpu)).min();
    allowed.iter().copied().filter(|cpu| Some(cost(*cpu)) == least).collect()
}

fn snapshot(folder: &PartyFolder, map: &CoreMap, source: &impl Source) -> Snapshot {
    let node = |(role, cpu): (Role, Cpu)| {
        let gauges = source.gauges(role)?;
        let (figures, delays) = (gauges.load(), gauges.delays.load());
        let free = || arma_tuning::free_disk_bytes(&folder.node_dir(role)).ok();
        let free_disk_bytes = (!matches!(role, Role::Router(_))).then(free).flatten();
        let (role, kind) = (role.to_string(), role.into());
        Some(NodeSnapshot {
            role,
            kind,
            cpu,
            figures,
            delays,
            free_disk_bytes,
            offences: gauges.offences(),
        })
    };
    Snapshot {
        version: VERSION,
        party: folder.party(),
        network: folder.network().id().to_string(),
        signed: folder.network().config().clients.signed,
        resident_bytes: resident_bytes(),
        dropped_log_lines: crate::QueuedStderr::dropped_lines(),
        nodes: map.nodes().filter_map(node).collect(),
        cores: source.cores(),
        uptime_ns: source.epoch().elapsed().as_nanos() as u64,
        ..Snapshot::default()
    }
}

fn resident_bytes() -> Option<u64> {
    let sizes = std::fs::read_to_string("/proc/self/statm").ok()?;
    Some(sizes.split(' ').nth(1)?.parse::<u64>().ok()? * rustix::param::page_size() as u64)
}

fn page(path: &str, take: &dyn Fn() -> Snapshot) -> Response {
    const OK: &str = "200 OK";
    let verdict = |faults: Vec<String>| match faults.is_empty() {
        true => Response::text(OK, "ok"),
        false => Response::text("503 Service Unavailable", faults.join("\n")),
    };
    match path {
        "/metrics" => Response {
            status: OK,
            content_type: metrics::CONTENT_TYPE,
            body: metrics::render(&take()),
        },
        "/healthz" => verdict(take().illnesses()),
        "/readyz" => verdict(take().hindrances()),
        "/snapshot" => {
            let body = serde_json::to_string(&take()).expect("a snapshot's keys are strings");
            Response { status: OK, content_type: "application/json", body }
        }
        _ => Response::text("404 Not Found", "the pages are /metrics, /healthz and /readyz"),
    }
}
