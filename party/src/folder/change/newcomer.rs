//! The folder of a party that is added to a network whose folders lie together.
//!
//! Its keys must be on disk before the change is sent, and `party-N` must be able to run as soon
//! as it appears. So it waits as `party-N.pending` until the change is seen to have applied.

use std::fs;
use std::path::{Path, PathBuf};

use arma_wire::{Network, Party, PartyId};

use super::AdminFolder;
use crate::folder::addresses::{Host, local_place, next_port};
use crate::folder::configs::store_configs;
use crate::folder::create::{CreateError, NewParty, Shape};
use crate::folder::draft::Draft;
use crate::folder::durable::sync_parent;
use crate::folder::public_half::{PUBLIC_FILE, PublicHalf};
use crate::folder::reading::read_file;
use crate::folder::{FolderError, NETWORK_FILE};

/// Where a new party listens. By default that is beside the others, if they are on this machine.
#[derive(Clone, Debug, Default)]
pub struct Placement {
    pub host: Option<Host>,
    pub base_port: Option<u16>,
}

pub struct Newcomer {
    party: Party,
    /// `None` if an earlier attempt has written the folder.
    unwritten: Option<NewParty>,
    dir: PathBuf,
}

impl AdminFolder {
    /// Makes a party with the next free number after `others`, and the shape of the first party.
    /// Writes nothing.
    pub fn newcomer(&self, place: &Placement, others: &[Party]) -> Result<Newcomer, CreateError> {
        let id = self.network.next_party_id().plus(others.len() as u16);
        let dir = self.dir.join(format!("party-{id}"));
        if dir.symlink_metadata().is_ok() {
            let message = "this already exists; add it with --include, or move it away";
            return Err(FolderError::new(&dir, message).into());
        }
        if let Some(waiting) = self.waiting(id) {
            return Ok(waiting);
        }
        let config = self.network.config();
        let shape = Shape {
            all_share_logs: false,
            shards: config.shards,
            routers: config.parties[0].routers.len() as u16,
            assemblers: config.parties[0].assemblers.len() as u16,
            base_port: 0,
        };
        // A removed party may still be listening.
        let former = self.network.former_parties().filter_map(|(id, _)| self.network.party(id));
        let taken = Vec::from_iter(config.parties.iter().chain(former).chain(others));
        let (host, port) = match &place.host {
            Some(host) => (host.clone(), next_port(&taken, host)),
            None => local_place(&taken, id, shape.nodes()).ok_or(CreateError::NoHost)?,
        };
        let new = NewParty::generate(id, &host, place.base_port.map_or(port, usize::from), shape)?;
        Ok(Newcomer { party: new.public.clone(), unwritten: Some(new), dir })
    }

    /// Gives each waiting folder whose party is now listed its configs and its name.
    pub fn admit_newcomers(&self) -> Result<Vec<PathBuf>, FolderError> {
        let is_listed = |it: &Newcomer| self.network.party(it.party.id) == Some(&it.party);
        let listed = self.network.members().filter_map(|id| self.waiting(id)).filter(is_listed);
        listed.map(|newcomer| newcomer.admit(&self.network)).collect()
    }

    fn waiting(&self, id: PartyId) -> Option<Newcomer> {
        let dir = self.dir.join(format!("party-{id}"));
        let party = PublicHalf::read(&pending(&dir)).ok()?.parties.pop()?;
        Some(Newcomer { party, unwritten: None, dir })
    }
}

impl Newcomer {
    pub fn party(&self) -> &Party {
        &self.party
    }

    /// Writes the waiting folder. Call it before the change is sent.
    pub fn reserve(&mut self) -> Result<(), FolderError> {
        let Some(new) = self.unwritten.take() else { return Ok(()) };
        let genesis = read_file(&self.dir.with_file_name(NETWORK_FILE))?;
        let mut draft = Draft::default();
        new.add_to(&mut draft, Path::new(""));
        draft.add(NETWORK_FILE, String::from_utf8_lossy(&genesis).into_owned());
        draft.add(PUBLIC_FILE, PublicHalf::text_for_party(&self.party));
        draft.publish(&pending(&self.dir))
    }

    fn admit(self, network: &Network) -> Result<PathBuf, FolderError> {
        let pending = pending(&self.dir);
        store_configs(&pending, network)?;
        fs::rename(&pending, &self.dir)
            .and_then(|()| sync_parent(&self.dir))
            .map_err(FolderError::cannot("rename", &pending))?;
        Ok(self.dir)
    }
}

fn pending(dir: &Path) -> PathBuf {
    dir.with_extension("pending")
}
