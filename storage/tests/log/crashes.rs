//! Power cuts and kills at every operation of random work.

use arma_storage::Log;
use futures_lite::future::{block_on, try_zip};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::memory::MemoryDisk;
use crate::model::{
    Model, NETWORK, PACKING, SMALL, Step, append_each, do_chores, note, open, read, record, text,
};

/// Does a few steps and closes the log, unless the disk fails first. Returns the states that the
/// log may then be in, and whether it got to the end.
async fn work(disk: &MemoryDisk, mut model: Model, seed: u64, steps: usize) -> (Vec<Model>, bool) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let options = if rng.random() { PACKING } else { SMALL };
    let Ok((log, _)) = Log::open(disk.clone(), options).await else { return (vec![model], false) };
    for _ in 0..steps {
        let step = model.random_step(&mut rng);
        if try_zip(step.run(&log), do_chores(&log)).await.is_err() {
            return (model.outcomes(&step), false);
        }
        model.apply(&step);
    }
    assert!(model.agrees_with(&log).await, "seed {seed}");
    (vec![model], log.close().await.is_ok())
}

/// Opens the log, through further crashes, and returns the one of `possible` that it is in.
async fn recover(disk: &MemoryDisk, possible: Vec<Model>, rng: &mut SmallRng, case: &str) -> Model {
    let (unrepaired, _) = Log::open_read_only(disk.clone(), NETWORK).await.unwrap();
    assert_eq!(unrepaired.check().await.unwrap().faults, [], "{case}");
    disk.contents().changes_left = Some(rng.random_range(0..4));
    if Log::open(disk.clone(), SMALL).await.is_err() {
        disk.cut_power(rng);
    }
    disk.contents().changes_left = None;
    let (log, recovered) = Log::open(disk.clone(), SMALL).await.unwrap();
    assert!(recovered.damage.is_empty() && !recovered.end_in_doubt, "{case}: {recovered:?}");
    let mut found = None;
    for model in possible.into_iter().rev().filter(|model| model.explains(&recovered)) {
        if found.is_none() && model.agrees_with(&log).await {
            found = Some(model);
        }
    }
    assert!(found.is_some(), "{case}: {:?} in {:?}", recovered.keys, disk.names());

    // What an open reports is durable.
    disk.cut_power(rng);
    assert_eq!(Log::open(disk.clone(), SMALL).await.unwrap().1, recovered, "{case}");
    found.unwrap()
}

#[test]
fn a_crash_at_any_operation_keeps_all_that_was_synced_and_invents_nothing() {
    for seed in 0..24 {
        for changes in 0.. {
            let case = format!("seed {seed}, after {changes} changes");
            let (disk, mut rng) = (MemoryDisk::default(), SmallRng::seed_from_u64(changes as u64));
            disk.contents().changes_left = Some(changes);
            let (possible, finished) = block_on(work(&disk, Model::default(), seed, 20));
            // Otherwise only the process was killed.
            if rng.random_bool(0.8) {
                disk.cut_power(&mut rng);
            }
            let model = block_on(recover(&disk, possible, &mut rng, &case));

            let (possible, _) = block_on(work(&disk, model, changes as u64, 3));
            block_on(recover(&disk, possible, &mut rng, &case));
            if finished {
                assert!(changes > 40);
                break;
            }
        }
    }
}

#[test]
fn a_log_outlives_hundreds_of_power_cuts_in_a_row() {
    for seed in 0..4 {
        let (disk, mut rng) = (MemoryDisk::default(), SmallRng::seed_from_u64(seed));
        let mut model = Model::default();
        for life in 0..200 {
            disk.contents().changes_left = Some(rng.random_range(0..20));
            let (possible, _) = block_on(work(&disk, model, rng.random(), 4));
            disk.cut_power(&mut rng);
            model = block_on(recover(&disk, possible, &mut rng, &format!("{seed}, life {life}")));
        }
        assert!(model.records.len() > 20);
    }
}

#[test]
fn a_torn_group_keeps_its_whole_prefix_and_the_rest_never_comes_back() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, SMALL);
    append_each(&log, [record(1)]);
    block_on(log.append(&[record(2), text(3, "torn"), text(4, "stranded"), note("stranded")]))
        .unwrap();
    disk.flip_near(b"torn", 0);

    let (log, recovered) = open(&disk, SMALL);
    assert_eq!((recovered.keys, recovered.note, recovered.damage), (Some(1..=2), None, vec![]));
    append_each(&log, [text(3, "torn")]);
    let (log, recovered) = open(&disk, SMALL);
    assert_eq!((recovered.keys, recovered.note), (Some(1..=3), None));
    assert_eq!(read(&log, 1, 9).records.len(), 3);
}

#[test]
fn a_full_disk_names_the_file_and_stops_all_further_writes() {
    let disk = MemoryDisk::default();
    let (log, _) = open(&disk, SMALL);
    append_each(&log, [record(1)]);
    disk.contents().changes_left = Some(0);
    let message = block_on(log.append(&[record(2)])).unwrap_err().to_string();
    assert!(message.contains(&disk.names()[0]) && message.contains("disk is full"), "{message}");

    disk.contents().changes_left = None;
    for step in [Step::Append(vec![record(2)]), Step::Mend(1, vec!["".into()]), Step::Prune(1)] {
        assert!(block_on(step.run(&log)).unwrap_err().to_string().contains("earlier write"));
    }
    assert_eq!(read(&log, 1, 2).records.len(), 1);
}
