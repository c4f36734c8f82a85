//! What supervisors, disks, restores and name servers do to a party.

mod as_root;
mod disasters;
mod journals;
mod retention;
mod status;
mod supervisors;

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::cluster::Cluster;

impl Cluster {
    /// Copies a folder over another, as an operator's `cp -a` would.
    fn copy_over(&self, from: &str, to: &str) {
        fs::remove_dir_all(self.path(to)).ok();
        assert!(
            Command::new("cp")
                .arg("-a")
                .args([self.path(from), self.path(to)])
                .status()
                .unwrap()
                .success()
        );
    }

    /// What `arma top --json` prints.
    fn top(&self, party: u16) -> Value {
        self.arma(&format!("top net/party-{party} --json --interval 100ms"))
            .succeeds()
            .parse()
            .unwrap()
    }

    fn bytes_in(&self, folder: &str) -> u64 {
        self.files(folder).iter().filter_map(|file| file.metadata().ok()).map(|it| it.len()).sum()
    }
}

/// Distinct payloads of 1,000 bytes.
fn large_lines(label: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{:.<1000}", format!("{label} {number}"))).collect()
}
