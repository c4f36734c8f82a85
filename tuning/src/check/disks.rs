//! Each file system that will hold logs.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::{Finding, Subject};
use crate::disk::indirect_file_system;
use crate::{DiskSpeed, free_disk_bytes, is_tmpfs, nearest_existing};

/// A party does not get far with less.
const LEAST_FREE_BYTES: u64 = 1 << 30;
/// A transaction waits for two syncs in a row.
const SLOW_SYNC_MS: f64 = 5.0;
/// About 650,000 transactions of 300 bytes a second.
const SLOW_BYTES_PER_S: f64 = 200e6;

pub(super) fn check(subject: &Subject) -> Vec<Finding> {
    let (mut findings, mut devices) = (Vec::new(), BTreeSet::new());
    for dir in &subject.data_dirs {
        match device_of(dir) {
            Ok(device) if devices.insert(device) => findings.extend(disk(subject, dir)),
            Ok(_) => {}
            Err(error) => findings.push(unusable(dir, &error)),
        }
    }
    findings
}

fn device_of(dir: &Path) -> io::Result<u64> {
    let metadata = nearest_existing(dir)?.metadata()?;
    if metadata.is_dir() { Ok(metadata.dev()) } else { Err(ErrorKind::NotADirectory.into()) }
}

fn unusable(dir: &Path, error: &io::Error) -> Finding {
    let remedy = "name a folder that the party's user may write, and run the check as that user";
    Finding::warn("disk", format!("cannot write to {}: {error}", dir.display()), remedy).fails()
}

fn disk(subject: &Subject, dir: &Path) -> Vec<Finding> {
    let (shown, free) = (dir.display(), free_disk_bytes(dir).unwrap_or(0));
    let room = format!("{:.1} GiB free for {shown}", free as f64 / f64::from(1 << 30));
    if free < LEAST_FREE_BYTES {
        let remedy = "make room, and bound the ledger with engine.ledger_size";
        return vec![Finding::warn("disk space", room, remedy)];
    }
    let mut findings = vec![Finding::ok("disk space", room)];
    let elsewhere = "set `data` in party.toml to a folder on a local disk with ext4 or XFS";
    let indirect = indirect_file_system(dir);
    findings.extend(indirect.map(|name| {
        let found = format!(
            "{shown} is on {name}, which may cache or copy each write, and syncs more slowly"
        );
        Finding::warn("direct i/o", found, elsewhere)
    }));
    if nearest_existing(dir).is_ok_and(|existing| is_tmpfs(&existing)) {
        let found = format!("{shown} is in memory, so a power cut loses what was synced");
        findings.push(Finding::warn("direct i/o", found, elsewhere));
    } else if subject.time_disks {
        match DiskSpeed::measure(dir) {
            Ok(speed) => findings.extend(judge(dir, speed).into_iter().skip(indirect.iter().len())),
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                let found = format!("the file system of {shown} refuses it");
                findings.push(Finding::warn("direct i/o", found, elsewhere).fails());
            }
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                let why = format!("the file system of {shown} has no unnamed files to try it with");
                findings.push(Finding::unknown("direct i/o", why));
            }
            Err(error) => findings.push(unusable(dir, &error)),
        }
    }
    findings
}

fn judge(dir: &Path, DiskSpeed { bytes_per_s, sync_ms }: DiskSpeed) -> [Finding; 3] {
    let finding = |check, found: String, is_slow, remedy| match is_slow {
        true => Finding::warn(check, found, remedy),
        false => Finding::ok(check, found),
    };
    [
        Finding::ok("direct i/o", format!("works in {}", dir.display())),
        finding(
            "disk bandwidth",
            format!("{:.0} MB/s, written directly and synced", bytes_per_s / 1e6),
            bytes_per_s < SLOW_BYTES_PER_S,
            "use a faster disk, or deal the shards over several with [disks] in party.toml",
        ),
        finding(
            "sync time",
            format!("{sync_ms:.2} ms for one page, at the median"),
            sync_ms > SLOW_SYNC_MS,
            "use a disk with a power-safe write cache, at least for disks.consensus in party.toml",
        ),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::check::Level::{Ok, Warn};

    #[test]
    fn a_disk_is_faulted_only_for_what_it_is_slow_at() {
        let levels = |bytes_per_s, sync_ms| {
            judge(Path::new("data"), DiskSpeed { bytes_per_s, sync_ms }).map(|found| found.level)
        };
        assert_eq!(levels(2e9, 0.1), [Ok, Ok, Ok]);
        assert_eq!(levels(2e9, 12.0), [Ok, Ok, Warn]);
        assert_eq!(levels(9e7, 0.1), [Ok, Warn, Ok]);
    }
}
