//! What the disk under a folder has free, and how fast it writes and syncs.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};

const PAGE_BYTES: usize = 4096;
/// About a full batch.
const LARGE_BYTES: usize = 2 << 20;
/// So that the disk has work while one log waits for its sync.
const LARGE_LOGS: usize = 4;
/// A log is written until it is this long, or its time is up.
const LOG_BYTES: u64 = 64 << 20;
const LOG_TIME: Duration = Duration::from_millis(400);

/// `path`, or the folder in which it would be made.
pub fn nearest_existing(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    Ok(path.ancestors().find(|folder| folder.exists()).unwrap_or(&path).to_owned())
}

/// What a user who is not root can still write to the file system that holds `path`, or will
/// once it is made.
pub fn free_disk_bytes(path: &Path) -> io::Result<u64> {
    Ok(DiskRoom::of(path)?.free_bytes)
}

/// What is left on a disk, for a user who is not root.
#[derive(Clone, Copy, Debug)]
pub struct DiskRoom {
    pub free_bytes: u64,
    pub size_bytes: u64,
    /// `None` where the filesystem has no fixed number of them.
    pub free_inodes: Option<u64>,
    inodes: u64,
}

impl DiskRoom {
    pub fn of(path: &Path) -> io::Result<Self> {
        let stats = rustix::fs::statvfs(nearest_existing(path)?)?;
        Ok(Self {
            free_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
            size_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
            free_inodes: (stats.f_files > 0).then_some(stats.f_favail),
            inodes: stats.f_files,
        })
    }

    /// Whether less than a tenth of its bytes or of its inodes is free.
    pub fn is_low(&self) -> bool {
        self.free_bytes < self.size_bytes / 10
            || self.free_inodes.is_some_and(|free| free < self.inodes / 10)
    }
}

/// Whether `path` is in memory, where a sync costs nothing and keeps nothing.
pub fn is_tmpfs(path: &Path) -> bool {
    const TMPFS_MAGIC: i128 = 0x0102_1994;
    rustix::fs::statfs(path).is_ok_and(|stats| i128::from(stats.f_type) == TMPFS_MAGIC)
}

/// The name of the file system, if it is one that takes direct I/O and may still copy, cache or move
/// what is written.
pub(crate) fn indirect_file_system(path: &Path) -> Option<&'static str> {
    name_if_indirect(rustix::fs::statfs(nearest_existing(path).ok()?).ok()?.f_type as u32)
}

fn name_if_indirect(magic: u32) -> Option<&'static str> {
    match magic {
        0x2fc1_2fc1 => Some("ZFS"),
        0x9123_683e => Some("btrfs"),
        0x794c_7630 => Some("overlayfs"),
        _ => None,
    }
}

/// Measured as logs write: directly, with `O_DSYNC`, and small writes over blocks that were written before.
#[derive(Clone, Copy, Debug)]
pub struct DiskSpeed {
    pub bytes_per_s: f64,
    /// The median for one page, which is what a vote waits for.
    pub sync_ms: f64,
}

impl DiskSpeed {
    /// Takes about a second. Its files have no name, so they are gone however the process ends.
    /// The error is of kind `InvalidInput` if the file system refuses direct I/O.
    pub fn measure(folder: &Path) -> io::Result<Self> {
        let folder = nearest_existing(folder)?;
        let mut small = write_log(&folder, PAGE_BYTES)?;
        small.sort_unstable();
        let large = std::thread::scope(|scope| {
            let writers =
                [(); LARGE_LOGS].map(|()| scope.spawn(|| write_log(&folder, LARGE_BYTES)));
            let finish = |writer: std::thread::ScopedJoinHandle<'_, _>| {
                writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            };
            writers.into_iter().map(finish).collect::<io::Result<Vec<Vec<Duration>>>>()
        })?;
        let longest = large.iter().map(|log| log.iter().sum::<Duration>()).max();
        let bytes = large.iter().map(Vec::len).sum::<usize>() * LARGE_BYTES;
        Ok(Self {
            bytes_per_s: bytes as f64 / longest.unwrap_or(LOG_TIME).as_secs_f64(),
            sync_ms: small[small.len() / 2].as_secs_f64() * 1e3,
        })
    }
}

/// Gives the time of each write with its sync. There is at least one.
fn write_log(folder: &Path, write_bytes: usize) -> io::Result<Vec<Duration>> {
    let direct = if is_tmpfs(folder) { OFlags::empty() } else { OFlags::DIRECT };
    let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC | OFlags::DSYNC | direct;
    let log = File::from(rustix::fs::open(folder, flags, Mode::RUSR | Mode::WUSR)?);
    // Without it the writes extend the file, which is only slower.
    let _ = rustix::fs::fallocate(&log, rustix::fs::FallocateFlags::empty(), 0, LOG_BYTES);
    // Some disks compress, so the bytes must not repeat.
    let scramble = |at: usize| (at as u64).wrapping_pow(3).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let memory = Vec::from_iter((0..LARGE_BYTES + PAGE_BYTES).map(|at| (scramble(at) >> 56) as u8));
    let large = &memory[memory.as_ptr().align_offset(PAGE_BYTES)..][..LARGE_BYTES];
    let (block, is_small) = (&large[..write_bytes], write_bytes < LARGE_BYTES);
    if is_small {
        log.write_all_at(large, 0)?;
    }
    let (mut times, deadline) = (Vec::new(), Instant::now() + LOG_TIME);
    for offset in (0..if is_small { LARGE_BYTES as u64 } else { LOG_BYTES }).step_by(write_bytes) {
        let started = Instant::now();
        log.write_all_at(block, offset)?;

        times.push(started.elapsed());
        if Instant::now() > deadline {
            break;
        }
    }
    Ok(times)
}
