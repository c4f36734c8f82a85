//! `party.toml`: what a party chooses for itself.

mod disks;
mod misplaced;
mod rewrite;

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::time::Duration;

use arma_roles::Settings;
use arma_tuning::{CoreMap, CoreSettings};
use arma_wire::units::Size;
use arma_wire::{Network, PartyId, text};
use serde::Deserialize;
use toml::de::DeTable;

use self::disks::Disks;
use super::reading::{parse_versioned, read_file};
use super::{FolderError, NETWORK_FILE, PartyFolder};
use crate::MonitorSettings;
use crate::{ArchiveSettings, LinkLimits};

pub(super) const VERSION: u32 = 1;
/// The window counts transactions, whose size only the clients know.
const USUAL_TRANSACTION_BYTES: u64 = 300;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Keys {
    #[serde(rename = "version")]
    _version: u32,
    pub(super) party: PartyId,
    pub(super) data: Option<PathBuf>,
    #[serde(default)]
    pub(super) engine: Settings,
    #[serde(default)]
    pub(super) links: LinkLimits,
    #[serde(default)]
    pub(super) cores: CoreSettings,
    #[serde(default)]
    disks: Disks,
    #[serde(default)]
    monitor: MonitorSettings,
    #[serde(default)]
    archive: ArchiveSettings,
}

/// Keeps its text, so that a fault found later can still be traced to its line.
#[derive(Clone, Debug)]
pub(super) struct PartyFile {
    path: PathBuf,
    text: String,
    pub(super) keys: Keys,
}

impl PartyFile {
    pub(super) fn read(path: &Path) -> Result<Self, FolderError> {
        Self::parse(path, &read_file(path)?)
    }

    fn parse(path: &Path, bytes: &[u8]) -> Result<Self, FolderError> {
        let text = text::decode(bytes).map_err(|error| FolderError::new(path, error))?;
        let keys = parse_versioned(path, bytes, VERSION).map_err(|error| {
            // In another version's file a key may well have another place.
            let version = text.parse::<toml::Table>().ok().and_then(|mut it| it.remove("version"));
            match misplaced::find(text).filter(|_| version.is_none_or(|it| it == VERSION.into())) {
                Some((offset, hint)) => FolderError::new(path, hint).on_line(line_at(text, offset)),
                None => error,
            }
        })?;
        Ok(Self { path: path.to_owned(), text: text.to_owned(), keys })
    }

    /// Refuses what parses, but cannot work.
    pub(super) fn check(&self, network: &Network) -> Result<(), FolderError> {
        let Keys { party, data, .. } = &self.keys;
        if network.party(*party).is_none() {
            let listed: Vec<_> = network.parties().map(|id| id.to_string()).collect();
            let fault = format!(
                "is {party}, but {NETWORK_FILE} lists only {}; if the party was added later, run \
                 `arma reconfigure fetch` on this folder",
                listed.join(", ")
            );
            return Err(self.error_in(&["party"], fault));
        }
        if data.as_ref().is_some_and(|path| path.as_os_str().is_empty()) {
            return Err(self.error_in(&["data"], "is empty; name a folder, or remove the line"));
        }
        let nodes = network.party(*party).map_or(0, |party| party.nodes().count());
        let last_port = (1 << 16) - nodes;
        if self.keys.monitor.port.is_some_and(|port| usize::from(port.get()) > last_port) {
            let fault =
                format!("leaves no port for each of {nodes} nodes; use {last_port} at most");
            return Err(self.error_in(&["monitor", "port"], fault));
        }
        self.check_disks(network.config().shards)?;
        self.check_bounds()?;
        // A running party goes along with any change of config, so it must also start after one.
        match self.check_fit(network) {
            Err(_) if network.history().any(|earlier| self.check_fit(earlier).is_ok()) => Ok(()),
            fit => fit,
        }
    }

    fn check_bounds(&self) -> Result<(), FolderError> {
        let Keys { engine, links, .. } = &self.keys;
        self.check_size(["engine", "batch_size"], engine.batch_size, (Size::kib(1), ""))?;
        self.check_size(["engine", "client_window"], engine.client_window, (Size::kib(1), ""))?;
        self.check_size(["links", "client_queue"], links.client_queue, (Size::mib(1), ""))?;
        if let Some(size) = engine.ledger_size {
            self.check_size(["engine", "ledger_size"], size, (Size::mib(1), ""))?;
        }
        if !(Size::kib(1)..=Size::mib(1024)).contains(&self.keys.archive.object_size) {
            return Err(self.error_in(&["archive", "object_size"], "must be between 1KiB and 1GiB"));
        }
        let timeouts = [
            ("handshake_timeout", links.handshake_timeout),
            ("frame_timeout", links.frame_timeout),
            ("silence_timeout", links.silence_timeout),
        ];
        for (key, timeout) in timeouts {
            if !(Duration::from_millis(1)..=Duration::from_secs(3600)).contains(&timeout) {
                return Err(self.error_in(&["links", key], "must be between 1ms and 1h"));
            }
        }
        Ok(())
    }

    /// Holds the settings against the network's limits. A misfit costs only speed: an empty pool or
    /// queue takes a message of any size, and the roles cut pauses short.
    fn check_fit(&self, network: &Network) -> Result<(), FolderError> {
        let Keys { engine, links, .. } = &self.keys;
        let frame = (Size(network.max_frame_bytes() as u64), ", this network's largest frame");
        let batch = (network.config().limits.batch_size, ", this network's largest batch");
        self.check_size(["engine", "pool_size"], engine.pool_size, frame)?;
        self.check_size(["links", "node_queue"], links.node_queue, batch)?;
        self.check_size(["links", "partial_frames"], links.partial_frames, frame)?;

        let (forward, defaults) = (network.config().timeouts.forward, Settings::default());
        let pauses = [
            ("batch_delay", engine.batch_delay, defaults.batch_delay),
            ("decision_gap", engine.decision_gap, defaults.decision_gap),
        ];
        for (key, pause, default) in pauses {
            if pause >= forward && pause > default {
                let fault = format!(
                    "is {pause:?}; keep it below {forward:?}, this network's timeouts.forward"
                );
                return Err(self.error_in(&["engine", key], fault));
            }
        }
        Ok(())
    }

    fn check_size(
        &self,
        key: [&str; 2],
        size: Size,
        (least, reason): (Size, &str),
    ) -> Result<(), FolderError> {
        if size < least {
            return Err(self.error_in(&key, format!("is {size}; make it at least {least}{reason}")));
        }
        Ok(())
    }

    pub(super) fn error_at(&self, offset: usize, message: impl Display) -> FolderError {
        FolderError::new(&self.path, message).on_line(line_at(&self.text, offset))
    }

    /// `key` is a dotted key's parts, and `fault` goes on from its name.
    fn error_in(&self, key: &[&str], fault: impl Display) -> FolderError {
        let message = format!("{} {fault}", key.join("."));
        match offset_of(&self.text, key) {
            Some(offset) => self.error_at(offset, message),
            None => FolderError::new(&self.path, message),
        }
    }
}

impl PartyFolder {
    pub fn monitor(&self) -> &MonitorSettings {
        &self.file.keys.monitor
    }

    pub fn archive(&self) -> &ArchiveSettings {
        &self.file.keys.archive
    }

    /// A ledger waits for its last object, so that is kept well below the ledger's limit.
    pub fn archive_object_size(&self) -> Size {
        let most = self.settings().ledger_size.map_or(u64::MAX, |limit| limit.0 / 4);
        self.archive().object_size.min(Size(most))
    }

    /// `fault` goes on from the name of `archive.url`.
    pub fn archive_error(&self, fault: impl Display) -> FolderError {
        self.file.error_in(&["archive", "url"], fault)
    }

    pub fn cores(&self) -> &CoreSettings {
        &self.file.keys.cores
    }

    /// `fault` goes on from the key's name.
    pub fn monitor_error(&self, key: &str, fault: impl Display) -> FolderError {
        self.file.error_in(&["monitor", key], fault)
    }

    /// What in one of this party's maps is slower than the host allows.
    pub fn clashes(&self, map: &CoreMap) -> Vec<FolderError> {
        map.clashes().iter().map(|clash| self.file.error_at(clash.offset, clash)).collect()
    }

    /// A setting that suited an earlier config, and does not suit the one in force.
    pub fn fit_warning(&self) -> Option<FolderError> {
        self.file.check_fit(&self.network).err()
    }

    /// A batcher that lost its disk rebuilds its window from other parties' ledgers.
    pub fn ledger_warning(&self) -> Option<FolderError> {
        let (size, config) = (self.settings().ledger_size?, self.network.config());
        let transactions = 2 * u64::from(config.protocol.window) * u64::from(config.shards);
        let each_bytes = USUAL_TRANSACTION_BYTES.min(config.limits.transaction_size.0);
        let wanted = Size::mib((transactions * each_bytes).div_ceil(1 << 20));
        let fault = format!(
            "is {size}, and with less than twice the shards' windows a batcher that lost its disk \
             may not rebuild its own; for transactions of {each_bytes} bytes make it {wanted}"
        );
        (size < wanted).then(|| self.file.error_in(&["engine", "ledger_size"], fault))
    }
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

fn offset_of(text: &str, key: &[&str]) -> Option<usize> {
    let document = DeTable::parse(text).ok()?;
    let (first, rest) = key.split_first()?;
    let mut value = document.get_ref().get(*first)?;
    for part in rest {
        value = value.get_ref().get(*part)?;
    }
    Some(value.span().start)
}
