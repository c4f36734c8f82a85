//! How this process's threads spend their time, and where they run.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use core_affinity::CoreId;
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::{Cpu, CpuList};

#[derive(Clone, Copy, Debug, Default)]
pub struct ThreadTimes {
    /// On a CPU, in the kernel too.
    pub running: Duration,
    /// Able to run, with no CPU free.
    pub queued: Duration,
}

impl ThreadTimes {
    pub fn of_this_thread() -> Self {
        Self::of(Path::new("/proc/thread-self"))
    }

    /// Of each of this process's threads whose name `is_wanted`.
    pub fn by_name(is_wanted: impl Fn(&str) -> bool) -> BTreeMap<String, Self> {
        let tasks = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
        let named = |task: fs::DirEntry| {
            let name = fs::read_to_string(task.path().join("comm")).ok()?.trim_end().to_owned();
            is_wanted(&name).then(|| (name, Self::of(&task.path())))
        };
        tasks.filter_map(named).collect()
    }

    fn of(task: &Path) -> Self {
        let text = fs::read_to_string(task.join("schedstat")).unwrap_or_default();
        let mut times = text.split(' ').map_while(|ns| ns.parse().ok().map(Duration::from_nanos));
        match times.next().zip(times.next()) {
            Some((running, queued)) if !running.is_zero() => Self { running, queued },
            // Some kernels keep no scheduler statistics.
            _ => Self { running: cpu_time(task), queued: Duration::ZERO },
        }
    }
}

/// Of the process or the thread that has this folder in `/proc`.
pub fn cpu_time(folder: &Path) -> Duration {
    let stat = fs::read_to_string(folder.join("stat")).unwrap_or_default();
    // The name may hold anything; utime and stime are fields 12 and 13 after it.
    let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    let ticks: u64 = fields.skip(11).take(2).filter_map(|field| field.parse::<u64>().ok()).sum();
    Duration::from_secs(ticks) / rustix::param::clock_ticks_per_second() as u32
}

/// Keeps the calling thread on one CPU. Every pinned thread of Arma is pinned here.
pub fn pin_this_thread(cpu: Cpu) -> io::Result<()> {
    if cpu.0 >= CpuSet::MAX_CPU {
        return Err(io::Error::other(format!("only CPUs below {} can be pinned", CpuSet::MAX_CPU)));
    }
    // core_affinity gives no cause for a failure, so the mask that is read back has to tell.
    core_affinity::set_for_current(CoreId { id: cpu.0 });
    let mask = core_affinity::get_core_ids().ok_or_else(io::Error::last_os_error)?;
    let allowed = CpuList::from_iter(mask.iter().map(|core| Cpu(core.id)));
    if allowed.iter().eq([&cpu]) {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "CPU {cpu} is offline or outside this process's cpuset, and the thread stays on {allowed}"
    )))
}

/// Keeps the calling thread within `cpus`, among which the kernel may move it.
pub fn confine_this_thread(cpus: &[Cpu]) -> io::Result<()> {
    if let [only] = cpus {
        return pin_this_thread(*only);
    }
    // core_affinity cannot name more than one CPU.
    let mut mask = CpuSet::new();
    cpus.iter().filter(|cpu| cpu.0 < CpuSet::MAX_CPU).for_each(|cpu| mask.set(cpu.0));
    Ok(sched_setaffinity(None, &mask)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_is_pinned_or_told_why_not() {
        let pin = || {
            let first = Cpu(core_affinity::get_core_ids().unwrap()[0].id);
            pin_this_thread(first).unwrap();
            assert_eq!(core_affinity::get_core_ids().unwrap(), [CoreId { id: first.0 }]);

            let absent = pin_this_thread(Cpu(CpuSet::MAX_CPU - 1)).unwrap_err().to_string();
            assert!(absent.ends_with(&format!("the thread stays on {first}")), "{absent}");
            assert!(pin_this_thread(Cpu(CpuSet::MAX_CPU)).is_err());
        };
        std::thread::spawn(pin).join().unwrap();
    }
}
