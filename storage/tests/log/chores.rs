//! Packing, reusing and removing files beside the appends.

use std::cell::Cell;

use arma_storage::{Log, Options, Span};
use futures_lite::future::{block_on, yield_now, zip};

use crate::memory::MemoryDisk;
use crate::model::{
    NETWORK, PACKING, SMALL, append_each, do_chores, note, open, payload, read, record,
};

const ROOMY: Options = Options { segment_bytes: 256 << 10, ..PACKING };

fn append_with_chores(log: &Log<MemoryDisk>, keys: impl Iterator<Item = u64>) {
    for key in keys {
        block_on(log.append(&[note("where it stands"), record(key)])).unwrap();
        block_on(do_chores(log)).unwrap();
    }
}

#[test]
fn a_closed_log_of_small_writes_keeps_no_padding() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, ROOMY);
    append_with_chores(&log, 1..=1000);
    block_on(log.close()).unwrap();
    let bytes: usize = disk.contents().files.values().map(|file| file.bytes.len()).sum();
    assert!(bytes < 1000 * 200, "{bytes}");
    let (log, recovered) = block_on(Log::open_read_only(disk.clone(), NETWORK)).unwrap();
    assert_eq!((recovered.keys, recovered.note), (Some(1..=1000), Some("where it stands".into())));
    assert!((1..=1000).all(|key| read(&log, key, key).records == [payload(key)]));
    assert_eq!(block_on(log.check()).unwrap().faults, []);
}

#[test]
fn a_log_of_small_writes_reuses_its_files_and_so_writes_no_zeros_ahead() {
    for options in [ROOMY, Options { packs_from_bytes: u64::MAX, ..ROOMY }] {
        let disk = MemoryDisk::default();
        let (log, _) = open(&disk, options);
        let mut written = Vec::new();
        for step in 0..20 {
            append_with_chores(&log, step * 50 + 1..=step * 50 + 50);
            block_on(log.prune(step * 50)).unwrap();
            written.push(log.counters().written_bytes);
        }
        assert!(disk.contents().reuses > 10);
        assert!(written[19] - written[9] < 500 * 5000, "{written:?}");
    }
}

#[test]
fn a_damaged_segment_is_not_packed() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, ROOMY);
    append_each(&log, (1..=70).map(record));
    disk.flip_near(&payload(7), 0);
    block_on(do_chores(&log)).unwrap();
    assert!(read(&log, 7, 7).damage.is_some());
    assert_eq!(read(&log, 8, 8).records, [payload(8)]);
}

#[test]
fn reads_that_overlap_packing_give_the_right_record() {
    let disk = MemoryDisk::default();
    let ((log, _), newest) = (open(&disk, PACKING), Cell::new(0));
    let append = async {
        for key in 100..400 {
            let (appended, done) = zip(log.append(&[record(key)]), do_chores(&log)).await;
            appended.and(done).unwrap();
            newest.set(key);
        }
    };
    let read = async {
        for turn in (0..).take_while(|_| newest.get() < 399) {
            let key = newest.get().saturating_sub(turn % 7);
            let run = log.read(Span { first: key, last: key, budget_bytes: 0 }).await;
            assert!(key < 100 || run.records == [payload(key)], "{key}: {run:?}");
            yield_now().await;
        }
    };
    block_on(zip(append, read));
    assert!(disk.contents().reuses > 10);
}

#[test]
fn no_append_waits_for_the_files_of_a_prune() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, SMALL);
    append_each(&log, (1..=400).map(record));
    let files = disk.names().len();
    block_on(log.prune(400)).unwrap();
    append_each(&log, [record(401)]);
    assert!(files >= 100 && disk.names().len() >= files);
    block_on(do_chores(&log)).unwrap();
    assert!(disk.names().len() <= 5, "{:?}", disk.names());
}
