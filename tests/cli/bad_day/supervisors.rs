//! Log collectors that stall or leave, and signals that were not meant to end a party.

use std::io::{self, BufRead, BufReader, PipeReader, Write};
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::fs::{OFlags, fcntl_setfl};
use rustix::process::{Resource, Rlimit, Signal, setrlimit};

use super::large_lines;
use crate::cluster::{Cluster, lines};
use crate::process::{Process, wait_until};

/// Runs a command whose standard error is a pipe that is full already.
fn with_full_pipe(command: Command, flags: OFlags) -> (Process, PipeReader) {
    let (reader, mut writer) = io::pipe().unwrap();
    fcntl_setfl(&writer, OFlags::NONBLOCK).unwrap();
    while writer.write(b"\n").is_ok() {}
    fcntl_setfl(&writer, flags).unwrap();
    (Process::spawn_logging_to(command, writer), reader)
}

#[test]
fn a_party_whose_log_is_not_read_orders_on_and_stops_when_told() {
    let cluster = Cluster::init("");
    let (first, _unread) = with_full_pipe(cluster.command("run net/party-1"), OFlags::empty());
    let [second, _third, _fourth] = [2, 3, 4].map(|party| cluster.start(party));
    cluster.wait_for_voters(&[1, 2, 3, 4]);
    second.stop();
    cluster.submit(&lines("unlogged", 100));
    cluster.agreed_ledger(&[1, 3], &lines("unlogged", 100));
    first.stop();
}

#[test]
fn up_whose_log_is_not_read_runs_its_parties_and_stops_when_told() {
    let cluster = Cluster::init("");
    let (up, _unread) = with_full_pipe(cluster.command("up net"), OFlags::empty());
    cluster.submit(&lines("unlogged", 100));
    up.stop();
}

#[test]
fn a_failing_start_ends_though_its_log_is_not_read() {
    let cluster = Cluster::empty();
    let (run, _unread) = with_full_pipe(cluster.command("run nowhere"), OFlags::empty());
    run.finish().exits(1, &[]);
}

#[test]
fn lines_beyond_the_queue_are_counted_and_owned_up_to() {
    for flags in [OFlags::empty(), OFlags::NONBLOCK] {
        let cluster = Cluster::init("--parties 1");
        let mut command = cluster.command("run net/party-1");
        command.env("ARMA_LOG", "trace,arc_malachitebft=trace");
        let (party, log) = with_full_pipe(command, flags);
        let mut round = 0;
        wait_until("lines are dropped", || {
            round += 1;
            cluster.submit(&large_lines(&format!("round {round}"), 10));
            cluster.top(1)["warnings"].to_string().contains("log lines were dropped")
        });
        let mut lines = BufReader::new(log).lines().map(Result::unwrap);
        assert!(lines.any(|line| line.ends_with("party 1 is ready")));
        assert!(lines.any(|line| line.contains("log lines were dropped")));
        party.stop();
    }
}

#[test]
fn a_party_outlives_its_log_reader_and_stray_signals() {
    let cluster = Cluster::init("--parties 1");
    let (party, log) = with_full_pipe(cluster.command("run net/party-1"), OFlags::empty());
    drop(log);
    cluster.submit(&lines("before", 10));
    for signal in [
        Signal::HUP,
        Signal::USR1,
        Signal::USR2,
        Signal::TTOU,
        Signal::PIPE,
        Signal::STOP,
        Signal::CONT,
    ] {
        party.signal(signal);
    }
    cluster.submit(&lines("after", 10));
    party.stop();
}

#[test]
#[expect(unsafe_code, reason = "only the child may be limited")]
fn a_limit_on_file_size_is_named() {
    let cluster = Cluster::init("--parties 1");
    let mut command = cluster.command("run net/party-1");
    let limit = Rlimit { current: Some(256 << 10), maximum: Some(256 << 10) };
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(move || Ok(setrlimit(Resource::Fsize, limit)?)) };
    Process::spawn(command).finish().fails_saying(&["File too large", "net/party-1/data"]);
}
