//! The CPUs: what they can do, how fast they are let run, and how the map uses them.

use std::collections::BTreeSet;

use arma_wire::Role;

use super::{Finding, Subject};
use crate::{CoreMap, PartySize};
use crate::{Cpu, CpuList, Origin};

/// What `/proc/cpuinfo` calls its list of features, and those that the data path needs.
const FEATURES: [(&str, &[(&str, &str)]); 2] = [
    ("flags", &[("aes", "TLS and fingerprints"), ("pclmulqdq", "checksums"), ("avx2", "hashing")]),
    ("Features", &[("aes", "TLS and fingerprints"), ("crc32", "checksums"), ("asimd", "hashing")]),
];

pub(super) fn check(subject: &Subject) -> Vec<Finding> {
    let always = [features(subject), governor(subject)];
    let of_the_map =
        [isolated(subject), crowding(subject), routers(subject), size(subject), quota(subject)];
    always.into_iter().chain(of_the_map.into_iter().flatten()).collect()
}

fn features(subject: &Subject) -> Finding {
    let text: String = subject.read("proc/cpuinfo").unwrap_or_default();
    let listed = text.lines().filter_map(|line| line.split_once(':')).find_map(|(key, list)| {
        Some((FEATURES.iter().find(|(name, _)| *name == key.trim())?.1, list))
    });
    let Some((needed, list)) = listed else {
        return Finding::unknown("cpu features", "/proc/cpuinfo lists none");
    };
    let lacks = |feature: &str| !list.split_whitespace().any(|has| has == feature);
    let missing = needed.iter().filter(|(feature, _)| lacks(feature));
    let missing = Vec::from_iter(missing.map(|(feature, use_)| format!("{feature} (for {use_})")));
    if missing.is_empty() {
        let names = Vec::from_iter(needed.iter().map(|(feature, _)| *feature));
        return Finding::ok("cpu features", names.join(", "));
    }
    Finding::warn(
        "cpu features",
        format!("the CPU lacks {}", missing.join(", ")),
        "in a virtual machine, pass the host's CPU model through; otherwise use a newer host",
    )
}

fn governor(subject: &Subject) -> Finding {
    let file = |cpu: Cpu| format!("sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor");
    let of = |cpu: &Cpu| Some((*cpu, subject.read::<String>(&file(*cpu))?));
    let governors = Vec::from_iter(subject.cpus().iter().filter_map(of));
    if governors.is_empty() {
        return Finding::unknown("governor", "the kernel does not set the CPUs' frequency here");
    }
    let slow = Vec::from_iter(governors.iter().filter(|(_, name)| name != "performance"));
    let Some((_, name)) = slow.first() else { return Finding::ok("governor", "performance") };
    let cpus = CpuList::from_iter(slow.iter().map(|(cpu, _)| *cpu));
    let found = format!("{name} on CPUs {cpus}, which are then slow to meet a burst");
    let finding = Finding::warn("governor", found, "set it to performance");
    cpus.iter().fold(finding, |it, cpu| it.by(format!("echo performance > /{}", file(*cpu))))
}

fn isolated(subject: &Subject) -> Option<Finding> {
    let usable = subject.topology.cpus().iter().filter(|info| info.isolated && info.is_usable());
    let (isolated, used) = (CpuList::from_iter(usable.map(|info| info.cpu)), subject.map?.cpus());
    if isolated.iter().any(|cpu| used.contains(cpu)) {
        return Some(Finding::ok("isolated cpus", format!("{isolated}, which the map uses")));
    }
    (!isolated.is_empty()).then(|| {
        Finding::warn(
            "isolated cpus",
            format!("CPUs {isolated} are set aside, and the map uses none of them"),
            format!("if they are meant for Arma, write `cpus = \"{isolated}\"` under [cores]"),
        )
    })
}

fn crowding(subject: &Subject) -> Option<Finding> {
    let map = subject.map?;
    let core_of = |cpu| subject.topology.info(cpu).map(|info| info.core);
    let shards = Vec::from_iter(map.nodes().filter(|(role, _)| matches!(role, Role::Batcher(_))));
    let cores = BTreeSet::from_iter(shards.iter().map(|(_, cpu)| core_of(*cpu)));
    let is_apart = map.cpu_of(Role::Consenter).is_none_or(|cpu| !cores.contains(&core_of(cpu)));
    if cores.len() == shards.len() && is_apart {
        return Some(Finding::ok("cores", "each shard has a physical core, apart from consensus"));
    }
    Some(Finding::warn(
        "cores",
        format!("shards share physical cores with each other or with consensus ({map})"),
        format!("for full speed give the party {} physical cores or more", map.nodes().count()),
    ))
}

fn routers(subject: &Subject) -> Option<Finding> {
    let map = subject.map.filter(|_| subject.signed)?;
    let (_, idle) = cores_and_idle(subject, map);
    let routers = map.nodes().filter(|(role, _)| matches!(role, Role::Router(_))).count();
    let found = format!("{routers} to verify signatures, each on one core, with {idle} cores idle");
    (routers > 0).then(|| match idle > routers {
        true => Finding::warn("routers", found, "add routers; `arma plan --signed` says how many"),
        false => Finding::ok("routers", found),
    })
}

/// The physical cores that the party may use, and those of them that the map leaves idle.
fn cores_and_idle(subject: &Subject, map: &CoreMap) -> (usize, usize) {
    let own = match map.origin() {
        Origin::Confined(cpus) | Origin::Shared { cpus, .. } | Origin::Automatic(cpus) => cpus,
        Origin::Written => &subject.topology.allowed(),
    };
    let (cores, busy) = (subject.topology.cores_of(own), map.cpus());
    let idle = cores.iter().filter(|core| !core.cpus.iter().any(|cpu| busy.contains(cpu)));
    (cores.len(), idle.count())
}

/// Only for a process that runs a whole party, and whose map nobody has chosen.
fn size(subject: &Subject) -> Option<Finding> {
    let map = subject.map.filter(|map| *map.origin() != Origin::Written)?;
    let shards = map.nodes().filter(|(role, _)| matches!(role, Role::Batcher(_))).count();
    map.cpu_of(Role::Consenter).and(map.cpu_of(Role::Router(0))).filter(|_| shards > 0)?;
    let (cores, idle) = cores_and_idle(subject, map);
    let found = format!("with {shards} shards the party uses {} of {cores} cores", cores - idle);
    let fitting = PartySize::for_cores(cores.try_into().unwrap_or(u16::MAX), subject.signed).shards;
    Some(match 2 * idle >= cores && usize::from(fitting) >= 2 * shards {
        true => Finding::warn(
            "network size",
            found,
            format!(
                "shards are fixed for good; `arma init --cores {cores}` makes a network with {fitting}"
            ),
        ),
        false => Finding::ok("network size", found),
    })
}

fn quota(subject: &Subject) -> Option<Finding> {
    let quota =
        subject.topology.quota_cpus().filter(|quota| *quota < subject.topology.allowed().len())?;
    Some(Finding::warn(
        "cpu quota",
        format!(
            "cpu.max allows the time of {quota} CPUs, and stops the whole party when that is used up"
        ),
        "confine it with a cpuset instead, such as AllowedCPUs= or --cpuset-cpus",
    ))
}
