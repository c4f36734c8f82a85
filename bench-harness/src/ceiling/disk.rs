//! What a disk gives to several logs that each write directly and sync, and what it costs the CPU.
//!
//! A ceiling needs the best that the disk can do. [`arma_tuning::DiskSpeed`] is one quick pass
//! with fewer logs, for what a party can count on.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use arma_tuning::{ThreadTimes, is_tmpfs};
use rustix::fs::{FallocateFlags, OFlags};
use rustix::io::Errno;

use super::primitives::random_bytes;
use crate::error::resume;

/// Enough to keep a disk busy while some of them wait for a sync.
const LOGS: usize = 8;
const WRITE_BYTES: usize = 1 << 20;
const ALIGNMENT: usize = 4096;
/// A round ends when the logs are full or the time is up. The best round counts.
const ROUNDS: usize = 3;
const ROUND: Duration = Duration::from_millis(500);
const LOG_BYTES: u64 = 64 << 20;

pub(super) struct Disk {
    pub(super) bytes_per_s: f64,
    /// Of the writing threads, in the kernel too. Interrupts and the filesystem's own threads
    /// take more.
    pub(super) cpu_ns_per_byte: f64,
}

pub(super) fn measure(dir: &Path) -> io::Result<Disk> {
    fs::create_dir_all(dir)?;
    let memory = random_bytes(WRITE_BYTES + ALIGNMENT);
    let block = &memory[memory.as_ptr().align_offset(ALIGNMENT)..][..WRITE_BYTES];
    let mut best = Disk { bytes_per_s: 0.0, cpu_ns_per_byte: f64::INFINITY };
    for _ in 0..ROUNDS {
        let logs = (0..LOGS).map(|_| new_log(dir)).collect::<io::Result<Vec<_>>>()?;
        let started = Instant::now();
        let filled = std::thread::scope(|scope| {
            let start = |log| scope.spawn(move || fill(log, block, started + ROUND));
            let writers = Vec::from_iter(logs.iter().map(start));
            writers.into_iter().map(|writer| resume(writer.join())).collect::<io::Result<Vec<_>>>()
        })?;
        let seconds = started.elapsed().as_secs_f64();
        let bytes = filled.iter().map(|(bytes, _)| bytes).sum::<u64>() as f64;
        let cpu: Duration = filled.iter().map(|(_, cpu)| cpu).sum();
        best.bytes_per_s = best.bytes_per_s.max(bytes / seconds);
        best.cpu_ns_per_byte = best.cpu_ns_per_byte.min(cpu.as_nanos() as f64 / bytes);
    }
    Ok(best)
}

/// Like a fresh segment. It has no name, so that it is gone however this process ends.
fn new_log(dir: &Path) -> io::Result<File> {
    let log = tempfile::tempfile_in(dir)?;
    match rustix::fs::fallocate(&log, FallocateFlags::empty(), 0, LOG_BYTES) {
        Err(Errno::OPNOTSUPP) => log.set_len(LOG_BYTES)?,
        other => other?,
    }
    if !is_tmpfs(dir) && rustix::fs::fcntl_setfl(&log, OFlags::DIRECT).is_err() {
        return Err(io::Error::other("its filesystem refuses direct I/O; pass another --dir"));
    }
    log.sync_all().map(|()| log)
}

/// Gives the bytes written, and the CPU time that took.
fn fill(log: &File, block: &[u8], deadline: Instant) -> io::Result<(u64, Duration)> {
    let (before, mut written_bytes) = (ThreadTimes::of_this_thread().running, 0);
    while written_bytes == 0 || (written_bytes < LOG_BYTES && Instant::now() < deadline) {
        log.write_all_at(block, written_bytes)?;
        log.sync_data()?;
        written_bytes += block.len() as u64;
    }
    Ok((written_bytes, ThreadTimes::of_this_thread().running.saturating_sub(before)))
}
