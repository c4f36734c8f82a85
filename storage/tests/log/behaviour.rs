//! What a healthy log promises.

use arma_storage::{Entry, Log, LogError, Options, Records, Recovered, Span};
use arma_wire::NetworkId;
use bytes::Bytes;
use futures_lite::future::{block_on, zip};

use crate::memory::MemoryDisk;
use crate::model::{SMALL, USUAL, append_each, note, open, payload, read, record, text};

/// Without the segments that are made ahead of need.
fn size_of(disk: &MemoryDisk) -> usize {
    let files = disk.contents().files.clone().into_iter();
    files.filter(|(name, _)| !name.starts_with("spare-")).map(|(_, file)| file.bytes.len()).sum()
}

fn large(key: u64) -> Entry {
    Entry::Record { key, bytes: vec![key as u8; 300 << 10].into() }
}

#[test]
fn an_empty_folder_is_an_empty_log_and_a_note_needs_no_record() {
    let disk = MemoryDisk::default();
    let (log, recovered) = open(&disk, USUAL);
    assert_eq!((recovered, read(&log, 0, 9)), (Recovered::default(), Records::default()));
    append_each(&log, [note("old"), note("new")]);
    assert_eq!(
        open(&disk, USUAL).1,
        Recovered { note: Some("new".into()), ..Recovered::default() }
    );
}

#[test]
fn a_group_costs_one_write_and_one_sync_and_a_run_one_read() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, USUAL);
    append_each(&log, [record(1)]);
    let before = log.counters();
    block_on(log.append(&[record(2), note("n"), record(3), record(4)])).unwrap();
    let after = log.counters();
    assert_eq!((after.writes - before.writes, after.syncs - before.syncs), (1, 1));
    assert_eq!(after.written_bytes - before.written_bytes, 2 * 4096, "and a block of zeros ahead");
    assert_eq!(read(&log, 4, 1).records, [4, 3, 2, 1].map(payload));
    assert_eq!(disk.contents().reads, 1);
}

#[test]
fn a_read_keeps_to_its_budget_but_gives_at_least_one_record() {
    let (log, _) = open(&MemoryDisk::default(), USUAL);
    append_each(&log, (1..=5).map(record));
    let count = |budget_bytes| block_on(log.read(Span { first: 1, last: 5, budget_bytes })).records;
    let one = payload(1).len();
    assert_eq!([0, 3 * one - 1, 3 * one].map(|budget| count(budget).len()), [1, 2, 3]);
}

#[test]
fn the_lowest_and_the_highest_key_work_like_any_other() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, SMALL);
    append_each(&log, [0, u64::MAX - 1, u64::MAX, u64::MAX].map(record));
    block_on(log.mend(u64::MAX, &["mended".into()])).unwrap();
    assert!(block_on(log.mend(u64::MAX, &[payload(0), payload(1)])).is_err());
    let (log, recovered) = open(&disk, SMALL);
    assert_eq!(recovered.keys, Some(0..=u64::MAX));
    assert_eq!(read(&log, 0, u64::MAX).records, [payload(0)]);
    assert_eq!(read(&log, u64::MAX, 0).records, ["mended"]);
}

#[test]
fn records_of_one_key_stay_together_however_many_they_are() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, SMALL);
    append_each(&log, (0..40).map(|n| Entry::Record { key: 9, bytes: payload(n) }));
    assert_eq!(disk.names().len(), 1);
    assert_eq!(open(&disk, SMALL).1.last_records, Vec::from_iter((0..40).map(payload)));
}

#[test]
fn a_log_that_gets_only_notes_stays_small_and_keeps_its_last_records() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, SMALL);
    append_each(&log, [text(5, "first")]);
    append_each(&log, (0..300).map(|n| Entry::Note(payload(n))));
    append_each(&log, [text(5, "second"), note("last")]);
    block_on(crate::model::do_chores(&log)).unwrap();
    assert!(size_of(&disk) < 128 << 10, "{:?}", disk.names());
    block_on(log.prune(u64::MAX)).unwrap();
    block_on(crate::model::do_chores(&log)).unwrap();
    let (_, recovered) = open(&disk, SMALL);
    assert_eq!(recovered.last_records, ["first", "second"]);
    assert_eq!(recovered.note.unwrap(), "last");
}

#[test]
fn an_append_after_a_mend_replaces_it_and_withdraws_the_rest() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, USUAL);
    append_each(&log, (1..=5).map(record));
    block_on(log.mend(2, &["m2".into(), "m3".into(), "m4".into()])).unwrap();
    assert_eq!(read(&log, 5, 5).records, [payload(5)]);
    append_each(&log, [text(3, "a3")]);
    for log in [log, open(&disk, USUAL).0] {
        let records = [1, 2, 3, 4].map(|key| read(&log, key, key).records.concat());
        assert_eq!(records, [&payload(1)[..], b"m2", b"a3", b""]);
    }
}

#[test]
fn a_prune_frees_old_segments_and_mends_and_keeps_the_note() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, SMALL);
    append_each(&log, [note("kept"), record(1)]);
    block_on(log.mend(1, &[payload(1)])).unwrap();
    append_each(&log, (2..=100).map(record));
    block_on(log.prune(90)).unwrap();
    block_on(log.close()).unwrap();
    let (log, recovered) = open(&disk, SMALL);
    assert!((87..=90).contains(recovered.keys.unwrap().start()));
    assert_eq!((recovered.note.unwrap(), read(&log, 1, 1)), ("kept".into(), Records::default()));
    assert!(disk.names().len() <= 4, "{:?}", disk.names());
}

#[test]
fn segments_start_small_grow_to_their_limit_and_give_back_unused_space() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, Options { segment_bytes: 4 << 20, ..USUAL });
    append_each(&log, [large(1)]);
    assert_eq!(size_of(&disk) >> 20, 1);
    append_each(&log, (2..=37).map(large));
    block_on(log.close()).unwrap();
    let records = |file: &crate::memory::File| file.bytes.len() / (300 << 10);
    assert_eq!(Vec::from_iter(disk.contents().files.values().map(records)), [3, 6, 13, 13, 2]);
}

#[test]
fn opening_reads_only_the_last_segment_and_a_cold_one_is_indexed_by_its_heads() {
    let (disk, options) = (MemoryDisk::default(), Options { segment_bytes: 4 << 20, ..USUAL });
    let (log, _) = open(&disk, options);
    append_each(&log, (1..=37).map(large));
    block_on(log.close()).unwrap();
    let (log, _) = open(&disk, options);
    assert!(std::mem::take(&mut disk.contents().read_bytes) < 1 << 20);
    assert_eq!(read(&log, 20, 20).records, [vec![20; 300 << 10]]);
    assert!(disk.contents().read_bytes < 1 << 20);
}

#[test]
fn reads_that_overlap_appends_and_prunes_see_the_record_or_nothing() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, SMALL);
    append_each(&log, (1..=100).map(record));
    let append = async {
        for key in 101..=200 {
            log.append(&[record(key)]).await.unwrap();
        }
    };
    let prune = async {
        for below in 1..=100 {
            log.prune(below).await.unwrap();
        }
    };
    let read = async {
        for key in (1..=100).cycle().step_by(7).take(1000) {
            let run = log.read(Span { first: key, last: key, budget_bytes: 0 }).await;
            assert_eq!(run.damage, None);
            assert!(run.records == [payload(key)] || (run.records.is_empty() && key < 100));
        }
    };
    block_on(zip(zip(append, prune), read));
    assert_eq!(open(&disk, SMALL).1.last_records, [payload(200)]);
}

#[test]
fn files_of_another_network_version_or_name_are_refused_and_left_alone() {
    let disk = MemoryDisk::default();
    append_each(&open(&disk, SMALL).0, [record(1)]);
    let name = disk.names().remove(0);
    let refusal = |disk: &MemoryDisk, options| {
        let before = disk.contents().files.clone();
        let error = block_on(Log::open(disk.clone(), options)).unwrap_err();
        assert!(disk.contents().files == before);
        error
    };
    let error = refusal(&disk, Options { network: NetworkId([8; 32]), ..SMALL }).to_string();
    assert!(error.starts_with(&format!("{name} holds data of network 0707")), "{error}");

    for new_name in [name.replace("-1-", "-2-"), "copy.log".to_owned()] {
        let renamed = disk.copy();
        let file = renamed.contents().files.remove(&name).unwrap();
        renamed.contents().files.insert(new_name, file);
        assert!(matches!(refusal(&renamed, SMALL), LogError::Misnamed { .. }));
    }

    disk.edit(&name, |bytes| {
        bytes[8] = 2;
        let checksum = crc32fast::hash(&bytes[..48]);
        bytes[48..52].copy_from_slice(&checksum.to_le_bytes());
    });
    assert!(matches!(refusal(&disk, SMALL), LogError::OtherVersion { found: 2, .. }));
}

#[test]
fn the_stored_bytes_of_version_1_never_change() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, SMALL);
    block_on(log.append(&[record(1), note("n"), Entry::Record { key: 1, bytes: Bytes::new() }]))
        .unwrap();
    block_on(log.close()).unwrap();
    let name = disk.names().remove(0);
    let checksum = disk.edit(&name, |bytes| crc32fast::hash(bytes));
    assert_eq!((name.as_str(), checksum), ("00000001-1-2e2ac13e.log", 1_381_136_111));
}
