//! How Prometheus and `arma top` find a party's processes.
//!
//! Each process writes `monitor/ROLE.json` in the data folder, named for its first role, in the
//! format of Prometheus's file-based discovery. The file outlives the process, so that Prometheus
//! sees it as down and not as gone. The process holds a lock on it, which tells a live file from
//! one whose port may by now be another program's.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use arma_party::folder::PartyFolder;
use arma_wire::Role;
use serde::{Deserialize, Serialize};

use super::snapshot::{Snapshot, VERSION};

const TIMEOUT: Duration = Duration::from_secs(2);
/// Far above the snapshot of the largest party.
const MOST_BYTES: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
struct Group {
    targets: [SocketAddr; 1],
    labels: Labels,
}

#[derive(Serialize, Deserialize)]
struct Labels {
    /// Prometheus would otherwise name the process by its port, which may change with each start.
    instance: String,
    /// Prometheus drops a label with this prefix.
    #[serde(rename = "__meta_arma_version")]
    version: String,
}

/// A live file.
pub(super) struct Target {
    _locked: File,
}

fn path_of(folder: &PartyFolder, role: Role) -> PathBuf {
    folder.data_dir().join("monitor").join(format!("{}.json", role.file_name()))
}

impl Target {
    /// Removes what earlier processes wrote for the roles that this one now runs.
    pub(super) fn withdraw(folder: &PartyFolder, roles: &[Role]) {
        for role in roles {
            fs::remove_file(path_of(folder, *role)).ok();
        }
    }

    pub(super) fn publish(folder: &PartyFolder, role: Role, bound: SocketAddr) -> io::Result<Self> {
        let ip = match bound.ip() {
            IpAddr::V4(ip) if ip.is_unspecified() => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(ip) if ip.is_unspecified() => Ipv6Addr::LOCALHOST.into(),
            ip => ip,
        };
        let instance = format!("party-{}/{}", folder.party(), role.file_name());
        let labels = Labels { instance, version: VERSION.to_string() };
        let group = Group { targets: [SocketAddr::new(ip, bound.port())], labels };
        let path = path_of(folder, role);
        let draft = path.with_extension("new");
        fs::create_dir_all(path.parent().unwrap_or(folder.dir()))?;
        let mut file = File::create(&draft)?;
        file.try_lock()?;
        file.write_all(&serde_json::to_vec(&[group])?)?;
        fs::rename(draft, path).map(|()| Self { _locked: file })
    }
}

/// Asks each of the party's processes that runs on this host. An error is a sentence.
pub fn snapshots(folder: &PartyFolder) -> Vec<Result<Snapshot, String>> {
    let of = |role| {
        let path = path_of(folder, role);
        let address = match live_address(&path) {
            Ok(address) => address?,
            Err(error) => return Some(Err(format!("cannot read {}: {error}", path.display()))),
        };
        let silent = |error| format!("the process of {role} does not answer at {address}: {error}");
        Some(fetch(address).map_err(silent))
    };
    folder.roles().into_iter().filter_map(of).collect()
}

fn live_address(path: &Path) -> io::Result<Option<SocketAddr>> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    match file.try_lock_shared() {
        Ok(()) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
        Err(TryLockError::WouldBlock) => {
            let [group]: [Group; 1] = serde_json::from_reader(file.take(MOST_BYTES))?;
            if group.labels.version != VERSION.to_string() {
                return Err(io::Error::other("another version of arma wrote it; use that one"));
            }
            Ok(Some(group.targets[0]))
        }
    }
}

fn fetch(address: SocketAddr) -> io::Result<Snapshot> {
    let mut stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(format!("GET /snapshot HTTP/1.1\r\nHost: {address}\r\n\r\n").as_bytes())?;
    let mut response = String::new();
    stream.take(MOST_BYTES).read_to_string(&mut response).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => io::ErrorKind::TimedOut.into(),
        _ => error,
    })?;
    Ok(serde_json::from_str(response.split_once("\r\n\r\n").unwrap_or_default().1)?)
}
