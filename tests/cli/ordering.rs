//! From `submit` to `read`, across a restart, and down to the bytes on disk.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;

use crate::cluster::{Cluster, lines};
use crate::process::wait_until;

const ALL: [u16; 4] = [1, 2, 3, 4];

#[test]
fn four_parties_keep_one_ledger_through_a_restart_and_verify_finds_one_changed_byte() {
    let cluster = Cluster::init("");
    let (first, second) = (lines("first", 5000), lines("second", 500));
    let up = cluster.up();
    cluster.submit(&[&first[..], &first[..100]].concat());
    let before = cluster.agreed_ledger(&ALL, &first);
    up.stop();

    let up = cluster.up();
    assert!(cluster.agreed_ledger(&ALL, &first) == before);
    cluster.submit(&[&first[..100], &second[..]].concat());
    let after = cluster.agreed_ledger(&ALL, &[first, second].concat());
    assert!(after.starts_with(&before));
    up.stop();

    for party in ALL {
        cluster.arma(&format!("verify net/party-{party}")).succeeds();
    }
    let file = change_one_byte(&cluster, "net/party-2/data", &before[0]);
    cluster.arma("verify net/party-2").fails_saying(&[&file, "byte"]);
}

#[test]
fn a_damaged_newest_header_is_mended_from_other_parties_and_the_ledger_stays_whole() {
    let cluster = Cluster::init("--window 10000");
    let (up, [first, second]) = (cluster.up(), [lines("first", 50), lines("second", 50)]);
    cluster.submit(&first);
    cluster.submit(&second);
    let all = [first, second].concat();
    let before = cluster.agreed_ledger(&ALL, &all);
    up.stop();

    // The last record is the seal. The bytes before its block's padding are the newest header's.
    let log = cluster.files("net/party-2/data/assembler-0/headers").pop().unwrap();
    let bytes = fs::read(&log).unwrap();
    let at = bytes[..bytes.len() - 4096].iter().rposition(|byte| *byte != 0).unwrap();
    let file = OpenOptions::new().write(true).open(&log).unwrap();
    file.write_all_at(&[bytes[at] ^ 1], at as u64).unwrap();
    cluster.arma("verify net/party-2").fails_saying(&["headers", "byte"]);

    let up = cluster.up();
    wait_until("party 2 has its head", || cluster.status()["parties"][1]["transactions"] == 100);
    assert!(cluster.agreed_ledger(&ALL, &all) == before);
    up.stop();
    cluster.arma("verify net/party-2").succeeds();
}

/// Changes the payload wherever it is stored, and gives the name of that file.
fn change_one_byte(cluster: &Cluster, data: &str, payload: &str) -> String {
    for path in cluster.files(data) {
        let bytes = fs::read(&path).unwrap();
        if let Some(at) = bytes.windows(payload.len()).rposition(|here| here == payload.as_bytes())
        {
            let file = OpenOptions::new().write(true).open(&path).unwrap();
            file.write_all_at(&[bytes[at] ^ 1], at as u64).unwrap();
            return path.strip_prefix(cluster.path(data)).unwrap().display().to_string();
        }
    }
    panic!("no file in {data} holds {payload:?}");
}

#[test]
fn one_party_is_a_network() {
    let cluster = Cluster::init("--parties 1 --shards 1");
    let (party, lines) = (cluster.start(1), lines("alone", 300));
    cluster.submit(&lines);
    cluster.agreed_ledger(&[1], &lines);
    party.stop();
    cluster.arma("verify net/party-1").succeeds();
}

#[test]
fn sixty_four_shards_on_an_address_for_each_party_make_one_ledger() {
    let cluster = Cluster::init("--parties 3 --shards 64 --window 10000 --unsigned");
    let (_up, lines) = (cluster.up(), lines("wide", 1000));
    cluster.submit(&lines);
    cluster.agreed_ledger(&[1, 2, 3], &lines);
}

#[test]
fn an_open_network_works_and_says_that_it_is_open() {
    let cluster = Cluster::init("--parties 2 --unsigned --plain-clients");
    let (up, lines) = (cluster.up(), lines("open", 300));
    cluster.submit(&lines);
    cluster.agreed_ledger(&[1, 2], &lines);
    assert!(up.log().contains("unsigned") && up.log().contains("plain"), "{}", up.log());
}
