//! Bytes that change after they were synced.

use arma_storage::{Checked, Entry, Log, Span};
use bytes::Bytes;
use futures_lite::future::block_on;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::memory::MemoryDisk;
use crate::model::{
    Model, NETWORK, SMALL, Step, USUAL, append_each, note, open, payload, read, record, text,
};

/// From a payload back into its head.
const HEAD: isize = -20;

fn check(disk: &MemoryDisk) -> Checked {
    let (log, _) = block_on(Log::open_read_only(disk.clone(), NETWORK)).unwrap();
    block_on(log.check()).unwrap()
}

fn closed_log(steps: impl IntoIterator<Item = Step>) -> (MemoryDisk, Model) {
    let (disk, mut model) = (MemoryDisk::default(), Model::default());
    let (log, _) = open(&disk, SMALL);
    for step in steps {
        block_on(step.run(&log)).unwrap();
        model.apply(&step);
    }
    block_on(log.close()).unwrap();
    let Checked { faults, remarks, .. } = check(&disk);
    assert_eq!((faults, remarks), (vec![], vec![]));
    (disk, model)
}

/// A check names the file, a start admits any doubt, and no read gives a wrong or no answer.
/// Returns how many keys cannot be read.
fn assert_noticed(disk: &MemoryDisk, model: &Model, name: &str, offset: usize) -> usize {
    let case = format!("byte {offset} of {name}");
    let (log, recovered) = block_on(Log::open_read_only(disk.clone(), NETWORK)).unwrap();
    let Checked { faults, remarks, .. } = block_on(log.check()).unwrap();
    assert!(faults.iter().all(|fault| fault.file == name), "{case}");
    let is_mended = |remark: &String| remark.starts_with(name) && remark.contains("a mend has");
    let is_placed = faults.first().is_some_and(|fault| fault.offset <= offset as u64);
    assert!(is_placed || remarks.iter().any(is_mended), "{case}: {faults:?}");
    assert!(recovered.end_in_doubt || model.explains(&recovered), "{case}");
    let is_lost = |(key, record): &(&u64, &Bytes)| {
        let run = block_on(log.read(Span { first: **key, last: **key, budget_bytes: 0 }));
        assert!(run.damage.is_some() || run.records == [(*record).clone()], "{case}, key {key}");
        run.damage.is_some()
    };
    model.records.iter().filter(is_lost).count()
}

#[test]
fn any_changed_byte_of_a_closed_log_is_found_and_spoils_little_else() {
    let (disk, model) = closed_log([
        Step::Append(vec![
            record(1),
            note("first"),
            record(2),
            text(3, "withdrawn"),
            text(4, "withdrawn"),
        ]),
        Step::Append(vec![record(3), note("second"), record(4)]),
        Step::Mend(2, vec!["mended".into()]),
        Step::Append(vec![record(7), text(8, "first of two"), record(8)]),
    ]);
    assert_eq!(disk.names().len(), 3);
    change_every_byte(&disk, &model);
    let (disk, model) = closed_log([Step::Append(vec![note("only a note")])]);
    change_every_byte(&disk, &model);
}

fn change_every_byte(disk: &MemoryDisk, model: &Model) {
    for name in disk.names() {
        for offset in 0..disk.edit(&name, |bytes| bytes.len()) {
            let old = disk.edit(&name, |bytes| bytes[offset]);
            let flipped = old ^ (1 << (offset % 8));
            for new in [flipped].into_iter().chain((old != 0).then_some(0)) {
                disk.edit(&name, |bytes| bytes[offset] = new);
                assert!(assert_noticed(disk, model, &name, offset) <= 2, "{name} {offset}");
            }
            disk.edit(&name, |bytes| bytes[offset] = old);
        }
    }
}

#[test]
fn a_wiped_or_garbled_stretch_never_yields_a_wrong_record() {
    for seed in 0..150 {
        let (mut rng, mut model) = (SmallRng::seed_from_u64(seed), Model::default());
        let steps = (0..16).map(|_| {
            let step = model.random_step(&mut rng);
            model.apply(&step);
            step
        });
        let (disk, model) = closed_log(steps.filter(|step| !matches!(step, Step::Prune(_))));
        let names = disk.names();
        for _ in 0..20 {
            let (copy, name) = (disk.copy(), &names[rng.random_range(0..names.len())]);
            // The seal stays: with it, the end of the log would be gone.
            let changed_from = copy.edit(name, |bytes| {
                let sealed = bytes.len() - 4096;
                let start = rng.random_range(0..sealed);
                let stretch = &mut bytes[start..sealed.min(start + rng.random_range(1..6000))];
                let before = stretch.to_vec();
                if rng.random() {
                    stretch.fill(0)
                } else {
                    rng.fill(stretch)
                }
                (start..).zip(before).find(|(at, old)| bytes[*at] != *old).map(|(at, _)| at)
            });
            if let Some(start) = changed_from {
                assert_noticed(&copy, &model, name, start.next_multiple_of(4096));
            }
        }
    }
}

#[test]
fn damage_before_the_tail_is_reported_and_never_cut() {
    for distance in [0, HEAD] {
        let disk = MemoryDisk::default();
        append_each(&open(&disk, USUAL).0, (1..=4).map(record));
        disk.flip_near(&payload(2), distance);
        let (log, recovered) = open(&disk, USUAL);
        assert_eq!((recovered.keys, recovered.end_in_doubt), (Some(1..=4), false));
        let [damage] = &recovered.damage[..] else { unreachable!("{:?}", recovered.damage) };
        assert_eq!((&damage.file, damage.offset), (&disk.names()[0], 4096));
        let run = read(&log, 1, 4);
        assert_eq!((run.records, run.damage.unwrap().offset), (vec![payload(1)], 4096));
        assert_eq!(read(&log, 3, 4).records, [3, 4].map(payload));
    }
}

#[test]
fn the_end_is_in_doubt_only_if_damage_may_hide_the_note_or_a_last_record() {
    let entries = [
        note("old note"),
        text(1, "old key"),
        text(2, "first vote"),
        note("new note"),
        text(2, "last vote"),
    ];
    let doubts =
        [("old", false), ("old key", false), ("first", true), ("new", true), ("last", true)];
    for ((needle, doubt), distance) in doubts.into_iter().flat_map(|d| [(d, 0), (d, HEAD)]) {
        let (disk, _) = closed_log([Step::Append(entries.to_vec())]);
        disk.flip_near(if needle == "old" { b"old note" } else { needle.as_bytes() }, distance);
        let (_, recovered) = open(&disk, SMALL);
        assert_eq!((recovered.end_in_doubt, recovered.damage.len()), (doubt, 1), "{needle}");
        assert_eq!(recovered.keys, Some(1..=2));
    }
}

#[test]
fn a_damaged_carried_note_is_taken_from_the_segment_before() {
    let (disk, _) = closed_log([Step::Append(vec![record(1), note("carried"), record(9)])]);
    disk.flip_near(b"carried", 0);
    let (_, recovered) = open(&disk, SMALL);
    assert_eq!((recovered.note.unwrap(), recovered.end_in_doubt), ("carried".into(), false));
    assert_eq!(recovered.damage.len(), 1);
}

#[test]
fn damage_just_before_a_torn_group_stays_damage_at_every_start() {
    let disk = MemoryDisk::default();
    append_each(&open(&disk, USUAL).0, (1..=3).map(record));
    disk.flip_near(&payload(2), 0);
    disk.flip_near(&payload(3), 0);
    for _ in 0..2 {
        let (_, recovered) = open(&disk, USUAL);
        assert!(recovered.end_in_doubt && recovered.damage[0].offset == 4096);
    }
}

#[test]
fn a_mend_turns_a_fault_into_a_remark() {
    let (disk, _) = closed_log((1..=12).map(|key| Step::Append(vec![record(key)])));
    disk.flip_near(&payload(2), HEAD);
    disk.flip_near(&payload(12), 0);
    let (shortened, _) = disk.find(&payload(7));
    disk.edit(&shortened, |bytes| bytes.truncate(2 * 4096));
    assert_eq!(check(&disk).faults.len(), 3);

    let (log, _) = open(&disk, SMALL);
    let damaged = Vec::from_iter((1..=12).filter(|key| read(&log, *key, *key).damage.is_some()));
    assert_eq!(damaged, [2, 7, 8, 12]);
    damaged.into_iter().for_each(|key| block_on(log.mend(key, &[payload(key)])).unwrap());
    block_on(log.close()).unwrap();
    let Checked { faults, remarks, .. } = check(&disk);
    assert_eq!((faults, remarks.len()), (vec![], 3));
    let (_, recovered) = open(&disk, SMALL);
    assert!(recovered.damage.is_empty() && !recovered.end_in_doubt);
    assert_eq!(recovered.last_records, [payload(12)]);
}

#[test]
fn a_payload_that_holds_records_is_not_taken_for_them() {
    // Right in all but the salt, down to the offset.
    let other = MemoryDisk::default();
    let (log, _) = open(&other, arma_storage::Options { seed: 99, ..USUAL });
    append_each(&log, [record(1), record(2), text(1, "forged")]);
    let forgery = other.edit(&other.names()[0], |bytes| bytes[4096 + 36..3 * 4096].to_vec());

    let disk = MemoryDisk::default();
    let carrier = Entry::Record { key: 2, bytes: forgery.into() };
    append_each(&open(&disk, USUAL).0, [record(1), carrier, record(3)]);
    disk.flip_near(&payload(2), HEAD);
    assert_eq!(read(&open(&disk, USUAL).0, 1, 1).records, [payload(1)]);
}
