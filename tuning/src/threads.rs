//! How this process's threads spend their time, and where they run.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use rustix::thread::{CpuSet, sched_setaffinity};

use crate::Cpu;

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

/// Keeps the calling thread within `cpus`.
pub fn pin_this_thread(cpus: &[Cpu]) -> io::Result<()> {
    let mut mask = CpuSet::new();
    cpus.iter().filter(|cpu| cpu.0 < CpuSet::MAX_CPU).for_each(|cpu| mask.set(cpu.0));
    Ok(sched_setaffinity(None, &mask)?)
}
