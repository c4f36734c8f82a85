//! A read that takes from an archive all that it has, and then goes on from the parties.

use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use arma_archive::{Archive, ArchiveError, Blocks, Store};
use arma_wire::{BlockNumber, ConfigStep};

use super::{Block, ReadOptions, Reader};
use crate::{Client, Error};

const QUEUED_BLOCKS: usize = 4;

pub(super) struct Archived {
    client: Client,
    store: Arc<Store>,
    /// They start at the next block.
    options: ReadOptions,
    phase: Phase,
    /// Why the archive did not give the next block. It is the cause if the parties do not either.
    fault: Option<Error>,
    /// The archive's first block, if that is after the next one.
    starts_at: Option<BlockNumber>,
    /// The parties have said that the next block is gone, and the archive has been asked once more.
    has_turned_back: bool,
}

/// From the thread that reads the archive.
enum Word {
    Block(Block),
    /// It starts at this block, which is after the wanted one.
    StartsAt(BlockNumber),
    Failed(ArchiveError),
}

enum Phase {
    /// The lock is never taken. It makes the reader `Sync`.
    Archive(Mutex<Receiver<Word>>),
    Live(Reader),
    Finished,
}

impl Client {
    /// This client, reading from an archive too: `file:///some/folder` or `s3://bucket/prefix`, with S3's
    /// credentials in the usual `AWS_` variables.
    ///
    /// Reads and proofs then take from the archive all that it has, verified as always, and the rest from the
    /// parties. If no party answers, a read that does not follow gives the archive's blocks, and then
    /// [`Error::Unreadable`].
    ///
    /// For S3 it makes ring the process's default provider of rustls, unless you have installed one before.
    pub fn with_archive(mut self, url: &str) -> Result<Self, Error> {
        let store = url.parse().and_then(|location| Store::open(&location));
        self.archive = Some(store.map_err(archive_error)?);
        Ok(self)
    }

    /// By the archive's index, which is not trusted.
    pub(super) fn guess_block_since(&self, time: SystemTime) -> Option<BlockNumber> {
        Archive::open(self.archive.clone()?, self.newest())
            .ok()?
            .guess_block_since(time.into())
            .ok()
    }
}

fn archive_error(error: ArchiveError) -> Error {
    Error::Archive {
        problem: error.to_string(),
        transient: matches!(error, ArchiveError::Store(_)),
    }
}

impl Archived {
    pub(super) fn new(
        client: &Client,
        store: Arc<Store>,
        options: ReadOptions,
    ) -> Result<Self, Error> {
        let options = ReadOptions { from: options.from.max(BlockNumber(1)), ..options };
        let (client, phase) = (client.clone(), Phase::Finished);
        let mut reader = Self {
            client,
            store,
            options,
            phase,
            fault: None,
            starts_at: None,
            has_turned_back: false,
        };
        reader.turn_to_archive()?;
        Ok(reader)
    }

    pub(super) fn cursor(&self) -> BlockNumber {
        self.options.from
    }

    pub(super) fn is_finished(&self) -> bool {
        matches!(self.phase, Phase::Finished)
    }

    pub(super) fn next_within(&mut self, timeout: Duration) -> Result<Option<Block>, Error> {
        let block = self.advance(timeout).inspect_err(|_| self.phase = Phase::Finished)?;
        if let Some(block) = &block {
            self.options = self.options.after(block.bookmark()).without_skipping();
            (self.fault, self.has_turned_back) = (None, false);
        }
        Ok(block)
    }

    fn advance(&mut self, timeout: Duration) -> Result<Option<Block>, Error> {
        let began = Instant::now();
        loop {
            let left = timeout.saturating_sub(began.elapsed());
            match &mut self.phase {
                Phase::Archive(words) => {
                    match words.get_mut().unwrap_or_else(PoisonError::into_inner).recv_timeout(left)
                    {
                        Ok(Word::Block(block))
                            if self
                                .options
                                .previous
                                .is_none_or(|it| it == block.header().previous) =>
                        {
                            return Ok(Some(block));
                        }
                        // After a recovery either may be of the lost history, and the parties tell which.
                        Ok(Word::Block(block)) => {
                            let problem = format!(
                                "the archive's block {} follows another block than this reader saw",
                                block.number()
                            );
                            self.fault = Some(Error::Archive { problem, transient: false });
                            self.turn_to_parties()?;
                        }
                        Ok(Word::StartsAt(first)) => self.starts_at = Some(first),
                        Ok(Word::Failed(error @ ArchiveError::Foreign { .. })) => {
                            return Err(archive_error(error));
                        }
                        Ok(Word::Failed(error)) => self.fault = Some(archive_error(error)),
                        Err(RecvTimeoutError::Timeout) => return Ok(None),
                        Err(RecvTimeoutError::Disconnected) => self.turn_to_parties()?,
                    }
                }
                Phase::Live(reader) => match reader.next_within(left) {
                    Ok(None) if reader.is_finished() => self.phase = Phase::Finished,
                    Err(error) => self.handle_parties_failure(error)?,
                    outcome => return outcome,
                },
                Phase::Finished => return Ok(None),
            }
        }
    }

    fn handle_parties_failure(&mut self, error: Error) -> Result<(), Error> {
        let first = match error {
            // It may have been archived and pruned since the archive was asked.
            Error::Gone { .. } if !std::mem::replace(&mut self.has_turned_back, true) => {
                return self.turn_to_archive();
            }
            Error::Gone { first, .. } => Some(self.starts_at.map_or(first, |it| it.min(first))),
            Error::Unreadable { .. } => self.starts_at,
            other => return Err(other),
        };
        match (self.fault.take(), first) {
            (Some(fault), _) => Err(fault),
            (None, Some(first)) if self.options.skips_gone => {
                (self.options, self.has_turned_back) = (self.options.starting_at(first), false);
                self.turn_to_archive()
            }
            (None, Some(first)) => Err(Error::Gone { wanted: self.options.from, first }),
            (None, None) => Err(error),
        }
    }

    fn turn_to_parties(&mut self) -> Result<(), Error> {
        self.phase = Phase::Live(self.client.live_reader(self.options.without_skipping())?);
        Ok(())
    }

    fn turn_to_archive(&mut self) -> Result<(), Error> {
        let (client, store, options) = (self.client.clone(), self.store.clone(), self.options);
        let (sender, words) = sync_channel(QUEUED_BLOCKS);
        let read = move || {
            if let Err(error) = read_archive(&client, store, options, &sender) {
                drop(sender.send(Word::Failed(error)));
            }
        };
        std::thread::Builder::new().name("arma-read".into()).spawn(read).map_err(Error::system)?;
        (self.phase, self.fault, self.starts_at) = (Phase::Archive(words.into()), None, None);
        Ok(())
    }
}

/// Ends with the archive, or when nobody takes its blocks any more.
fn read_archive(
    client: &Client,
    store: Arc<Store>,
    options: ReadOptions,
    sender: &SyncSender<Word>,
) -> Result<(), ArchiveError> {
    let mut blocks = Blocks::new(Archive::open(store, client.newest())?, options.from);
    loop {
        let read = blocks.read(|shard| options.wants(shard));
        // The archive may be alone in knowing where the parties are by now.
        let (network, known) =
            (blocks.archive().network().clone(), client.newest().config_number());
        if network.config_number() > known {
            let steps: Vec<ConfigStep> = network.steps_after(known).into_iter().cloned().collect();
            drop(client.configs.learn(&steps));
        }
        let Some(arma_archive::Block { certified, batches }) = read? else { break };
        if sender.send(Word::Block(Block { network, certified, batches })).is_err() {
            return Ok(());
        }
    }
    if blocks.cursor() == options.from {
        let first = blocks.archive().first_block()?;
        drop((first > options.from).then(|| sender.send(Word::StartsAt(first))));
    }
    Ok(())
}
