//! One network's archive: its manifest, its configs, and the search for an object.

use std::sync::Arc;

use arma_wire::frame::Limit;
use arma_wire::{BlockNumber, ConfigNumber, ConfigStep, Network, Timestamp};
use serde::Deserialize;

use crate::format::VERSION;
use crate::object::Object;
use crate::{ArchiveError, Result, Store, layout};

const LONGEST_MANIFEST_BYTES: u64 = 4096;

#[derive(Clone)]
pub struct Archive {
    pub(crate) store: Arc<Store>,
    pub(crate) network: Arc<Network>,
    /// No block from this one on may be missing.
    pub(crate) first: BlockNumber,
}

#[derive(Deserialize)]
struct Manifest {
    version: u32,
    #[serde(default)]
    network: String,
    #[serde(default)]
    first_block: BlockNumber,
}

impl Archive {
    /// `network` is any config of the network, such as the genesis. Later ones come from the store, and are verified.
    pub fn open(store: Arc<Store>, network: Arc<Network>) -> Result<Self> {
        let foreign = |why: String| ArchiveError::Foreign { url: store.location.to_string(), why };
        let part = store.get(layout::MANIFEST, 0..LONGEST_MANIFEST_BYTES)?;
        let part = part.ok_or_else(|| foreign(format!("it has no {}", layout::MANIFEST)))?;
        let manifest =
            arma_wire::text::decode(&part.bytes).ok().and_then(|it| toml::from_str(it).ok());
        let Manifest { version, network: id, first_block } =
            manifest.ok_or_else(|| ArchiveError::damaged(layout::MANIFEST, "it is malformed"))?;
        if version != VERSION {
            return Err(foreign(format!(
                "it has format version {version}, and this release knows {VERSION}"
            )));
        }
        if id != network.id().to_string() {
            let (theirs, ours) = (id.escape_default().to_string(), network.id());
            return Err(foreign(format!(
                "it belongs to network {theirs:.8}, and this is {ours:.8}"
            )));
        }
        let mut archive = Self { store, network, first: first_block.max(BlockNumber(1)) };
        archive.learn_configs()?;
        Ok(archive)
    }

    /// Makes the store an archive that starts at `first`, unless it is one.
    pub(crate) fn begin(store: &Store, network: &Network, first: BlockNumber) -> Result<()> {
        let text = format!(
            "# Written by arma. The objects beside this file hold a network's ledger.\n\
             version = {VERSION}\nnetwork = \"{}\"\nfirst_block = {first}\n",
            network.id()
        );
        // A store that ignores the condition on a write must not lose another network's manifest.
        if store.get(layout::MANIFEST, 0..1)?.is_none() {
            store.create(layout::MANIFEST, vec![text.into()])?;
        }
        Ok(())
    }

    /// A folder that was unmounted takes objects all the same.
    pub(crate) fn check_presence(&self) -> Result<()> {
        let gone = || ArchiveError::Store(format!("it has no {} any more", layout::MANIFEST));
        self.store.get(layout::MANIFEST, 0..1)?.map(drop).ok_or_else(gone)
    }

    /// The newest config that is known.
    pub fn network(&self) -> &Arc<Network> {
        &self.network
    }

    pub fn first_block(&self) -> Result<BlockNumber> {
        let first = layout::object_after(&self.store, BlockNumber(0))?;
        Ok(first.map_or(self.first, |first| first.min(self.first)))
    }

    pub fn last_block(&self) -> Result<Option<BlockNumber>> {
        let Some(first) = layout::last_object(&self.store)? else { return Ok(None) };
        Ok(self.object_at(first)?.map(|object| object.head.last()))
    }

    /// Where the first block of this time or later is, by the store's word alone.
    pub fn guess_block_since(&self, time: Timestamp) -> Result<BlockNumber> {
        let Some(first) = layout::object_before(&self.store, time)? else { return Ok(self.first) };
        let earlier = |it: Object| it.head.entries.partition_point(|entry| entry.time < time);
        Ok(first.plus(self.object_at(first)?.map_or(0, earlier) as u64))
    }

    pub(crate) fn object_at(&self, first: BlockNumber) -> Result<Option<Object>> {
        Object::open(&self.store, self.network.id(), first)
    }

    pub(crate) fn object_with(&self, block: BlockNumber) -> Result<Option<Object>> {
        // Parties that began to share a store at different blocks write objects that overlap.
        let firsts = layout::objects_beside(&self.store, block)?;
        for first in firsts.into_iter().rev().filter(|first| *first <= block) {
            if let Some(object) = self.object_at(first)?.filter(|object| object.holds(block)) {
                return Ok(Some(object));
            }
        }
        Ok(None)
    }

    /// Well-formed, and otherwise unchecked.
    pub(crate) fn step(&self, number: ConfigNumber) -> Result<Option<ConfigStep>> {
        let name = layout::step(number);
        let Some(part) = self.store.get(&name, 0..2 * Limit::CONFIGS.0 as u64)? else {
            return Ok(None);
        };
        match ConfigStep::from_file(&part.bytes).map_err(|it| ArchiveError::damaged(&name, it))? {
            step if step.number() == number => Ok(Some(step)),
            step => Err(ArchiveError::damaged(
                &name,
                format_args!("it leads to config {}", step.number()),
            )),
        }
    }

    pub(crate) fn learn_configs(&mut self) -> Result<()> {
        while let Some(step) = self.step(self.network.config_number().next())? {
            let damaged = |fault| ArchiveError::damaged(&layout::step(step.number()), fault);
            self.network = self.network.follow([&step]).map_err(damaged)?;
        }
        Ok(())
    }
}
