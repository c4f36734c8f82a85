//! What a new config does to the links, keys and ports of running nodes.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use arma_party::folder::store_configs;
use arma_wire::message::{AskStatus, Status, Submit, Verdict};
use arma_wire::{
    BlockNumber, Endpoint, Message, Network, NetworkConfig, NodeId, Party, PartyId,
    Reconfiguration, SecretKey,
};

use super::{ONE, TWO, client_key};
use crate::caller::{Caller, hello};
use crate::cluster::Cluster;
use crate::process::wait_until;

const FOUR: PartyId = PartyId(4);
const FIVE: PartyId = PartyId(5);

fn admin_key(party: PartyId) -> SecretKey {
    SecretKey::from_seed([party.0 as u8; 32])
}

/// Four parties, whose config is changed by hand over the wire.
struct Operator {
    cluster: Cluster,
    network: Arc<Network>,
    ordered: u64,
    /// Counts the keys and the ports that have been given out.
    issued: u8,
}

impl Operator {
    fn new() -> Self {
        let cluster = Cluster::init("");
        let mut admins = (1..).map(|party| admin_key(PartyId(party)).public());
        let text = cluster.text("net/network.toml");
        let line = |line: &str| match line.starts_with("admins = ") {
            true => format!("admins = [\"{}\"]\n", admins.next().unwrap()),
            false => format!("{line}\n"),
        };
        let text: String = text.lines().map(line).collect();
        for folder in [".", "party-1", "party-2", "party-3", "party-4"] {
            cluster.edit(&format!("net/{folder}/network.toml"), |_| text.clone());
        }
        Self { network: Arc::new(cluster.network()), cluster, ordered: 0, issued: 0 }
    }

    /// Gives each of the party's nodes a new key, in a file with this ending, and perhaps a new port.
    fn renew(&mut self, party: &mut Party, ending: &str, moves: bool) {
        let nodes: Vec<_> = party.nodes().map(|(node, _)| node).collect();
        let Party { routers, batchers, consenter, assemblers, .. } = party;
        let endpoints = routers.iter_mut().chain(batchers).chain([consenter]).chain(assemblers);
        for (Endpoint { address, key }, node) in endpoints.zip(nodes) {
            self.issued += 1;
            let secret = SecretKey::from_seed([100 + self.issued; 32]);
            let keys = self.cluster.path(&format!("net/party-{}/keys", node.party));
            fs::create_dir_all(&keys).unwrap();
            let path = keys.join(format!("{}.{ending}", node.role.file_name()));
            let file = fs::File::options().write(true).create_new(true).mode(0o600).open(path);
            file.unwrap().write_all(secret.to_file().as_bytes()).unwrap();
            *key = secret.public();
            if moves {
                *address = format!(
                    "127.0.0.1:{}",
                    self.cluster.base_port() + 150 + u16::from(self.issued)
                );
            }
        }
    }

    /// Once the node listens where the newest config says, and has that config's key.
    fn connect(&self, node: NodeId, key: &SecretKey) -> Caller {
        let (address, mut found) = (&self.network.endpoint(node).unwrap().address, None);
        wait_until(&format!("{node} has config {}", self.network.config_number()), || {
            if TcpStream::connect(address).is_err() {
                return false;
            }
            let mut caller = Caller::dial(&self.network, node, Some(key));
            let is_welcome = caller.write(&hello(&self.network, None).to_frame().to_vec())
                && matches!(caller.receive(), Some(Message::Welcome(_)));
            found = is_welcome.then_some(caller);
            is_welcome
        });
        found.unwrap()
    }

    fn status(&self, node: NodeId) -> Status {
        let mut caller = self.connect(node, &admin_key(TWO));
        caller.send(&Message::AskStatus(AskStatus));
        match caller.receive() {
            Some(Message::Status(status)) => status,
            other => panic!("{other:?} is no Status"),
        }
    }

    fn learn(&mut self, caller: &mut Caller) {
        match caller.receive() {
            Some(Message::Configs(steps)) => self.network = self.network.follow(&steps).unwrap(),
            other => panic!("{other:?} holds no config"),
        }
    }

    /// Gives the link that it went over.
    fn apply(&mut self, config: NetworkConfig) -> Caller {
        wait_until("party 2 is up to date", || {
            self.status(TWO.router(0)).config == self.network.config_number()
        });
        let mut change = Reconfiguration::new(&self.network, config);
        self.network.parties().for_each(|party| change.approve(&self.network, &admin_key(party)));
        let mut caller = self.connect(TWO.router(0), &admin_key(TWO));
        caller.send(&Message::Reconfigure(Arc::new(change)));
        self.learn(&mut caller);
        let applied = Verdict::Applied(self.network.config_number());
        assert_eq!(caller.receive(), Some(Message::Verdict(applied)));
        caller
    }

    /// Submits one transaction to the party, and waits until it is in that party's ledger.
    fn order_at(&mut self, party: PartyId, client: &SecretKey) {
        self.ordered += 1;
        let transaction = self.network.make_transaction(&self.ordered.to_le_bytes(), client);
        let submit = Submit { frame: 1, since: BlockNumber(0) };
        let frame = Message::Submit(submit, [transaction].into_iter().collect());
        wait_until(&format!("party {party} has {} transactions", self.ordered), || {
            let mut caller = self.connect(party.router(0), client);
            caller.send(&frame);
            assert!(matches!(caller.receive(), Some(Message::Answer(it)) if it.refused.is_empty()));
            self.status(party.assembler(0)).transactions == self.ordered
        });
    }
}

#[test]
fn keys_and_ports_change_in_place_and_a_party_that_missed_both_changes_catches_up() {
    let mut operator = Operator::new();
    let client = client_key(&operator.cluster);
    let [first, second, third] = [1, 2, 3].map(|party| operator.cluster.start(party));
    operator.order_at(ONE, &client);
    let retired = operator.cluster.text("net/party-1/keys/consenter.key");
    let old_port = operator.network.endpoint(TWO.router(0)).unwrap().address.clone();

    for parties in [0..3, 3..4] {
        let mut config = operator.network.config().clone();
        for party in &mut config.parties[parties] {
            let moves = [TWO, FOUR].contains(&party.id);
            operator.renew(party, "next.key", moves);
        }
        operator.apply(config);
        operator.order_at(TWO, &client);
    }
    assert!(TcpStream::connect(old_port).is_err());
    assert_ne!(operator.cluster.text("net/party-1/keys/consenter.key"), retired);
    assert!(!operator.cluster.path("net/party-1/keys/consenter.next.key").exists());

    // Without party 3, no block is decided unless party 4 votes with its new key.
    let fourth = operator.cluster.start(4);
    third.stop();
    operator.order_at(FOUR, &client);
    for party in [first, second, fourth] {
        party.stop();
    }
    operator.cluster.arma("verify net/party-4").succeeds();
    let _again = [1, 2, 4].map(|party| operator.cluster.start(party));
    operator.order_at(ONE, &client);
}

#[test]
fn a_new_party_gets_its_vote_a_removed_one_stops_and_a_revoked_client_is_sent_away() {
    let mut operator = Operator::new();
    let (genesis, client) = (operator.network.clone(), client_key(&operator.cluster));
    let [first, _second, third] = [1, 2, 3].map(|party| operator.cluster.start(party));
    operator.order_at(ONE, &client);

    let mut config = genesis.config().clone();
    let admins = vec![admin_key(FIVE).public()];
    let mut party = Party { id: FIVE, admins, ..config.parties[0].clone() };
    operator.renew(&mut party, "key", true);
    config.parties.push(party);
    let mut watcher = operator.apply(config);
    let folder = operator.cluster.path("net/party-5");
    fs::write(folder.join("party.toml"), "version = 1\nparty = 5\n").unwrap();
    fs::copy(operator.cluster.path("net/network.toml"), folder.join("network.toml")).unwrap();
    store_configs(&folder, &operator.network).unwrap();
    let fifth = operator.cluster.start(5);
    operator.learn(&mut watcher);
    assert!(operator.network.is_voter(FIVE));

    let (mut config, successor) =
        (operator.network.config().clone(), SecretKey::from_seed([9; 32]));
    config.parties.remove(0);
    config.clients.keys = vec![successor.public()];
    let mut revoked = operator.connect(TWO.router(0), &client);
    operator.apply(config);
    first.finish().exits(0, &["party 1 was removed from the network by block "]);
    operator.learn(&mut revoked);
    assert!(!revoked.expect_goodbye("is revoked in config 3").transient);

    // One that was listed is told why; a stranger learns no address or key.
    for (key, was_listed) in [(client, true), (SecretKey::from_seed([8; 32]), false)] {
        let mut caller = Caller::dial(&operator.network, TWO.router(0), Some(&key));
        caller.send(&hello(&genesis, None));
        if was_listed {
            operator.learn(&mut caller);
        }
        caller.expect_goodbye(if was_listed { "is revoked" } else { "is not listed" });
    }

    let _fourth = operator.cluster.start(4);
    third.stop();
    operator.order_at(FIVE, &successor);
    fifth.stop();
    assert!(operator.cluster.arma("verify net/party-5").succeeds().contains("intact"));
}
