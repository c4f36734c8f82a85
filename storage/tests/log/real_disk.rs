//! The log on io_uring.

use std::path::Path;

use arma_storage::{Entry, Log, Options, PlainDisk, Span, UringDisk};
use bytes::Bytes;
use futures_lite::future::{block_on, zip};
use glommio::LocalExecutor;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::model::{Model, NETWORK, SMALL, USUAL, payload, record};

async fn open(folder: &Path, options: Options) -> (Log<UringDisk>, arma_storage::Recovered) {
    Log::open(UringDisk::open(folder).await.unwrap(), options).await.unwrap()
}

fn does_random_work_in(parent: &Path) {
    let root = tempfile::tempdir_in(parent).unwrap();
    let folder = root.path().join("data/batcher-0/shard-0");
    let (mut rng, mut model) = (SmallRng::seed_from_u64(5), Model::default());
    LocalExecutor::default().run(async {
        for closes in [false, true, false, true] {
            let (log, recovered) = open(&folder, SMALL).await;
            assert!(model.explains(&recovered));
            for _ in 0..15 {
                let step = model.random_step(&mut rng);
                step.run(&log).await.unwrap();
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
fn large_records_go_through_a_ring_that_lets_the_core_sleep() {
    let folder = tempfile::tempdir().unwrap();
    let bytes_of = |key: u64| Bytes::from(vec![key as u8; (2 << 20) + 123]);
    LocalExecutor::default().run(async {
        let (log, _) = open(folder.path(), USUAL).await;
        for key in 1..=8 {
            let entries = [Entry::Record { key, bytes: bytes_of(key) }];
            let earlier = Span { first: key - 1, last: 0, budget_bytes: 0 };
            let (appended, run) = zip(log.append(&entries), log.read(earlier)).await;
            appended.unwrap();
            assert!(key == 1 || run.records == [bytes_of(key - 1)]);
        }
        let rings = glommio::executor().io_stats();
        assert_eq!(rings.poll_ring.file_writes(), (0, 0));
        let counters = log.counters();
        assert_eq!(rings.all_rings().file_writes(), (counters.writes, counters.written_bytes));
    });
}

#[test]
fn a_torn_tail_is_cut_inside_a_block_of_a_real_file() {
    let folder = tempfile::tempdir().unwrap();
    LocalExecutor::default().run(async {
        let (log, _) = open(folder.path(), SMALL).await;
        log.append(&[record(1), record(2), record(3)]).await.unwrap();
        let place = log.place_of(2).await.unwrap();
        let mut bytes = std::fs::read(&place.file).unwrap();
        bytes[place.offset as usize + 40] ^= 1;
        std::fs::write(&place.file, bytes).unwrap();
        drop(log);

        let (log, recovered) = open(folder.path(), SMALL).await;
        assert_eq!(recovered.keys, Some(1..=1));
        log.append(&[record(2)]).await.unwrap();
        drop(log);
        let (log, recovered) = open(folder.path(), SMALL).await;
        assert_eq!((recovered.last_records, recovered.damage), (vec![payload(2)], vec![]));
        assert_eq!(log.check().await.unwrap().faults, []);
    });
}

#[test]
fn a_folder_that_cannot_be_made_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let folder = file.path().join("log");
    let error = LocalExecutor::default().run(UringDisk::open(&folder)).unwrap_err().to_string();
    assert!(
        error.starts_with(&format!("cannot create {}: Not a dir", folder.display())),
        "{error}"
    );
}

#[test]
fn a_log_opens_only_once_its_last_writer_has_let_go() {
    let folder = tempfile::tempdir().unwrap();
    LocalExecutor::default().run(async {
        let (log, _) = open(folder.path(), SMALL).await;
        log.append(&[record(1)]).await.unwrap();
        let write_late = async move {
            glommio::timer::sleep(std::time::Duration::from_millis(50)).await;
            log.append(&[record(2)]).await.unwrap();
        };
        let reopen = open(folder.path(), SMALL);
        let ((_, recovered), ()) = futures_lite::future::zip(reopen, write_late).await;
        assert_eq!(recovered.keys, Some(1..=2));
    });
}

#[test]
fn the_file_that_is_written_is_open_for_synced_writes() {
    let root = tempfile::tempdir().unwrap();
    let folder = root.path().canonicalize().unwrap();
    LocalExecutor::default().run(async {
        let (log, _) = open(&folder, USUAL).await;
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
