//! Reading a party's folder. `arma cores` loads one and starts nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use arma_party::LinkLimits;
use arma_party::MonitorSettings;
use arma_party::folder::PartyFolder;
use arma_roles::Settings;
use arma_roles::node::Past;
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
        ("[cores]\nshards = \"1;2\"", ["is not a CPU list", "2-9,12"]),
        ("[cores]\nshard.0 = 0", ["no CPU", "add a line like"]),
        ("[disks]\nshard.2 = \"a\"", ["disks.shard.2", "shards are 0 to 1"]),
        ("[disks]\nshards = [\"a\", \"\"]", ["disks.shards", "empty path"]),
        ("[monitor]\nport = 65534", ["monitor.port", "65531 at most"]),
        ("#[engine]\nbatch_size = 9", ["batch_size is outside any table", "under [engine]"]),
        ("[engine]\nbind = \"::\"", ["bind is under [engine]", "[links] or [monitor]"]),
        ("[links]\ndata = \"d\"", ["data is under [links]", "above the first table"]),
        ("#[cores]\nshard.0 = 1", ["shard is outside any table", "[cores] or [disks]"]),
        ("[engine]\nwindow = 5", ["belongs in network.toml", "[protocol]"]),
    ] {
        cluster.edit(PARTY_FILE, |_| format!("version = 1\nparty = 1\n{table}\n"));
        let phrases = [PARTY_FILE, "line 4", phrases[0], phrases[1]];
        cluster.arma("cores net/party-1").fails_saying(&phrases);
    }
}

#[test]
fn a_batcher_whose_log_has_been_the_ledger_refuses_a_config_that_would_prune_it() {
    let cluster = Cluster::init("--parties 1");
    let party = cluster.start(1);
    cluster.submit(&["kept".into()]);
    party.stop();
    let shared = cluster.text(PARTY_FILE);
    cluster.edit(PARTY_FILE, |_| "version = 1\nparty = 1\nengine.share_logs = false\n".into());
    cluster.arma("run net/party-1").fails_saying(&["shared.toml", "share_logs = true"]);
    let checked = cluster.arma("check net/party-1 --no-disk");
    assert!(!checked.status.success() && checked.stdout.contains("shared logs"));
    cluster.edit(PARTY_FILE, |_| shared);
    let _party = cluster.start(1);
    assert_eq!(cluster.ledger(1, 1), ["kept"]);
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
fn other_odd_forms_of_a_file_load_or_name_their_cause() {
    let cluster = Cluster::init("");
    let clean = "version = 1\nparty = 1\n[engine]\npool_size = \"5MiB\"\n";
    let save = |bytes: &[u8]| fs::write(cluster.path(PARTY_FILE), bytes).unwrap();
    let spaced = ["\n\n\n", " \t\n", "\n\t"].map(|end| clean.replace('\n', end));
    for text in spaced.iter().map(String::as_str).chain([clean.trim_end()]) {
        save(text.as_bytes());
        assert_eq!(load(&cluster).settings().pool_size.0, 5 << 20, "{text:?}");
    }
    let utf16 = Vec::from_iter(clean.encode_utf16().flat_map(u16::to_le_bytes));
    for (bytes, cause) in [
        ([b"\xff\xfe", &utf16[..]].concat(), "UTF-16"),
        (utf16, "UTF-16"),
        ([clean.as_bytes(), b"# caf\xe9"].concat(), "line 5 is not UTF-8"),
        (clean.replace('\n', "\r").into(), "carriage return"),
        (clean.replace('"', "\u{201d}").into(), "line 4"),
        (format!("{clean}pool_size = 1").into(), "duplicate key"),
    ] {
        save(&bytes);
        cluster.arma("cores net/party-1").fails_saying(&[PARTY_FILE, cause]);
    }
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
    let settings =
        Settings { client_rate: None, ledger_size: None, share_logs: None, spin: None, ..settings };
    assert_eq!(settings, Settings::default());
    assert_eq!(MonitorSettings { port: None, ..folder.monitor().clone() }, Default::default());
    assert_eq!(LinkLimits { bind: None, ..links }, LinkLimits::default());
}

/// Each setting's table and key, with the second cell of its row in the manual or its value in a
/// new file.
type Reference = BTreeMap<(String, String), String>;

fn in_the_manual(file: &str) -> Reference {
    let manual = include_str!("../../docs/configuration.md");
    let section = manual.split("\n## ").find(|section| section.starts_with(file)).unwrap();
    let (mut table, mut rows) = ("", Reference::new());
    for line in section.lines() {
        table = line.strip_prefix("### ").unwrap_or(table);
        if let Some((key, cells)) = line.strip_prefix("| `").and_then(|row| row.split_once("` | "))
        {
            let default = cells.split(" | ").next().unwrap().to_owned();
            rows.insert((table.to_owned(), key.replace(".S", ".0")), default);
        }
    }
    rows
}

fn in_a_file(text: &str) -> Reference {
    let (mut table, mut rows) = ("", Reference::new());
    for line in text.lines().map(switch_on).filter(|line| !line.starts_with(['#', ' '])) {
        table = if line.starts_with('[') { line } else { table };
        if let Some((key, value)) = line.split_once(" = ") {
            rows.insert((table.to_owned(), key.to_owned()), value.to_owned());
        }
    }
    rows
}

#[test]
fn the_manual_has_each_key_of_both_files_with_its_default_and_no_other() {
    let cluster = Cluster::init("");
    for (name, path) in [("party.toml", PARTY_FILE), ("network.toml", NETWORK_FILE)] {
        let (manual, file) = (in_the_manual(name), in_a_file(&cluster.text(path)));
        assert_eq!(Vec::from_iter(manual.keys()), Vec::from_iter(file.keys()));
        let defaults = Vec::from_iter(manual.iter().filter(|(_, cell)| cell.starts_with('`')));
        assert!(defaults.len() > 10);
        for (key, default) in defaults {
            assert_eq!(default.trim_matches('`'), file[key], "{key:?}");
        }
    }
}

#[test]
fn a_new_party_file_shows_every_key_that_the_code_takes() {
    let cluster = Cluster::init("");
    let shown = in_a_file(&cluster.text(PARTY_FILE));
    for table in BTreeSet::from_iter(shown.keys().map(|(table, _)| table)) {
        cluster.edit(PARTY_FILE, |_| format!("version = 1\n{table}\nunheard_of = 1"));
        let refusal = PartyFolder::load(&cluster.path("net/party-1")).unwrap_err().to_string();
        for key in refusal.split_once("expected").unwrap().1.split('`').skip(1).step_by(2) {
            let is_it = |(its_table, its_key): &(String, String)| {
                (its_table == table && its_key.split('.').next() == Some(key))
                    || *its_table == format!("[{key}]")
            };
            assert!(shown.keys().any(is_it), "{table} {key}");
        }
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
    folder.record_has_run(Role::Consenter).unwrap();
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
    folder.record_has_run(Role::Consenter).unwrap();
    assert_eq!(past(), Past::HasRun);
}
