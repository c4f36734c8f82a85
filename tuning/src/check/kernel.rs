//! io_uring, the process's limits, and memory.

use arma_wire::units::Size;
use rustix::process::{Resource, getrlimit, getuid};

use super::{Finding, Level, Subject};
use crate::{HostError, probe};

const HUGE_PAGES: &str = "sys/kernel/mm/transparent_hugepage/enabled";

pub(super) fn check(subject: &Subject) -> Vec<Finding> {
    let mut findings = io_uring(subject);
    findings.extend([open_files(subject), huge_pages(subject)]);
    findings.extend(numa_balancing(subject));
    findings
}

fn io_uring(subject: &Subject) -> Vec<Finding> {
    let executors = subject.cpus().len();
    let release = subject.read("proc/sys/kernel/osrelease").unwrap_or("of unknown age".to_owned());
    let works = Finding::ok("io_uring", format!("available, on Linux {release}"));
    let Err(error) = probe(executors) else {
        let limit = getrlimit(Resource::Memlock).current.map(Size);
        let limit = limit.map_or("no limit".to_owned(), |limit| limit.to_string());
        return vec![works, Finding::ok("memlock", format!("{limit}, enough for this core map"))];
    };
    let failure = |check| Finding::from_message(check, Level::Fail, &error);
    match &error {
        HostError::Memlock { needed, .. } => {
            vec![failure("memlock").by(raise_limit("memlock", needed.0 >> 10))]
        }
        HostError::MemlockSpent(limit) => {
            vec![failure("memlock").by(raise_limit("memlock", 2 * (limit.0 >> 10)))]
        }
        HostError::Disabled | HostError::Reserved => {
            vec![failure("io_uring").by("sysctl -w kernel.io_uring_disabled=0")]
        }
        _ => vec![failure("io_uring")],
    }
}

/// For this user, from the next login on.
fn raise_limit(item: &str, value: u64) -> String {
    let user = getuid().as_raw();
    format!("echo '{user}:{user} - {item} {value}' > /etc/security/limits.d/arma-{item}.conf")
}

fn open_files(subject: &Subject) -> Finding {
    // A party raises its own soft limit to the hard one.
    let (limit, wanted) = (getrlimit(Resource::Nofile).maximum, subject.open_files);
    match limit {
        Some(limit) if limit < wanted => Finding::warn(
            "open files",
            format!("the hard limit is {limit}, so nodes take fewer clients than they are set to"),
            format!("raise it to {wanted}, in limits.conf or by LimitNOFILE= in a systemd unit"),
        )
        .by(raise_limit("nofile", wanted)),
        Some(limit) => Finding::ok("open files", format!("up to {limit}")),
        None => Finding::ok("open files", "no limit"),
    }
}

fn huge_pages(subject: &Subject) -> Finding {
    let modes: String = subject.read(HUGE_PAGES).unwrap_or_default();
    match modes.split_whitespace().find_map(|mode| mode.strip_prefix('[')?.strip_suffix(']')) {
        Some("never") => Finding::warn(
            "huge pages",
            "transparent huge pages are off, so most look-ups in a shard's table miss the TLB",
            "set them to madvise",
        )
        .by(format!("echo madvise > /{HUGE_PAGES}")),
        Some(mode) => Finding::ok("huge pages", format!("transparent huge pages: {mode}")),
        None => Finding::unknown("huge pages", "this kernel does not show them"),
    }
}

fn numa_balancing(subject: &Subject) -> Option<Finding> {
    let cpus = subject.topology.cpus();
    cpus.iter().find(|info| info.numa_node != cpus[0].numa_node)?;
    Some(match subject.read::<u8>("proc/sys/kernel/numa_balancing")? {
        0 => Finding::ok("numa", "automatic balancing is off"),
        _ => Finding::warn(
            "numa",
            "automatic balancing faults pages in order to move them, and pinned cores' are local",
            "switch it off",
        )
        .by("sysctl -w kernel.numa_balancing=0"),
    })
}
