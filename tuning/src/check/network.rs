//! Socket buffers, and where the network's interrupts go.

use std::collections::BTreeSet;

use arma_wire::Role;
use arma_wire::units::Size;

use super::{Finding, Subject};
use crate::{Cpu, CpuList, Nic};

/// Fills a link of 5 Gbit/s that has a round trip of 25 ms.
const SOCKET_BUFFER: Size = Size::mib(16);
/// What a node asks of `listen`.
const BACKLOG: u32 = 4096;

pub(super) fn check(subject: &Subject) -> Vec<Finding> {
    let mut findings = vec![socket_buffers(subject), backlog(subject)];
    findings.extend(subject.topology.nics().iter().map(|nic| interrupts(subject, nic)));
    if subject.topology.nics().is_empty() {
        findings.push(Finding::unknown("interrupts", "no network card is visible"));
    }
    findings
}

fn socket_buffers(subject: &Subject) -> Finding {
    let read = |name: &'static str| {
        let text: String = subject.read(&format!("proc/sys/net/ipv4/{name}"))?;
        let sizes = Vec::from_iter(text.split_whitespace().map_while(|n| n.parse::<u64>().ok()));
        Some((name, <[u64; 3]>::try_from(sizes).ok()?))
    };
    let (Some(receive), Some(send)) = (read("tcp_rmem"), read("tcp_wmem")) else {
        return Finding::unknown("socket buffers", "/proc/sys/net does not show them");
    };
    let found = format!("up to {} to receive and {} to send", Size(receive.1[2]), Size(send.1[2]));
    let small = Vec::from_iter([receive, send].into_iter().filter(|it| it.1[2] < SOCKET_BUFFER.0));
    if small.is_empty() {
        return Finding::ok("socket buffers", found);
    }
    let found = format!("{found}, which bounds a link between distant parties");
    let finding = Finding::warn("socket buffers", found, format!("allow {SOCKET_BUFFER}"));
    small.into_iter().fold(finding, |finding, (name, [least, usual, _])| {
        finding.by(format!("sysctl -w net.ipv4.{name}='{least} {usual} {}'", SOCKET_BUFFER.0))
    })
}

fn backlog(subject: &Subject) -> Finding {
    match subject.read::<u32>("proc/sys/net/core/somaxconn") {
        None => Finding::unknown("backlog", "/proc/sys/net does not show it"),
        Some(most @ BACKLOG..) => Finding::ok("backlog", format!("{most} connections may wait")),
        Some(most) => Finding::warn(
            "backlog",
            format!(
                "only {most} connections may wait, and all clients return at once on a restart"
            ),
            format!("allow {BACKLOG}"),
        )
        .by(format!("sysctl -w net.core.somaxconn={BACKLOG}")),
    }
}

fn interrupts(subject: &Subject, nic: &Nic) -> Finding {
    let (name, taking, topology) = (&nic.name, nic.interrupt_cpus(), subject.topology);
    if taking.is_empty() {
        return Finding::unknown("interrupts", format!("those of {name} are not visible"));
    }
    let found = format!("those of {name} go to CPUs {taking}");
    let Some(map) = subject.map else { return Finding::ok("interrupts", found) };
    let core_of = |cpu: &Cpu| topology.info(*cpu).map(|info| info.core);
    let is_urgent = |role: &Role| matches!(role, Role::Batcher(_) | Role::Consenter);
    let urgent = map.nodes().filter(|(role, _)| is_urgent(role)).map(|(_, cpu)| core_of(&cpu));
    let (urgent, busy) = (BTreeSet::from_iter(urgent), map.cpus());
    let busy = BTreeSet::from_iter(busy.iter().map(core_of));
    let disturbs = |cpus: &CpuList| cpus.iter().any(|cpu| urgent.contains(&core_of(cpu)));
    if !disturbs(&taking) {
        return Finding::ok("interrupts", format!("{found}, away from shards and consensus"));
    }
    let spare = topology.cpus().iter().filter(|it| !it.isolated && !busy.contains(&Some(it.core)));
    let (near, far): (Vec<_>, _) = spare.partition(|info| Some(info.numa_node) == nic.numa_node);
    let spare: Vec<&crate::CpuInfo> = if near.is_empty() { far } else { near };
    let spare = CpuList::from_iter(spare.iter().map(|info| info.cpu));
    if spare.is_empty() || matches!(map.origin(), crate::Origin::Shared { .. }) {
        return Finding::ok("interrupts", format!("{found}, and no core is spare to take them"));
    }
    let finding = Finding::warn(
        "interrupts",
        format!("{found}, where they disturb shards or consensus"),
        format!("send them to CPUs {spare}, and keep irqbalance from moving them back"),
    );
    let moves = nic.interrupts.iter().filter(|it| disturbs(&it.cpus)).zip(spare.iter().cycle());
    moves.fold(finding, |finding, (interrupt, cpu)| {
        finding.by(format!("echo {cpu} > /proc/irq/{}/smp_affinity_list", interrupt.number))
    })
}
