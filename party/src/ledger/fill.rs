//! Writes verified blocks into the empty logs of a stopped party.
//!
//! Headers follow their batches to the disk, so the logs are a whole ledger wherever the filling ends.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use arma_roles::node::{LogId, logs_of};
use arma_roles::{note_at_block, note_starting_after};
use arma_storage::{Entry, Log, Ring, UringDisk};
use arma_wire::archive::Archivable;
use arma_wire::{Batch, CertifiedHeader, Header, NodeId, Role};

use super::LedgerError;
use crate::folder::{FolderError, NodeLock, PartyFolder};

const WRITE_BYTES: usize = 32 << 20;

pub struct Filling {
    ring: Rc<Ring>,
    /// Batch logs sort before header logs.
    logs: BTreeMap<(LogId, Role), (Log<UringDisk>, Vec<Entry>)>,
    waiting_bytes: usize,
    last: Option<Arc<CertifiedHeader>>,
    _stopped: Vec<NodeLock>,
}

impl Filling {
    /// Opens the logs of the batchers and assemblers that run on this host.
    pub fn start(folder: &PartyFolder) -> Result<Self, LedgerError> {
        let (network, settings) = (folder.network(), folder.settings());
        let is_here = |role: &Role| {
            matches!(role, Role::Batcher(_) | Role::Assembler(_)) && folder.runs_here(*role)
        };
        let roles = Vec::from_iter(folder.roles().into_iter().filter(is_here));
        if roles.is_empty() {
            return Err(
                FolderError::new(folder.dir(), "no batcher or assembler has its key here").into()
            );
        }
        roles.iter().try_for_each(|role| folder.claim_disk(*role))?;
        let _stopped = roles.iter().map(|role| folder.lock(*role)).collect::<Result<_, _>>()?;
        let ring =
            Ring::new("fill").map_err(FolderError::cannot("use io_uring for", folder.dir()))?;
        let mut logs = BTreeMap::new();
        for role in roles {
            for id in logs_of(NodeId { party: folder.party(), role }, network, settings) {
                let dir = folder.log_dir(role, id);
                if dir.read_dir().is_ok_and(|mut files| files.next().is_some()) {
                    let fault = "this log is not empty; only a new or wiped party is filled, so move its data away first";
                    return Err(FolderError::new(&dir, fault).into());
                }
                logs.insert((id, role), dir);
            }
        }
        let mut opened = BTreeMap::new();
        for ((id, role), dir) in logs {
            folder.claim_sharing(role)?;
            let disk = ring.block_on(UringDisk::open(ring.clone(), &dir))?;
            let (log, _) = ring.block_on(Log::open(disk, folder.log_options()))?;
            opened.insert((id, role), (log, Vec::new()));
        }
        Ok(Self { ring, logs: opened, waiting_bytes: 0, last: None, _stopped })
    }

    /// Takes consecutive blocks. Unless the first is block 1, the ledger starts after it.
    pub fn push(
        &mut self,
        certified: Arc<CertifiedHeader>,
        batches: &[Batch],
    ) -> Result<(), LedgerError> {
        let header = &certified.header;
        if self.last.is_none() && header.number.0 > 1 {
            self.put(LogId::Headers, &Entry::Note(note_starting_after(header).into()));
        }
        for batch in batches {
            self.waiting_bytes += batch.archive().len();
            let record = Entry::Record { key: batch.height().0, bytes: batch.archive().clone() };
            self.put(LogId::Batches(batch.place().shard), &record);
        }
        let bytes = certified.as_ref().to_archive();
        self.waiting_bytes += bytes.len();
        self.put(LogId::Headers, &Entry::Record { key: header.number.0, bytes: bytes.into() });
        self.last = Some(certified);
        if self.waiting_bytes >= WRITE_BYTES { self.write() } else { Ok(()) }
    }

    /// Tells the batchers to go on from the last block, and gives that.
    pub fn finish(mut self) -> Result<Option<Header>, LedgerError> {
        let last = self.last.take().map(|certified| certified.header.clone());
        for ((_, role), (_, entries)) in &mut self.logs {
            if let (Role::Batcher(shard), Some(last)) = (role, &last) {
                entries.push(Entry::Note(note_at_block(last, *shard).into()));
            }
        }
        self.write()?;
        self.logs.into_values().try_for_each(|(log, _)| self.ring.block_on(log.close()))?;
        Ok(last)
    }

    fn put(&mut self, to: LogId, entry: &Entry) {
        let logs = self.logs.iter_mut().filter(|((id, _), _)| *id == to);
        logs.for_each(|(_, (_, entries))| entries.push(entry.clone()));
    }

    fn write(&mut self) -> Result<(), LedgerError> {
        self.waiting_bytes = 0;
        for (log, entries) in self.logs.values_mut().filter(|(_, entries)| !entries.is_empty()) {
            self.ring.block_on(log.append(&std::mem::take(entries)))?;
        }
        Ok(())
    }
}
