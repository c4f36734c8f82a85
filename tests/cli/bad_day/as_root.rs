//! Hosts that only root can make. `scripts/as-root` runs these in namespaces of their own, where
//! 192.0.2.0/24 is local.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use super::large_lines;
use crate::cluster::{Cluster, lines};
use crate::process::{Process, wait_until};

/// Runs a shell command, and gives its output.
#[track_caller]
fn sh(cluster: &Cluster, script: &str) -> String {
    assert!(std::env::var_os("ARMA_IN_NAMESPACES").is_some(), "run this through scripts/as-root");
    let output =
        Command::new("sh").args(["-ec", script]).current_dir(cluster.path(".")).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// A filesystem as party 1's data folder.
struct Mount(PathBuf);

impl Mount {
    fn new(cluster: &Cluster, source: &str) -> Self {
        sh(cluster, &format!("mkdir net/party-1/data; mount {source} net/party-1/data"));
        Self(cluster.path("net/party-1/data"))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(&self.0).status().ok();
    }
}

struct LoopDevice(String);

impl Drop for LoopDevice {
    fn drop(&mut self) {
        Command::new("losetup").args(["--detach", &self.0]).status().ok();
    }
}

#[test]
#[ignore = "needs root"]
fn a_ledger_that_filled_its_disk_is_pruned_at_the_next_start() {
    for source in ["-t tmpfs -o size=48M none", "-o loop image"] {
        let cluster = Cluster::init("--unsigned --window 500");
        sh(&cluster, "truncate -s 64M image; mkfs.ext4 -q -b 4096 -m 0 image");
        let _mount = Mount::new(&cluster, source);
        let [mut first, second, _third, _fourth] = [1, 2, 3, 4].map(|party| cluster.start(party));
        let mut rounds = 0;
        while first.is_running() {
            rounds += 1;
            cluster.submit(&large_lines(&format!("round {rounds}"), 1000));
        }
        first.finish().fails_saying(&["No space left", "ledger_size"]);

        // With nothing to prune it waits, and its ledger can still be read.
        // The space that its logs had taken ahead may be enough to end that after two seconds.
        let first = cluster.start(1);
        assert!(first.log().contains("a disk has run full"));
        wait_until("it says that it waits, or has room", || {
            first.log().contains("has room again")
                || cluster.status()["troubles"].to_string().contains("disk-full")
                    && cluster.top(1)["hindrances"]
                        .to_string()
                        .contains("waits for room on its disk")
        });
        cluster.ledger(1, 10_000);
        first.stop();

        cluster.edit("net/party-1/party.toml", |text| text + "[engine]\nledger_size = \"2MiB\"\n");
        let first = cluster.start(1);
        wait_until("it has room", || !cluster.status()["troubles"].to_string().contains("disk-"));
        cluster.wait_for_voters(&[1, 2, 3, 4]);
        second.stop();
        for round in 0..60 {
            cluster.submit(&large_lines(&format!("later {round}"), 1000));
            // A window this small is passed before a quorum says that it has assembled it, so pruning needs a lull.
            wait_until("it has pruned", || cluster.bytes_in("net/party-1/data") < 32 << 20);
        }
        first.stop();
        cluster.arma("verify net/party-1").succeeds();
    }
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_others_fill_warns_early_and_the_party_goes_on_once_there_is_room() {
    for (options, fill) in [
        ("size=128M", "fallocate -l $(($(stat -f -c %a .) * 4096 - 6000000)) junk/1"),
        ("size=1G,nr_inodes=400", "while [ $(stat -f -c %d .) -gt 20 ]; do mktemp -p junk; done"),
    ] {
        let cluster = Cluster::init("--parties 1 --unsigned");
        let _mount = Mount::new(&cluster, &format!("-t tmpfs -o {options} none"));
        let party = cluster.start(1);
        cluster.submit(&lines("before", 10));
        sh(&cluster, &format!("cd net/party-1/data; mkdir junk; {fill}"));
        assert_eq!(cluster.wait_for_trouble("disk-low", &[1])["can_order"], true);
        assert!(cluster.top(1)["warnings"].to_string().contains("is low"));
        party.stop();

        let mut number = 0;
        while let Ok(mut junk) =
            File::create(cluster.path(&format!("net/party-1/data/junk/last-{number}")))
            && junk.write_all(&[1; 4096]).is_ok()
        {
            number += 1;
        }
        let _party = cluster.start(1);
        cluster.wait_for_trouble("disk-full", &[1]);
        fs::remove_dir_all(cluster.path("net/party-1/data/junk")).unwrap();
        cluster.submit(&lines("after", 10));
        cluster.agreed_ledger(&[1], &[lines("before", 10), lines("after", 10)].concat());
    }
}

#[test]
#[ignore = "needs root"]
fn a_party_runs_on_a_partition() {
    let cluster = Cluster::init("--parties 1");
    let device =
        LoopDevice(sh(&cluster, "truncate -s 130M image; losetup --find --show --partscan image"));
    sh(&cluster, &format!("addpart {0} 1 2048 260000; mkfs.ext4 -q {0}p1", device.0));
    let _mount = Mount::new(&cluster, &format!("{}p1", device.0));
    let party = cluster.start(1);
    cluster.submit(&lines("on a partition", 100));
    party.stop();
    cluster.arma("verify net/party-1").succeeds();
}

/// Party 1 has its own `/etc/hosts`, and all others dial 192.0.2.1 or ::1 for it.
#[test]
#[ignore = "needs root"]
fn a_party_is_reached_whatever_its_own_host_makes_of_its_name() {
    let cases = [
        ("127.0.1.1 one", "192.0.2.1 one"),
        ("::1 one\n192.0.2.1 one", "192.0.2.1 one"),
        ("::1 one\n192.0.2.1 one", "::1 one"),
    ];
    for (own, others) in cases {
        let cluster = Cluster::init("--hosts one,192.0.2.2,192.0.2.3,192.0.2.4");
        // It will listen on all addresses, so it needs ports that no other party has.
        for folder in ["party-1", "party-2", "party-3", "client"] {
            let moved = |text: String, port| {
                text.replace(&format!("one:{port}"), &format!("one:{}", port + 20))
            };
            cluster.edit(&format!("net/{folder}/network.toml"), |text| {
                (cluster.base_port()..).take(5).fold(text, moved)
            });
        }
        sh(&cluster, &format!("echo '{own}' >own; echo '{others}' >others"));
        let arma = |hosts: &str, words: &str| {
            let script = format!(
                "mount --bind {hosts} /etc/hosts; exec {} {words}",
                env!("CARGO_BIN_EXE_arma")
            );
            let mut command = Command::new("unshare");
            command.args(["--mount", "sh", "-ec", &script]).current_dir(cluster.path("."));
            Process::spawn_with_input(command, "needs party 1\n")
        };
        let _parties = [("own", 1), ("others", 2), ("others", 3)]
            .map(|(hosts, party)| arma(hosts, &format!("run net/party-{party}")));
        arma("others", "submit net/client --wait --timeout 100s").finish().succeeds();
    }
}

#[test]
#[ignore = "needs root"]
fn a_party_that_is_not_root_pins_as_much_memory_as_the_manual_says() {
    let cluster = Cluster::init("--parties 1");
    sh(&cluster, &format!("cp {} arma; chmod 755 .; chown -R 65534 .", env!("CARGO_BIN_EXE_arma")));
    let mut command = Command::new(cluster.path("arma"));
    command
        .args(["run", "net/party-1", "--only", "consenter"])
        .current_dir(cluster.path("."))
        .uid(65534)
        .gid(65534);
    let party = Process::spawn(command);
    wait_until("it is ready", || party.log().contains(" ready\n"));
    let status =
        fs::read_to_string(format!("/proc/{}/status", party.pid().as_raw_nonzero())).unwrap();
    let pinned = status.lines().find_map(|line| line.strip_prefix("VmPin:")).unwrap();
    let executors = party.log().matches(" cpu ").count() as u64;
    assert!(
        pinned.trim_end_matches("kB").trim().parse::<u64>().unwrap() <= 256 * executors,
        "{pinned}"
    );
}
