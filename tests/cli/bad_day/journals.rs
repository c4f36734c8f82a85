//! Journals that may lack a vote. `run` refuses each, and so does `verify`.

use std::fs::{self, File};

use crate::cluster::{Cluster, lines};
use crate::process::Process;

const JOURNAL: &str = "net/party-1/data/consenter/journal";

/// Party 1 is needed for every block, so each certificate has its vote.
fn order_with_three(cluster: &Cluster, label: &str) -> [Process; 3] {
    let parties = [1, 2, 3].map(|party| cluster.start(party));
    for round in 0..8 {
        cluster.submit(&lines(&format!("{label} {round}"), 5));
    }
    cluster.ledger(1, if label == "first" { 40 } else { 80 });
    parties
}

fn segments(cluster: &Cluster) -> impl Iterator<Item = std::path::PathBuf> {
    cluster.files(JOURNAL).into_iter().filter(|file| file.extension().is_some_and(|it| it == "log"))
}

#[track_caller]
fn is_refused_until_it_rejoins(cluster: &Cluster, why: &str) {
    for command in ["verify", "run", "run"] {
        cluster.arma(&format!("{command} net/party-1")).fails_saying(&[
            JOURNAL,
            why,
            "arma rejoin",
        ]);
    }
    cluster.arma("rejoin net/party-1").succeeds();
    let _up = cluster.up();
    cluster.wait_for_voters(&[1, 2, 3, 4]);
}

#[test]
fn a_journal_cut_after_a_clean_stop() {
    let cluster = Cluster::init("");
    order_with_three(&cluster, "first").into_iter().for_each(Process::stop);
    // Without the ledger, only the record of the stop can tell.
    fs::remove_dir_all(cluster.path("net/party-1/data/assembler-0")).unwrap();
    let segment = File::options().write(true).open(segments(&cluster).last().unwrap()).unwrap();
    segment.set_len(segment.metadata().unwrap().len() / 8192 * 4096).unwrap();
    is_refused_until_it_rejoins(&cluster, "shorter than at the last stop");
}

#[test]
fn a_journal_whose_segments_are_gone() {
    let cluster = Cluster::init("");
    drop(order_with_three(&cluster, "first"));
    segments(&cluster).for_each(|segment| fs::remove_file(segment).unwrap());
    is_refused_until_it_rejoins(&cluster, "does not show it");
}

#[test]
fn an_older_copy_of_the_journal_after_a_crash() {
    let cluster = Cluster::init("");
    drop(order_with_three(&cluster, "first"));
    cluster.copy_over(JOURNAL, "old");
    drop(order_with_three(&cluster, "second"));
    cluster.copy_over("old", JOURNAL);
    is_refused_until_it_rejoins(&cluster, "the ledger shows a vote");
}

#[test]
fn the_data_of_another_party() {
    let cluster = Cluster::init("");
    drop(order_with_three(&cluster, "first"));
    cluster.copy_over("net/party-2/data", "net/party-1/data");
    is_refused_until_it_rejoins(&cluster, "is the journal of party 2");
}

#[test]
fn a_whole_folder_from_an_earlier_day_stops_at_the_sight_of_its_own_later_vote() {
    let cluster = Cluster::init("");
    order_with_three(&cluster, "first").into_iter().for_each(Process::stop);
    cluster.copy_over("net/party-1", "old");
    let [first, second, third] = order_with_three(&cluster, "second");
    first.stop();
    cluster.copy_over("old", "net/party-1");
    cluster.arma("run net/party-1").fails_saying(&["could vote twice"]);
    drop((second, third));
    is_refused_until_it_rejoins(&cluster, "could vote twice");
}

#[test]
fn verify_refuses_logs_that_a_change_of_settings_has_left_behind() {
    let cluster = Cluster::init("--parties 1");
    let party = cluster.start(1);
    cluster.submit(&lines("kept", 5));
    party.stop();
    let settings = cluster.text("net/party-1/party.toml");
    for (change, why) in [
        ("[disks]\nconsensus = 'other'\n", "move that folder"),
        ("[engine]\nshare_logs = false\n", "would be pruned"),
    ] {
        cluster.edit("net/party-1/party.toml", |_| settings.clone() + change);
        for command in ["verify", "run"] {
            cluster.arma(&format!("{command} net/party-1")).fails_saying(&[why]);
        }
    }
}
