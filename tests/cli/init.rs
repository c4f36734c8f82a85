//! `arma init`, and how the command as a whole behaves.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use arma_party::folder::PartyFolder;
use arma_wire::{Network, SecretKey};

use crate::cluster::Cluster;
use crate::process::Process;

fn addresses(network: &Network) -> Vec<(String, u16)> {
    let endpoints = network.config().nodes().map(|(_, endpoint)| endpoint.host_and_port().unwrap());
    endpoints.map(|(host, port)| (host.to_owned(), port)).collect()
}

#[test]
fn by_default_four_parties_take_consecutive_ports_and_clients_sign_over_tls() {
    let cluster = Cluster::init("");
    let network = cluster.network();
    assert_eq!((network.size(), network.shards().len()), (4, 2));
    assert!(network.config().clients.signed && network.config().clients.tls);
    let expected = (cluster.base_port()..).take(20).map(|port| ("127.0.0.1".to_owned(), port));
    assert_eq!(addresses(&network), expected.collect::<Vec<_>>());
}

#[test]
fn each_folder_works_elsewhere_and_holds_only_its_own_secrets() {
    let flags = "--parties 5 --shards 3 --routers 2 --assemblers 4 --clients 3 --window 77";
    let cluster = Cluster::init(&format!("{flags} --unsigned --plain-clients"));
    let network = cluster.network();
    assert_eq!(network.config().protocol.window, 77);
    assert!(!network.config().clients.signed && !network.config().clients.tls);

    fs::rename(cluster.path("net/party-5"), cluster.path("moved")).unwrap();
    let folder = PartyFolder::load(&cluster.path("moved")).unwrap();
    assert_eq!((folder.network().id(), folder.roles().len()), (network.id(), 10));
    assert_eq!(cluster.files("moved/keys").len(), 11);
    let admin = SecretKey::from_file(cluster.text("moved/keys/admin.key").as_bytes()).unwrap();
    assert_eq!(network.party_of_admin(&admin.public()), Some(folder.party()));
    for role in folder.roles() {
        assert_eq!(folder.signer(role).unwrap().node().role, role);
    }
    for name in ["client.key", "client-2.key", "client-3.key"] {
        let key = SecretKey::from_file(cluster.text(&format!("net/client/{name}")).as_bytes());
        assert!(network.lists_client(&key.unwrap().public()));
    }
    assert_eq!(cluster.text("net/client/network.toml"), cluster.text("net/network.toml"));
}

#[test]
fn secret_files_are_for_their_owner_alone() {
    let cluster = Cluster::init("");
    let is_secret = |path: &_| fs::read_to_string(path).unwrap().contains("secret-key");
    let secrets: Vec<_> = cluster.files("net").into_iter().filter(is_secret).collect();
    assert_eq!(secrets.len(), 25);
    for path in secrets {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600, "{path:?}");
    }
}

#[test]
fn a_network_too_large_for_200_ports_gets_a_loopback_address_for_each_party() {
    for (parties, shards, hosts) in [(1, 64, 1), (40, 2, 1), (41, 2, 41), (64, 64, 64)] {
        let cluster = Cluster::init(&format!("--parties {parties} --shards {shards}"));
        let addresses = addresses(&cluster.network());
        assert_eq!(addresses.len(), parties * (shards + 3));
        let range = cluster.base_port()..cluster.base_port() + 200;
        assert!(addresses.iter().all(|(_, port)| range.contains(port)));
        let used: BTreeSet<_> = addresses.into_iter().map(|(host, _)| host).collect();
        assert_eq!(used, (1..=hosts).map(|party| format!("127.0.0.{party}")).collect());
    }
}

#[test]
fn hosts_may_be_names_or_addresses_and_parties_on_one_host_share_no_port() {
    let hosts = "a.example,192.0.2.1,2001:db8::1,[2001:db8::1],localhost,127.0.0.1";
    let cluster = Cluster::init(&format!("--parties 6 --hosts {hosts}"));
    let network = cluster.network();
    let firsts: Vec<_> = network.config().parties.iter().map(|p| &p.routers[0].address).collect();
    let (base, next) = (cluster.base_port(), cluster.base_port() + 5);
    let expected = format!(
        "a.example:{base} 192.0.2.1:{base} [2001:db8::1]:{base} [2001:db8::1]:{next} \
         localhost:{base} 127.0.0.1:{next}"
    );
    assert_eq!(firsts, expected.split(' ').collect::<Vec<_>>());
}

#[test]
fn wrong_usage_exits_with_2_and_writes_nothing() {
    let cluster = Cluster::empty();
    for (flags, phrase) in [
        ("--parties 0", "1..=64"),
        ("--parties 65", "1..=64"),
        ("--shards 0", "1..=128"),
        ("--shards 129", "1..=128"),
        ("--routers 65", "1..=64"),
        ("--routers 0", "--routers"),
        ("--window 0", "--window"),
        ("--base-port 65530", "lower the base port"),
        ("--hosts a.example,b.example", "--parties 2"),
        ("--parties 1 --hosts a.example:7000", "with no port"),
        ("--parties 1 --hosts 192.0.2.300", "is not a host"),
        ("--parties 1 --hosts 0.0.0.0", "links.bind"),
    ] {
        cluster.arma(&format!("init net {flags}")).exits(2, &[phrase]);
        assert!(!cluster.path("net").exists());
    }
}

#[test]
fn nothing_is_ever_overwritten() {
    let cluster = Cluster::init("");
    let contents = || -> Vec<_> {
        cluster.files("").into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect()
    };
    let before = contents();
    cluster.arma("init net").fails_saying(&["net/network.toml", "never overwrites"]);
    assert!(contents() == before);

    // What is left of a network is protected just as well, and a stranger's file is no obstacle.
    fs::create_dir_all(cluster.path("old/party-3")).unwrap();
    fs::write(cluster.path("old/notes"), "mine").unwrap();
    cluster.arma("init old").fails_saying(&["old/party-3"]);
    assert_eq!(cluster.path("old").read_dir().unwrap().count(), 2);
    cluster.arma("init old --parties 2").succeeds();
    assert_eq!(cluster.text("old/notes"), "mine");
}

#[test]
fn a_write_that_fails_half_way_leaves_nothing() {
    let cluster = Cluster::empty();
    // Keys fit in a file of 512 bytes, and configs do not.
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", "trap '' XFSZ; ulimit -f 1; exec \"$0\" init \"$1\""]);
    shell.arg(env!("CARGO_BIN_EXE_arma")).arg(cluster.path("deep/net"));
    Process::spawn(shell).finish().fails_saying(&["deep/net", "too large"]);
    assert!(!cluster.path("deep").exists());
}

#[test]
fn a_closed_pipe_ends_the_command_quietly() {
    let cluster = Cluster::init("");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = cluster.command("cores net/party-1");
    let output = command.stdout(writer).stderr(Stdio::piped()).output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}

#[test]
fn the_command_states_its_version_and_refuses_a_mistyped_log_level() {
    let cluster = Cluster::empty();
    let version = format!("arma {}\n", env!("CARGO_PKG_VERSION"));
    assert_eq!(cluster.arma("--version").succeeds(), version);
    let mut command = cluster.command("init net");
    command.env("ARMA_LOG", "dbug");
    Process::spawn(command).finish().exits(2, &["ARMA_LOG is \"dbug\"", "debug"]);
}
