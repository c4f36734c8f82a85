//! The log on io_uring.

use std::cell::Cell;
use std::path::Path;
use std::rc::Rc;
use std::time::Instant;

use arma_storage::{Entry, Hold, Log, Options, PlainDisk, Ring, Span, UringDisk};
use bytes::Bytes;
use futures_lite::future::{block_on, zip};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::model::{Model, NETWORK, PACKING, SMALL, USUAL, do_chores, payload, record};

fn new_ring() -> Rc<Ring> {
    Ring::new("files").unwrap()
}

async fn open(
    ring: &Rc<Ring>,
    folder: &Path,
    options: Options,
) -> (Log<UringDisk>, arma_storage::Recovered) {
    Log::open(UringDisk::open(ring.clone(), folder).await.unwrap(), options).await.unwrap()
}

fn does_random_work_in(parent: &Path) {
    let root = tempfile::tempdir_in(parent).unwrap();
    let folder = root.path().join("data/batcher-0/shard-0");
    let (mut rng, mut model) = (SmallRng::seed_from_u64(5), Model::default());
    let ring = new_ring();
    ring.block_on(async {
        for closes in [false, true, false, true] {
            let (log, recovered) = open(&ring, &folder, PACKING).await;
            assert!(model.explains(&recovered));
            for _ in 0..15 {
                let step = model.random_step(&mut rng);
                let (stepped, done) = zip(step.run(&log), do_chores(&log)).await;
                stepped.and(done).unwrap();
                model.apply(&step);
            }
            assert!(model.agrees_with(&log).await);
            if closes {
                log.close().await.unwrap();
            }
        }
    });
    block_on(async {
        let (log, recovered) = Log::open_read_only(PlainDisk::new(&folder), NETWORK).await.unwrap();
        assert!(model.explains(&recovered) && model.agrees_with(&log).await);
        let checked = log.check().await.unwrap();
        assert_eq!((checked.faults, checked.remarks), (vec![], vec![]));
    });
}

#[test]
fn the_real_disk_agrees_with_the_model() {
    does_random_work_in(&std::env::temp_dir());
}

#[test]
fn tmpfs_agrees_with_the_model() {
    does_random_work_in(Path::new("/dev/shm"));
}

#[test]
fn large_records_are_read_while_others_are_written() {
    let folder = tempfile::tempdir().unwrap();
    let bytes_of = |key: u64| Bytes::from(vec![key as u8; (2 << 20) + 123]);
    let ring = new_ring();
    ring.block_on(async {
        let (log, _) = open(&ring, folder.path(), USUAL).await;
        for key in 1..=8 {
            let entries = [Entry::Record { key, bytes: bytes_of(key) }];
            let earlier = Span { first: key - 1, last: 0, budget_bytes: 0 };
            let (appended, run) = zip(log.append(&entries), log.read(earlier)).await;
            appended.unwrap();
            assert!(key == 1 || run.records == [bytes_of(key - 1)]);
        }
    });
}

#[test]
fn a_torn_tail_is_cut_inside_a_block_of_a_real_file() {
    let folder = tempfile::tempdir().unwrap();
    let ring = new_ring();
    ring.block_on(async {
        let (log, _) = open(&ring, folder.path(), SMALL).await;
        log.append(&[record(1), record(2), record(3)]).await.unwrap();
        let place = log.place_of(2).await.unwrap();
        let mut bytes = std::fs::read(&place.file).unwrap();
        bytes[place.offset as usize + 40] ^= 1;
        std::fs::write(&place.file, bytes).unwrap();
        drop(log);

        let (log, recovered) = open(&ring, folder.path(), SMALL).await;
        assert_eq!(recovered.keys, Some(1..=1));
        log.append(&[record(2)]).await.unwrap();
        drop(log);
        let (log, recovered) = open(&ring, folder.path(), SMALL).await;
        assert_eq!((recovered.last_records, recovered.damage), (vec![payload(2)], vec![]));
        assert_eq!(log.check().await.unwrap().faults, []);
    });
}

#[test]
fn a_folder_that_cannot_be_made_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let folder = file.path().join("log");
    let ring = new_ring();
    let error = ring.block_on(UringDisk::open(ring.clone(), &folder)).unwrap_err().to_string();
    assert!(
        error.starts_with(&format!("cannot create {}: Not a dir", folder.display())),
        "{error}"
    );
}

#[test]
fn a_log_opens_only_once_its_last_writer_has_let_go() {
    let folder = tempfile::tempdir().unwrap();
    let ring = new_ring();
    ring.block_on(async {
        let (log, _) = open(&ring, folder.path(), SMALL).await;
        log.append(&[record(1)]).await.unwrap();
        let write_late = async move {
            for key in 2..=20 {
                log.append(&[record(key)]).await.unwrap();
            }
        };
        let reopen = open(&ring, folder.path(), SMALL);
        let ((_, recovered), ()) = zip(reopen, write_late).await;
        assert_eq!(recovered.keys, Some(1..=20));
    });
}

#[test]
fn the_file_that_is_written_is_open_for_synced_writes() {
    let root = tempfile::tempdir().unwrap();
    let folder = root.path().canonicalize().unwrap();
    let ring = new_ring();
    ring.block_on(async {
        let (log, _) = open(&ring, &folder, USUAL).await;
        log.append(&[Entry::Note(Bytes::from_static(b"note"))]).await.unwrap();
        let is_ours = |fd: &std::fs::DirEntry| {
            fd.path().read_link().is_ok_and(|file| file.parent() == Some(&folder))
        };
        let flags_of = |fd: std::fs::DirEntry| {
            let info = std::fs::read_to_string(Path::new("/proc/self/fdinfo").join(fd.file_name()));
            let flags =
                info.unwrap().lines().find_map(|l| l.strip_prefix("flags:").map(String::from));
            i32::from_str_radix(flags.unwrap().trim(), 8).unwrap() & libc::O_DSYNC
        };
        let open = std::fs::read_dir("/proc/self/fd").unwrap().flatten().filter(is_ours);
        assert_eq!(Vec::from_iter(open.map(flags_of)), [libc::O_DSYNC]);
    });
}

#[test]
fn a_copy_of_a_log_that_is_being_written_is_whole() {
    let (root, ring) = (tempfile::tempdir().unwrap(), new_ring());
    let folder = root.path().join("log");
    let (log, _) =
        ring.block_on(open(&ring, &folder, Options { segment_bytes: 256 << 10, ..PACKING }));
    ring.block_on(log.append(&[record(1)])).unwrap();
    std::thread::scope(|scope| {
        let copier = scope.spawn(|| {
            for number in 0..20 {
                let copy = root.path().join(number.to_string());
                Hold::take(&folder).unwrap().begin_copy(&copy).unwrap().finish().unwrap();
                let (log, found) =
                    block_on(Log::open_read_only(PlainDisk::new(&copy), NETWORK)).unwrap();
                assert_eq!(block_on(log.check()).unwrap().faults, []);
                for key in found.keys.unwrap() {
                    let run = block_on(log.read(Span { first: key, last: key, budget_bytes: 0 }));
                    assert_eq!(run.records, [payload(key)]);
                }
            }
        });
        for key in (2..3000).take_while(|_| !copier.is_finished()) {
            let (appended, done) = ring.block_on(zip(log.append(&[record(key)]), do_chores(&log)));
            appended.and(done).unwrap();
        }
    });
}

#[test]
fn a_segment_that_has_a_hard_link_is_never_written_over() {
    let (root, ring) = (tempfile::tempdir().unwrap(), new_ring());
    ring.block_on(async {
        let (log, _) = open(&ring, &root.path().join("log"), PACKING).await;
        for key in 1..=5 {
            log.append(&[record(key)]).await.unwrap();
        }
        let link = root.path().join("link");
        std::fs::hard_link(log.place_of(1).await.unwrap().file, &link).unwrap();
        let before = std::fs::read(&link).unwrap();
        for key in 6..=30 {
            do_chores(&log).await.unwrap();
            log.append(&[record(key)]).await.unwrap();
        }
        assert!(std::fs::read(&link).unwrap() == before);
    });
}

/// Run it alone, in a release build: see `docs/testing.md`.
#[test]
#[ignore = "a benchmark"]
fn measure_appends_beside_a_prune_of_a_thousand_segments() {
    let (folder, ring) = (tempfile::tempdir().unwrap(), new_ring());
    let files = || std::fs::read_dir(folder.path()).unwrap().count();
    ring.block_on(async {
        let (log, _) =
            open(&ring, folder.path(), Options { segment_bytes: 4 << 20, ..USUAL }).await;
        let (bytes, last_key) = (Bytes::from(vec![7; 1 << 20]), Cell::new(0));
        let append = async || {
            last_key.update(|key| key + 1);
            let began = Instant::now();
            log.append(&[Entry::Record { key: last_key.get(), bytes: bytes.clone() }])
                .await
                .unwrap();
            began.elapsed()
        };
        let mut usual = Vec::new();
        while files() < 1010 {
            usual.push(zip(append(), do_chores(&log)).await.0);
        }
        let newest_doomed = log.place_of(last_key.get() - 10).await.unwrap().file;
        let (began, is_pruned) = (Instant::now(), Cell::new(false));
        log.prune(last_key.get()).await.unwrap();
        let mut beside = vec![began.elapsed() + append().await];
        let prune = async {
            while Path::new(&newest_doomed).exists() {
                assert!(log.do_chore().await.unwrap());
            }
            is_pruned.set(true);
        };
        zip(prune, async {
            while !is_pruned.get() {
                beside.push(append().await);
            }
        })
        .await;
        for (name, mut times) in [("usual", usual), ("beside the prune", beside)] {
            times.sort_unstable();
            let (count, median, most) =
                (times.len(), times[times.len() / 2], times[times.len() - 1]);
            println!("{name}: {count} appends, median {median:.1?}, longest {most:.1?}");
        }
        assert_eq!(log.check().await.unwrap().faults, []);
    });
}
