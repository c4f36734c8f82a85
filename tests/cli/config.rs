//! Reading a party's folder. `arma cores` loads one and starts nothing.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use arma_engine::Settings;
use arma_engine::folder::PartyFolder;
use arma_engine::node::Past;
use arma_engine::runtime::LinkLimits;
use arma_tuning::Topology;
use arma_wire::Role;

use crate::cluster::Cluster;

const PARTY_FILE: &str = "net/party-1/party.toml";
const NETWORK_FILE: &str = "net/party-1/network.toml";

fn load(cluster: &Cluster) -> PartyFolder {
    PartyFolder::load(&cluster.path("net/party-1")).unwrap()
}

fn switch_on(line: &str) -> &str {
    line.strip_prefix('#').filter(|setting| !setting.starts_with(' ')).unwrap_or(line)
}

fn all_switched_on(text: &str) -> String {
    text.lines().map(switch_on).collect::<Vec<_>>().join("\n")
}

#[test]
fn a_fault_in_party_toml_is_named_with_its_file_line_and_key() {
    let cluster = Cluster::init("");
    for (table, phrases) in [
        ("[engine]\nbatch_sise = 1", ["batch_sise", "batch_size"]),
        ("[links]\nconections = 1", ["conections", "connections"]),
        ("\n[engin]", ["engin", "engine"]),
        ("[engine]\nbatch_size = 0", ["engine.batch_size is 0B", "at least 1KiB"]),
        ("[engine]\npool_size = \"64KiB\"", ["engine.pool_size", "at least 1MiB"]),
        ("[engine]\nclient_window = \"lots\"", ["client_window", "is not a size"]),
        ("[engine]\nclient_rate = 0", ["client_rate", "nonzero"]),
        ("[engine]\nbatch_delay = \"1h\"", ["engine.batch_delay", "timeouts.forward"]),
        ("[links]\nnode_queue = 0", ["links.node_queue is 0B", "at least"]),
        ("[links]\nframe_timeout = \"0s\"", ["links.frame_timeout", "1ms"]),
        ("[cores]\nshards = \"3-1\"", ["runs backward", "2-9,12"]),
        ("[cores]\ncpus = \"8000\"", ["cores.cpus names CPU 8000", "choose from"]),
        ("[cores]\nshard.2 = 0", ["cores.shard", "shards are 0 to 1"]),
    ] {
        cluster.edit(PARTY_FILE, |_| format!("version = 1\nparty = 1\n{table}\n"));
        let phrases = [PARTY_FILE, "line 4", phrases[0], phrases[1]];
        cluster.arma("cores net/party-1").fails_saying(&phrases);
    }
}

#[test]
fn a_file_of_another_version_party_or_network_is_explained() {
    let cluster = Cluster::init("");
    let refusal = |phrases: &[&str]| cluster.arma("cores net/party-1").fails_saying(phrases);
    for (text, phrase) in [
        ("version = 2\nnew_key = 1", "version 2, and this arma reads version 1"),
        ("", "`version = 1`"),
        ("version = 1\nparty = 9", "line 2: party is 9, but network.toml lists only 1, 2, 3, 4"),
    ] {
        cluster.edit(PARTY_FILE, |_| text.to_owned());
        refusal(&[PARTY_FILE, phrase]);
    }
    cluster.edit(NETWORK_FILE, |text| text.replace("window =", "windw ="));
    refusal(&[NETWORK_FILE, "line", "windw"]);
    cluster.arma("cores net").fails_saying(&["whole network", "net/party-1"]);
    cluster.arma("cores nowhere").fails_saying(&["nowhere", "no such folder"]);
}

#[test]
fn control_characters_in_a_file_do_not_reach_the_terminal() {
    let cluster = Cluster::init("");
    cluster.edit(PARTY_FILE, |text| text + "\x1b[2Jkey = 1\n");
    let refusal = cluster.arma("cores net/party-1").fails_saying(&["[2Jkey"]);
    assert!(!refusal.stderr.contains('\x1b'));
}

#[test]
fn files_saved_on_windows_read_the_same() {
    let cluster = Cluster::init("");
    cluster.edit(PARTY_FILE, |text| text + "[engine]\npool_size = \"5MiB\"\n");
    let clean = load(&cluster);
    for file in [PARTY_FILE, NETWORK_FILE, "net/party-1/keys/consenter.key"] {
        cluster.edit(file, |text| format!("\u{feff}{}\r\n", text.replace('\n', "\r\n")));
    }
    let saved = load(&cluster);
    assert_eq!((saved.settings(), saved.network().id()), (clean.settings(), clean.network().id()));
    saved.signer(Role::Consenter).unwrap();

    cluster.edit(PARTY_FILE, |text| text + "[cores]\r\ncpus = 8000\r\n");
    let line = format!("line {}:", cluster.text(PARTY_FILE).lines().count());
    cluster.arma("cores net/party-1").fails_saying(&[&line]);
}

#[test]
fn the_settings_shown_in_new_files_are_real_and_are_the_defaults() {
    let cluster = Cluster::init("");
    cluster.edit(PARTY_FILE, |text| all_switched_on(&text));
    cluster.edit(NETWORK_FILE, |text| all_switched_on(&text));
    let folder = load(&cluster);
    let (settings, links) = (folder.settings().clone(), folder.links().clone());
    assert!(settings.ledger_size.is_some() && links.bind.is_some());
    assert!(folder.network().config().protocol.sampling.is_some());
    let settings = Settings { client_rate: None, ledger_size: None, share_logs: None, ..settings };
    assert_eq!(settings, Settings::default());
    assert_eq!(LinkLimits { bind: None, ..links }, LinkLimits::default());
}

#[test]
fn the_manual_has_every_key_of_both_files() {
    let cluster = Cluster::init("");
    let manual = include_str!("../../docs/configuration.md");
    let text = all_switched_on(&(cluster.text(PARTY_FILE) + &cluster.text(NETWORK_FILE)));
    let settings = text.lines().filter(|line| !line.starts_with(['#', ' ']));
    let keys: Vec<_> = settings.filter_map(|line| line.split_once(" = ")).collect();
    assert!(keys.len() > 40);
    for (key, _) in keys {
        assert!(manual.contains(&format!("| `{}`", key.replace(".0", ".S"))), "{key}");
    }
}

#[test]
fn a_role_needs_its_own_key_and_no_other() {
    let cluster = Cluster::init("");
    let folder = load(&cluster);
    let refusal = || folder.signer(Role::Consenter).unwrap_err().to_string();
    let key = cluster.path("net/party-1/keys/consenter.key");

    fs::set_permissions(&key, Permissions::from_mode(0o644)).unwrap();
    assert!(refusal().contains("mode 0644") && refusal().contains("chmod 600"), "{}", refusal());
    fs::copy(cluster.path("net/party-2/keys/consenter.key"), &key).unwrap();
    assert!(refusal().contains("the key of party 2 consenter"), "{}", refusal());
    fs::copy(cluster.path("net/client/client.key"), &key).unwrap();
    assert!(refusal().contains("no such key"), "{}", refusal());
    fs::remove_file(&key).unwrap();
    assert!(refusal().contains("consenter.key: there is no such file"), "{}", refusal());
    folder.signer(Role::Router(0)).unwrap();
}

#[test]
fn cores_prints_the_map_in_force() {
    let cluster = Cluster::init("");
    let map = |party: usize| -> serde_json::Value {
        let json = cluster.arma(&format!("cores net/party-{party} --json")).succeeds();
        serde_json::from_str(&json).unwrap()
    };
    let shares = Topology::of_this_host().unwrap().split(4);
    for (party, share) in (1..).zip(&shares) {
        let map = map(party);
        assert_eq!(map["origin"], "shared");
        let mut nodes = map["nodes"].as_object().unwrap().values();
        assert!(nodes.len() == 5 && nodes.all(|cpu| share.iter().any(|own| *cpu == own.0)));
    }

    let cpu = shares[3][0];
    let lists = ["routers", "shards", "consensus", "assemblers"].map(|k| format!("{k} = {cpu}\n"));
    cluster.edit(PARTY_FILE, |text| text + "[cores]\n" + &lists.concat());
    assert_eq!(map(1)["executors"], serde_json::json!([cpu.0]));
    let table = cluster.arma("cores net/party-1").succeeds();
    let row = table.lines().find(|row| row.trim().starts_with(&format!("{cpu} "))).unwrap();
    assert!(row.ends_with("router:0 batcher:0 batcher:1 consenter assembler:0"), "{table}");
}

#[test]
fn rejoin_keeps_every_old_journal_and_holds_until_the_consenter_has_synced() {
    let cluster = Cluster::init("");
    let folder = load(&cluster);
    let past = || folder.past(Role::Consenter).unwrap();
    assert_eq!(past(), Past::None);
    folder.record_has_run().unwrap();
    assert_eq!(past(), Past::HasRun);

    let running = folder.lock(Role::Consenter).unwrap();
    cluster.arma("rejoin net/party-1").fails_saying(&["in use", "stop"]);
    assert_eq!(past(), Past::HasRun);
    drop(running);

    let journal = "net/party-1/data/consenter/journal";
    for number in ["1", "2"] {
        fs::create_dir(cluster.path(journal)).unwrap();
        fs::write(cluster.path(&format!("{journal}/segment")), number).unwrap();
        assert!(cluster.arma("rejoin net/party-1").succeeds().contains("journal.aside-"));
    }
    for number in ["1", "2"] {
        assert_eq!(cluster.text(&format!("{journal}.aside-{number}/segment")), number);
    }
    assert_eq!(past(), Past::Lost);
    folder.record_has_run().unwrap();
    assert_eq!(past(), Past::HasRun);
}
