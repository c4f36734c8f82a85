//! The stored archive of format version 1, as it is and after a store has meddled with it.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use arma_archive::{Archive, Store};
use arma_client::{Block, Client, Replica, ReplicaOptions, Service};

use super::url;
use crate::cluster::Cluster;

/// Six lines, `1` to `6`, each in a block of its own, with a change of config after the third.
fn fixture() -> (Cluster, Vec<PathBuf>) {
    let cluster = Cluster::empty();
    let stored = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/archive-v1");
    for file in cluster.files(stored.to_str().unwrap()) {
        let copy = cluster.path("").join(file.strip_prefix(&stored).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
    let objects = cluster.files("cold/blocks");
    (cluster, objects)
}

fn name(object: &std::path::Path) -> &str {
    object.file_name().unwrap().to_str().unwrap()
}

/// Checks that both commands name the fault, and that the read prints these lines first.
#[track_caller]
fn fails_saying(cluster: &Cluster, phrases: &[&str], lines: &str) {
    let archive = format!("--archive {}", url(cluster));
    cluster.arma(&format!("verify client {archive}")).fails_saying(phrases);
    assert_eq!(
        cluster.arma(&format!("read client {archive}")).fails_saying(&phrases[..1]).stdout,
        lines
    );
}

#[derive(Clone)]
struct Lines(Vec<u8>);

impl Service for Lines {
    fn apply(&mut self, block: &Block) {
        block.transactions().for_each(|it| self.0.extend(it.payload()));
    }

    fn save(&self, to: &mut dyn std::io::Write) -> std::io::Result<()> {
        to.write_all(&self.0)
    }

    fn load(from: &mut dyn std::io::Read) -> std::io::Result<Self> {
        std::io::read_to_string(from).map(|text| Self(text.into()))
    }
}

#[test]
fn stored_archive_and_snapshot_open() {
    let (cluster, _) = fixture();
    assert_eq!(
        cluster.arma(&format!("read client --archive {}", url(&cluster))).succeeds(),
        "1\n2\n3\n4\n5\n6\n"
    );
    let client =
        Client::open(cluster.path("client")).unwrap().with_archive(&url(&cluster)).unwrap();
    let mut replica = Replica::open(
        &client,
        cluster.path("replica"),
        Lines(Vec::new()),
        ReplicaOptions::default(),
    )
    .unwrap();
    assert_eq!(replica.service().0, b"12");
    while replica.service().0.len() < 6 {
        replica.apply_next(std::time::Duration::MAX).unwrap();
    }
    assert_eq!(replica.service().0, b"123456");
}

#[test]
fn any_changed_byte_of_an_object_is_named() {
    let (cluster, objects) = fixture();
    let genesis =
        arma_wire::Network::from_toml(cluster.text("client/network.toml").as_bytes()).unwrap();
    let archive =
        Archive::open(Store::open(&url(&cluster).parse().unwrap()).unwrap(), Arc::new(genesis))
            .unwrap();
    let (last, bytes) = (objects.last().unwrap(), fs::read(objects.last().unwrap()).unwrap());
    let first = arma_wire::BlockNumber(name(last).trim_end_matches(".arma").parse().unwrap());
    for at in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[at] ^= 1 << (at % 8);
        fs::write(last, changed).unwrap();
        let mut blocks = arma_archive::Blocks::new(archive.clone(), first);
        let fault = std::iter::from_fn(|| blocks.read(|_| true).transpose()).find_map(Result::err);
        assert!(fault.is_some_and(|it| it.to_string().contains(name(last))), "byte {at}");
    }
    fails_saying(&cluster, &[name(last), "damaged or false"], "1\n2\n3\n4\n5\n");
}

#[test]
fn missing_swapped_and_shortened_objects_are_named() {
    let (cluster, objects) = fixture();
    let [first, second] = [0, 1].map(|at| fs::read(&objects[at]).unwrap());
    fs::remove_file(&objects[1]).unwrap();
    fails_saying(&cluster, &[name(&objects[1]), "the archive lacks"], "1\n");

    fs::write(&objects[1], &second[..second.len() - 1]).unwrap();
    fails_saying(&cluster, &[name(&objects[1]), "should have"], "1\n");

    fs::write(&objects[0], &second).unwrap();
    fs::write(&objects[1], &first).unwrap();
    fails_saying(&cluster, &[name(&objects[0]), name(&objects[1]), "belongs at"], "");

    fs::remove_file(&objects[0]).unwrap();
    fs::write(&objects[1], &second).unwrap();
    fails_saying(&cluster, &[name(&objects[0]), "the archive lacks"], "");
}

#[test]
fn missing_config_is_named_and_a_false_index_misleads_nobody() {
    let (cluster, _) = fixture();
    let read = format!("read client --archive {}", url(&cluster));
    let rows = cluster.arma(&format!("{read} --format json")).succeeds();
    let time = rows.lines().nth(1).unwrap().parse::<serde_json::Value>().unwrap()["time"].take();
    fs::remove_dir_all(cluster.path("cold/times")).unwrap();
    fs::create_dir_all(cluster.path("cold/times/2001-01/01T00/00")).unwrap();
    fs::write(cluster.path("cold/times/2001-01/01T00/00/00.000000000Z-6"), "").unwrap();
    let since = cluster.arma(&format!("{read} --since {}", time.as_str().unwrap())).succeeds();
    assert_eq!(since, "2\n3\n4\n5\n6\n");

    ["cold/configs", "client/configs"]
        .iter()
        .for_each(|it| fs::remove_dir_all(cluster.path(it)).unwrap());
    fails_saying(&cluster, &["configs/000001.step"], "1\n2\n3\n");
}

#[test]
fn archive_that_starts_later_is_read_from_its_start_and_hides_no_gap() {
    let (cluster, objects) = fixture();
    let read = format!("read client --archive {}", url(&cluster));
    fs::remove_file(&objects[0]).unwrap();
    cluster.edit("cold/archive.toml", |text| text.replace("first_block = 1", "first_block = 999"));
    cluster.arma(&read).fails_saying(&["block 1 is gone", "starts at block 2"]);
    assert_eq!(cluster.arma(&format!("{read} --from oldest")).succeeds(), "2\n3\n4\n5\n6\n");
    fs::remove_file(&objects[2]).unwrap();
    cluster
        .arma(&format!("verify client --archive {}", url(&cluster)))
        .fails_saying(&[name(&objects[2])]);
}
