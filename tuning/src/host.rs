//! Whether this host lets executors start.
//!
//! The kernel refuses io_uring with the same few error numbers for quite different reasons, and
//! the executor library blames them all on the kernel's age. So the probe gathers facts first, and
//! reads the cause from them.

use std::{fs, io};

use arma_wire::units::Size;
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CapabilitySet, capabilities};

/// The first kernel with every io_uring operation that the executors use.
const OLDEST_KERNEL: (u32, u32) = (5, 8);
/// glommio starts no executor under a lower limit, even with the right to pass it.
const LEAST_MEMLOCK: Size = Size::kib(512);
/// Three rings of 16 KiB, with 64 KiB of buffers registered in each, rounded up.
const MEMLOCK_PER_EXECUTOR: Size = Size::kib(256);

#[derive(Debug, thiserror::Error)]
pub enum HostError {
    #[error(
        "Linux {0} is too old: arma needs the io_uring of {major}.{minor} or later; upgrade the kernel",
        major = OLDEST_KERNEL.0, minor = OLDEST_KERNEL.1
    )]
    OldKernel(String),
    #[error(
        "io_uring is switched off on this host (kernel.io_uring_disabled = 2); \
         switch it on with `sudo sysctl kernel.io_uring_disabled=0`"
    )]
    Disabled,
    #[error(
        "io_uring is reserved for one group on this host (kernel.io_uring_disabled = 1), and this \
         process is not in it; run `sudo sysctl kernel.io_uring_group=$(id -g)` as this user, or \
         `sudo sysctl kernel.io_uring_disabled=0`"
    )]
    Reserved,
    #[error(
        "a seccomp filter blocks io_uring ({call}: {cause}), as Docker's default profile does; \
         start the container with `--security-opt seccomp=deploy/seccomp.json`, or under systemd \
         add `SystemCallFilter=io_uring_setup io_uring_enter io_uring_register` to the unit"
    )]
    Seccomp { call: &'static str, cause: io::Error },
    #[error("this kernel was built without io_uring; boot one with CONFIG_IO_URING=y")]
    NotBuilt,
    #[error(
        "the memlock limit is {limit}, and io_uring needs {needed} for {executors} executor(s); \
         raise it with `ulimit -l {kib}` (as root, or after raising `memlock` in \
         /etc/security/limits.conf), `LimitMEMLOCK={kib}K` in a systemd unit, or \
         `--ulimit memlock={bytes}` for a container",
        kib = needed.0 >> 10, bytes = needed.0
    )]
    Memlock { limit: Size, needed: Size, executors: usize },
    #[error(
        "io_uring cannot lock memory, as this user's other processes have used up the memlock \
         limit of {0}; stop some, or raise it with `ulimit -l`, `LimitMEMLOCK=` in a systemd \
         unit, or `--ulimit memlock=` for a container"
    )]
    MemlockSpent(Size),
    #[error(
        "io_uring is not available ({call}: {cause}); look in the audit log for a denial by \
         SELinux or AppArmor, and check the limits that `ulimit -a` shows"
    )]
    Other { call: &'static str, cause: io::Error },
}

/// Checks that this many executors can start. Raises the process's soft memlock limit to the hard.
pub fn probe(executors: usize) -> Result<(), HostError> {
    let facts = Facts::gather();
    let attempt = try_io_uring();
    facts.judge(executors, attempt)
}

/// The system call that failed, and how.
type Attempt = Result<(), (&'static str, io::Error)>;

/// A filter may block any of the three calls, so each is made once.
fn try_io_uring() -> Attempt {
    let ring = io_uring::IoUring::new(2).map_err(|cause| ("io_uring_setup", cause))?;
    let registered = ring.submitter().register_probe(&mut io_uring::Probe::new());
    registered.map_err(|cause| ("io_uring_register", cause))?;
    ring.submit().map(drop).map_err(|cause| ("io_uring_enter", cause))
}

#[derive(Debug, Default)]
struct Facts {
    kernel_release: String,
    /// `kernel.io_uring_disabled`.
    disabled: u8,
    /// The process may use io_uring even when `disabled` is 1.
    in_io_uring_group: bool,
    has_seccomp_filter: bool,
    /// `None` is no limit.
    memlock_limit: Option<Size>,
    may_pass_memlock_limit: bool,
}

impl Facts {
    fn gather() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default().trim().to_owned();
        let rights = capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective);
        let mut groups = rustix::process::getgroups().unwrap_or_default();
        groups.push(rustix::process::getegid());
        let group = read("/proc/sys/kernel/io_uring_group");
        let status = read("/proc/self/status");
        Self {
            kernel_release: read("/proc/sys/kernel/osrelease"),
            disabled: read("/proc/sys/kernel/io_uring_disabled").parse().unwrap_or(0),
            in_io_uring_group: rights.contains(CapabilitySet::SYS_ADMIN)
                || groups.iter().any(|gid| gid.as_raw().to_string() == group),
            has_seccomp_filter: status.lines().any(|l| l.split_whitespace().eq(["Seccomp:", "2"])),
            memlock_limit: raise_memlock_limit(),
            may_pass_memlock_limit: rights.contains(CapabilitySet::IPC_LOCK),
        }
    }

    fn judge(&self, executors: usize, attempt: Attempt) -> Result<(), HostError> {
        if self.kernel_version().is_some_and(|version| version < OLDEST_KERNEL) {
            return Err(HostError::OldKernel(self.kernel_release.clone()));
        }
        let Err((call, cause)) = attempt else {
            return self.judge_memlock(executors);
        };
        Err(match (Errno::from_io_error(&cause), self.memlock_limit) {
            (Some(Errno::NOMEM), Some(limit)) => {
                self.judge_memlock(executors)?;
                HostError::MemlockSpent(limit)
            }
            (Some(Errno::PERM), _) if self.disabled == 2 => HostError::Disabled,
            (Some(Errno::PERM), _) if self.disabled == 1 && !self.in_io_uring_group => {
                HostError::Reserved
            }
            (Some(Errno::PERM | Errno::NOSYS), _) if self.has_seccomp_filter => {
                HostError::Seccomp { call, cause }
            }
            (Some(Errno::NOSYS), _) => HostError::NotBuilt,
            _ => HostError::Other { call, cause },
        })
    }

    fn judge_memlock(&self, executors: usize) -> Result<(), HostError> {
        let counted = if self.may_pass_memlock_limit { 0 } else { executors as u64 };
        let needed = LEAST_MEMLOCK.max(Size(MEMLOCK_PER_EXECUTOR.0.saturating_mul(counted)));
        match self.memlock_limit {
            Some(limit) if limit < needed => Err(HostError::Memlock { limit, needed, executors }),
            _ => Ok(()),
        }
    }

    fn kernel_version(&self) -> Option<(u32, u32)> {
        let mut numbers = self.kernel_release.split(|c: char| !c.is_ascii_digit());
        Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
    }
}

fn raise_memlock_limit() -> Option<Size> {
    let Rlimit { current, maximum } = getrlimit(Resource::Memlock);
    let raised = setrlimit(Resource::Memlock, Rlimit { current: maximum, maximum });
    if raised.is_ok() { maximum } else { current }.map(Size)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn healthy() -> Facts {
        let memlock_limit = Some(Size::mib(8));
        Facts { kernel_release: "6.8.0-45-generic".to_owned(), memlock_limit, ..Facts::default() }
    }

    fn verdict(facts: Facts, errno: Errno) -> String {
        facts.judge(1, Err(("io_uring_setup", errno.into()))).unwrap_err().to_string()
    }

    #[test]
    fn one_error_number_is_traced_to_each_of_its_causes() {
        let filtered = || Facts { has_seccomp_filter: true, ..healthy() };
        let member = Facts { disabled: 1, in_io_uring_group: true, ..filtered() };
        for (facts, errno, remedy) in [
            (filtered(), Errno::PERM, "--security-opt seccomp="),
            (filtered(), Errno::NOSYS, "--security-opt seccomp="),
            (member, Errno::PERM, "--security-opt seccomp="),
            (Facts { disabled: 2, ..filtered() }, Errno::PERM, "kernel.io_uring_disabled = 2"),
            (Facts { disabled: 1, ..filtered() }, Errno::PERM, "sysctl kernel.io_uring_group="),
            (healthy(), Errno::NOSYS, "CONFIG_IO_URING"),
            (healthy(), Errno::ACCESS, "SELinux"),
            (healthy(), Errno::NOMEM, "other processes"),
            (Facts { memlock_limit: Some(Size(0)), ..healthy() }, Errno::NOMEM, "ulimit -l 512"),
        ] {
            let message = verdict(facts, errno);
            assert!(message.contains(remedy), "{message}");
        }
    }

    #[test]
    fn the_kernel_is_blamed_only_when_it_is_old() {
        let running = |release: &str| Facts { kernel_release: release.to_owned(), ..healthy() };
        assert!(verdict(running("4.18.0-553.el8"), Errno::NOSYS).contains("too old"));
        assert!(matches!(running("5.7.19").judge(1, Ok(())), Err(HostError::OldKernel(_))));
        assert!(running("5.10.0").judge(1, Ok(())).is_ok());
        assert!(running("").judge(1, Ok(())).is_ok());
    }

    #[test]
    fn the_memlock_needed_grows_with_the_executors() {
        assert!(healthy().judge(32, Ok(())).is_ok());
        let message = healthy().judge(64, Ok(())).unwrap_err().to_string();
        assert!(message.contains("is 8MiB") && message.contains("ulimit -l 16384"), "{message}");
        assert!(Facts { may_pass_memlock_limit: true, ..healthy() }.judge(64, Ok(())).is_ok());
        assert!(Facts { memlock_limit: None, ..healthy() }.judge(64, Ok(())).is_ok());
    }
}
