//! Archives in a folder. `tests/s3` has those on a real S3 server.

mod damage;
mod writing;

use arma_client::{Client, Session, SubmitOptions};

use crate::cluster::Cluster;
use crate::process::wait_until;

/// A network of which `archiving` parties share the folder `cold`, and all keep 1 MiB.
fn cluster_with(archiving: &[u16], interval: &str) -> Cluster {
    let cluster = Cluster::init("--window 100");
    for party in 1..=4 {
        cluster.edit(&format!("net/party-{party}/party.toml"), |text| {
            let archive =
                format!("[archive]\nurl = \"{}\"\ninterval = \"{interval}\"\n", url(&cluster));
            text + "[engine]\nledger_size = \"1MiB\"\n"
                + if archiving.contains(&party) { &archive } else { "" }
        });
    }
    cluster
}

fn url(cluster: &Cluster) -> String {
    format!("file://{}", cluster.path("cold").display())
}

struct Trader {
    session: Session,
    sent: Vec<String>,
}

impl Trader {
    fn new(cluster: &Cluster) -> Self {
        let client = Client::open(cluster.path("net/client")).unwrap();
        let options = SubmitOptions::default().timeout(std::time::Duration::from_secs(100));
        Self {
            session: client.sessions(options).unwrap().open("trader").unwrap(),
            sent: Vec::new(),
        }
    }

    /// Each round is 100 payloads of 1 KiB, or with `is_small` one short one, and ends a block.
    fn send(&mut self, rounds: usize, is_small: bool) {
        let (count, width) = if is_small { (1, 0) } else { (100, 1024) };
        for _ in 0..rounds {
            let mut last = None;
            for _ in 0..count {
                let payload = format!("{:.<width$}", self.sent.len());
                last = Some(self.session.send(payload.as_bytes()).unwrap());
                self.sent.push(payload);
            }
            last.unwrap().ordered().unwrap();
        }
    }

    #[track_caller]
    fn waits_for(&self, cluster: &Cluster, party: usize) {
        wait_until("the party has all", || {
            figure(cluster, party, "transactions") == self.sent.len() as u64
        });
    }

    #[track_caller]
    fn is_read_by(&self, cluster: &Cluster, flags: &str) {
        let read = cluster.arma(&format!("read net/client {flags}")).succeeds();
        assert!(
            read.lines().eq(&self.sent),
            "{} of {} lines",
            read.lines().count(),
            self.sent.len()
        );
    }
}

fn figure(cluster: &Cluster, party: usize, name: &str) -> u64 {
    cluster.status()["parties"][party - 1][name].as_u64().unwrap_or(0)
}

#[track_caller]
fn wait_until_archived(cluster: &Cluster, party: usize, transactions: usize) {
    wait_until("all is archived", || {
        let party = &cluster.status()["parties"][party - 1];
        party["transactions"] == transactions && party["archive"]["block"] == party["height"]
    });
}
