//! The text of new config files, which explain themselves.
//!
//! Values come from the settings' own types, so a default is stated in one place. A line that
//! starts with `# ` is a remark, and one with a bare `#` is a setting that is switched off.

use arma_roles::Settings;
use arma_wire::{Endpoint, Fabric, Gateway, NetworkConfig, Party, PartyId};
use serde::Serialize;

use super::party_file::VERSION;
use crate::MonitorSettings;
use crate::{ArchiveSettings, LinkLimits};

/// A key and a remark on it. One that is unset by default is given as a line with an example.
type Remark = (&'static str, &'static str);

const LIMITS: &[Remark] = &[
    ("transaction_size", "The largest transaction, signature included."),
    ("batch_size", "The largest batch."),
];

const PROTOCOL: &[Remark] = &[
    ("window", "No transaction is ordered twice within this many of its shard."),
    ("batches_ahead", "How many batches of a shard may be unordered at once."),
    ("quorum_shares", "Order a batch once a quorum has it on disk, in place of F+1 parties."),
    (
        "sampling = { invalid_fraction = 0.01, miss_rate = 0.001 }",
        "Check only a sample of the signatures in a primary's batch. Unset, all are checked.",
    ),
];

const TIMEOUTS: &[Remark] = &[
    ("forward", "How long a transaction stays unordered before a batcher forwards it."),
    ("complain", "How long after that, plus F+1 consensus rounds, the batcher complains."),
    ("unreachable", "How long a primary is out of reach, with work waiting, before a complaint."),
    ("propose", "How long a consenter waits for a proposal in the first round."),
    ("vote", "How long it waits for more votes when a quorum's votes disagree."),
];

const ENGINE: &[Remark] = &[
    ("batch_size", "A primary cuts a batch at this size, or at the network's limit."),
    ("batch_delay", "The longest that a primary holds back a part-filled batch."),
    (
        "outline_size",
        "A batch is sent as the names of its clients' frames if that spares this much.",
    ),
    ("decision_gap", "The pause between decisions under full load."),
    (
        "spin = \"1ms\"",
        "How long an idle core looks for work before it sleeps. Unset, only isolated ones do.",
    ),
    ("pool_size", "The most that one shard holds of unordered transactions."),
    ("client_window", "The most that one connection may have unanswered."),
    ("client_rate = 100000", "Transactions a second from one client to one router. Unset, any."),
    ("readers", "The most reads that one assembler serves at once."),
    ("readers_per_client", "The most of those for one client key."),
    (
        "reader_cache",
        "The newest blocks that an assembler holds in memory for readers that are behind.",
    ),
    ("ledger_size = \"500GiB\"", "About how much ledger an assembler keeps. Unset, all."),
    (
        "share_logs = true",
        "Whether assembler 0 serves from the batchers' logs. Unset, it does if on their host.",
    ),
    ("sharing_assemblers", "If it does, how many assemblers do, counted from the first."),
];

const LINKS: &[Remark] = &[
    ("bind = \"0.0.0.0\"", "The address to listen on. Unset, the host in network.toml."),
    ("connections", "The most clients of one node."),
    ("connections_per_client", "The most connections of one client key to one node."),
    ("pending_handshakes", "The most connections that have not yet said who they are."),
    ("handshake_timeout", "The time to connect, finish TLS and exchange greetings."),
    ("frame_timeout", "The time to finish a frame once it has begun."),
    ("silence_timeout", "How long a node's host may be silent before its link counts as broken."),
    ("node_queue", "The most that waits to go to one other node."),
    ("client_queue", "The most that waits to go to one client."),
    ("partial_frames", "The most memory in clients' half-read frames."),
];

const MONITOR: &[Remark] = &[
    ("enabled", "Serve /metrics, /healthz and /readyz, and let `arma top` watch."),
    ("bind", "The address to serve them on. Anyone who reaches it may read them."),
    ("port = 9464", "The port. Unset, any free one, which is logged and put in data/monitor/."),
];

const ARCHIVE: &[Remark] = &[
    (
        "url = \"s3://bucket/prefix\"",
        "Copy the ledger here, or to file:///some/folder, and prune only what is copied.",
    ),
    (
        "object_size",
        "An object is written once it is this large, or a quarter of engine.ledger_size.",
    ),
    ("interval", "The longest that a block waits for its object to fill."),
];

const DISKS: &str = r#"# Folders for logs on other disks. Unset, all are in `data`.
#[disks]
# Dealt to the shards in order, and round again.
#shards = ["/mnt/a/arma", "/mnt/b/arma"]
# One shard by itself.
#shard.0 = "/mnt/c/arma"
#consensus = "/mnt/d/arma"
#assemblers = "/mnt/d/arma"
"#;

const CORES: &str = r#"# Which CPU runs what. Unset, the map is automatic; `arma cores` prints it.
#[cores]
# Either keep the automatic map within some CPUs...
#cpus = "0-7"
# ...or place every role. Each list is dealt to its nodes in order, and wraps around.
#routers = "1"
#shards = "2-9,12"
#assemblers = "13"
# The first CPU runs the consenter, and any others verify signatures for it.
#consensus = "10,11"
# One shard by itself.
#shard.0 = 14
"#;

fn key_of(example: &str) -> &str {
    example.split([' ', '.']).next().unwrap_or(example)
}

fn keys_in<const N: usize>(
    tables: [(&'static str, &'static [Remark]); N],
) -> impl Iterator<Item = (&'static str, &'static str)> {
    tables.into_iter().flat_map(|(table, keys)| keys.iter().map(move |it| (table, key_of(it.0))))
}

/// Each key of `party.toml` after its table, which for the top level is empty.
pub(super) fn party_keys() -> Vec<(&'static str, &'static str)> {
    let mut keys = Vec::from_iter(["version", "party", "data"].map(|key| ("", key)));
    keys.extend(keys_in([
        ("engine", ENGINE),
        ("links", LINKS),
        ("monitor", MONITOR),
        ("archive", ARCHIVE),
    ]));
    for (table, text) in [("cores", CORES), ("disks", DISKS)] {
        let settings = text.lines().filter(|line| !line.starts_with("# ") && line.contains(" = "));
        keys.extend(settings.map(|line| (table, key_of(&line[1..]))));
    }
    keys
}

/// The same for the settings of `network.toml`.
pub(super) fn network_keys() -> impl Iterator<Item = (&'static str, &'static str)> {
    keys_in([("limits", LIMITS), ("protocol", PROTOCOL), ("timeouts", TIMEOUTS)])
}

pub(super) fn party_file(party: PartyId, sharing_assemblers: u16) -> String {
    let mut engine = format!("#[engine]\n{}", table(&Settings::default(), ENGINE, "#"));
    if sharing_assemblers > 1 {
        engine = engine[1..].replace(
            "#sharing_assemblers = 1",
            &format!("sharing_assemblers = {sharing_assemblers}"),
        );
    }
    let links = table(&LinkLimits::default(), LINKS, "#");
    let monitor = table(&MonitorSettings::default(), MONITOR, "#");
    let archive = table(&ArchiveSettings::default(), ARCHIVE, "#");
    format!(
        "# What this party chooses for itself. Each value shown is the default, or an example for\n\
         # a setting that is unset. To change one, remove the # from its line and from its table's\n\
         # heading, and restart the party.\n\
         version = {VERSION}\n\
         party = {party}\n\n\
         # Where the logs go, from this folder or as an absolute path.\n\
         #data = \"data\"\n\n\
         {engine}\n\
         #[links]\n{links}\n\
         #[monitor]\n{monitor}\n\
         #[archive]\n{archive}\n\
         {DISKS}\n\
         {CORES}"
    )
}

/// Defaults are written out: they are part of the network's id, which no upgrade may change.
pub(super) fn network_file(config: &NetworkConfig) -> String {
    let NetworkConfig { version, shards, clients, .. } = config;
    let keys: String = clients.keys.iter().map(|key| format!("  \"{key}\",\n")).collect();
    let parties: Vec<String> = config.parties.iter().map(party_entry).collect();
    format!(
        "# What all parties and clients start from; each holds a copy. To edit more than addresses\n\
         # makes a different network, so after the first start use `arma reconfigure`.\n\
         version = {version}\n\
         shards = {shards}\n\n\
         [clients]\n\
         # Every transaction carries the signature of a listed client.\n\
         signed = {}\n\
         # Clients connect over TLS, with a listed key.\n\
         tls = {}\n\
         keys = [\n{keys}]\n\n\
         [limits]\n{}\n\
         [protocol]\n{}\n\
         [timeouts]\n{}\n\
         # Each node has an address and a key of its own. Batchers are listed by shard.\n\
         {}{}",
        clients.signed,
        clients.tls,
        table(&config.limits, LIMITS, ""),
        table(&config.protocol, PROTOCOL, ""),
        table(&config.timeouts, TIMEOUTS, ""),
        parties.join("\n"),
        config.fabric.as_ref().map(fabric_table).unwrap_or_default(),
    )
}

fn fabric_table(fabric: &Fabric) -> String {
    let gateway = |Gateway { party, consenter, addresses, link }: &Gateway| {
        let addresses = toml::Value::from(addresses.clone());
        format!(
            "\n[[fabric.gateway]]\nparty = {party}\nconsenter = {consenter}\n\
             addresses = {addresses}\nlink = {{ address = {}, key = \"{}\" }}\n",
            toml::Value::from(link.address.as_str()),
            link.key,
        )
    };
    format!(
        "\n# Transactions are the envelopes of a Fabric channel. Each party's gateway serves Fabric's\n\
         # clients at its addresses, and the other gateways at its link.\n\
         [fabric]\n# The SHA-256 of the genesis block.\ngenesis = {}\n{}",
        toml::Value::from(fabric.genesis.as_str()),
        String::from_iter(fabric.gateways.iter().map(gateway)),
    )
}

pub(super) fn party_entry(party: &Party) -> String {
    let node = |Endpoint { address, key }: &Endpoint| {
        format!("{{ address = {}, key = \"{key}\" }}", toml::Value::from(address.as_str()))
    };
    let list = |nodes: &[Endpoint]| -> String {
        nodes.iter().map(|endpoint| format!("  {},\n", node(endpoint))).collect()
    };
    let admins: Vec<_> = party.admins.iter().map(|key| format!("\"{key}\"")).collect();
    format!(
        "[[party]]\nid = {}\nadmins = [{}]\nrouters = [\n{}]\nbatchers = [\n{}]\nconsenter = {}\n\
         assemblers = [\n{}]\n",
        party.id,
        admins.join(", "),
        list(&party.routers),
        list(&party.batchers),
        node(&party.consenter),
        list(&party.assemblers),
    )
}

/// Each of the settings after its remark, with `prefix` in front.
fn table(settings: &impl Serialize, remarks: &[Remark], prefix: &str) -> String {
    let mut values = toml::Table::try_from(settings).expect("settings are a TOML table");
    let mut text = String::new();
    for (example, remark) in remarks {
        let key = key_of(example);
        text += &match values.remove(key) {
            Some(value) => format!("# {remark}\n{prefix}{key} = {value}\n"),
            None => format!("# {remark}\n#{example}\n"),
        };
    }
    text.extend(values.iter().map(|(key, value)| format!("{prefix}{key} = {value}\n")));
    text
}
