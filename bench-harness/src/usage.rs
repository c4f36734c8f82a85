//! What processes have used, and what the host is, as `/proc` tells it.

use std::fs;
use std::ops::AddAssign;
use std::path::Path;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    /// Of all threads, in user space and in the kernel.
    pub(crate) cpu: Duration,
    /// Sent to storage.
    pub(crate) written_bytes: u64,
    pub(crate) rss_bytes: u64,
    pub(crate) peak_rss_bytes: u64,
}

impl Usage {
    pub(crate) fn of(pid: u32) -> Self {
        Self {
            cpu: arma_tuning::cpu_time(Path::new(&format!("/proc/{pid}"))),
            written_bytes: number_in(&format!("/proc/{pid}/io"), "write_bytes").unwrap_or(0),
            rss_bytes: number_in(&format!("/proc/{pid}/status"), "VmRSS").unwrap_or(0) << 10,
            peak_rss_bytes: number_in(&format!("/proc/{pid}/status"), "VmHWM").unwrap_or(0) << 10,
        }
    }

    /// With that of a process which ran after this one, and so never shared the memory with it.
    pub(crate) fn followed_by(mut self, later: Self) -> Self {
        let peak_rss_bytes = self.peak_rss_bytes.max(later.peak_rss_bytes);
        self += later;
        Self { rss_bytes: later.rss_bytes, peak_rss_bytes, ..self }
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.cpu += other.cpu;
        self.written_bytes += other.written_bytes;
        self.rss_bytes += other.rss_bytes;
        self.peak_rss_bytes += other.peak_rss_bytes;
    }
}

pub(crate) fn cpus() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub(crate) fn cpu_model() -> Option<String> {
    value_in("/proc/cpuinfo", "model name")
}

pub(crate) fn memory_bytes() -> Option<u64> {
    Some(number_in("/proc/meminfo", "MemTotal")? << 10)
}

pub(crate) fn kernel() -> Option<String> {
    Some(fs::read_to_string("/proc/sys/kernel/osrelease").ok()?.trim().to_owned())
}

fn value_in(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let (_, value) =
        text.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name)?;
    Some(value.trim().to_owned())
}

fn number_in(file: &str, name: &str) -> Option<u64> {
    value_in(file, name)?.split_whitespace().next()?.parse().ok()
}
