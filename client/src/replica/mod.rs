//! Runs a deterministic service on the ledger, and keeps `snapshots` of it so that a restart is quick.

mod snapshots;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use self::snapshots::Snapshots;
use crate::{Block, Bookmark, Client, Error, ReadOptions, Reader};

/// How often an idle replica looks whether a snapshot is due.
const TICK: Duration = Duration::from_millis(250);

/// The state of an application, which follows from the ledger alone.
///
/// To write a snapshot, the replica clones it, and saves the clone on another thread. Applying waits only for
/// the clone, which is instant for a state that shares its parts through [`Arc`].
pub trait Service: Clone + Send + 'static {
    /// It must read no clock but [`Block::time`], and draw no random number.
    fn apply(&mut self, block: &Block);

    /// Writes all that [`Self::load`] needs.
    fn save(&self, to: &mut dyn io::Write) -> io::Result<()>;

    /// It is given only what [`Self::save`] wrote, checked by a hash. If it fails, an older snapshot is tried.
    fn load(from: &mut dyn io::Read) -> io::Result<Self>;
}

/// By default a replica follows the ledger, and starts a snapshot every 10 s in which it applied a block.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct ReplicaOptions {
    read: ReadOptions,
    follow: bool,
    interval: Duration,
}

/// A [`Service`] that is kept up with the ledger.
///
/// ```no_run
/// # use std::{io, time::Duration};
/// # use arma_client::{Block, Client, Replica, ReplicaOptions, Service};
/// #[derive(Clone)]
/// struct Count(u64);
///
/// impl Service for Count {
///     fn apply(&mut self, block: &Block) {
///         self.0 += block.transactions().count() as u64;
///     }
///     fn save(&self, to: &mut dyn io::Write) -> io::Result<()> {
///         write!(to, "{}", self.0)
///     }
///     fn load(from: &mut dyn io::Read) -> io::Result<Self> {
///         io::read_to_string(from)?.parse().map(Self).map_err(io::Error::other)
///     }
/// }
///
/// let client = Client::open("net/client")?;
/// let mut replica = Replica::open(&client, "snapshots", Count(0), ReplicaOptions::default())?;
/// while replica.apply_next(Duration::MAX)?.is_some() {
///     println!("{} transactions", replica.service().0);
/// }
/// # Ok::<(), arma_client::Error>(())
/// ```
pub struct Replica<S> {
    service: S,
    reader: Reader,
    snapshots: Arc<Snapshots>,
    passed_over: Vec<Error>,
    applied: Option<Bookmark>,
    /// Where the newest snapshot was begun.
    saved: Option<Bookmark>,
    writer: Option<JoinHandle<Result<(), Error>>>,
    interval: Duration,
    begun_at: Instant,
}

impl Default for ReplicaOptions {
    fn default() -> Self {
        Self { read: ReadOptions::default(), follow: true, interval: Duration::from_secs(10) }
    }
}

impl ReplicaOptions {
    /// How to read, but for whether to follow. Their first block counts only if there is no snapshot.
    pub fn read(self, read: ReadOptions) -> Self {
        Self { read, ..self }
    }

    /// Without this, the replica [is finished](Replica::is_finished) once it has applied the newest block.
    pub fn follow(self, follow: bool) -> Self {
        Self { follow, ..self }
    }

    /// The least time between the starts of two snapshots. A restart applies about that much again.
    pub fn interval(self, interval: Duration) -> Self {
        Self { interval, ..self }
    }
}

impl<S: Service> Replica<S> {
    /// Goes on from the newest sound snapshot in `folder`, or else from `initial` at the first block.
    /// The folder is made if need be, and serves one replica at a time.
    pub fn open(
        client: &Client,
        folder: impl AsRef<Path>,
        initial: S,
        options: ReplicaOptions,
    ) -> Result<Self, Error> {
        let shards = client.network.shards().filter(|shard| options.read.wants(*shard));
        let shards = shards.fold(0, |bits, shard| bits | 1 << shard.0);
        let (mut snapshots, mut passed_over) =
            (Snapshots::open(folder.as_ref(), client.network.id(), shards)?, Vec::new());
        let (applied, service) = snapshots.load_newest(S::load, &mut passed_over)?.unzip();
        let read = applied
            .map_or(options.read, |bookmark| options.read.after(bookmark).without_skipping());
        Ok(Self {
            service: service.unwrap_or(initial),
            reader: client.reader(read.follow(options.follow))?,
            snapshots: Arc::new(snapshots),
            passed_over,
            applied,
            saved: applied,
            writer: None,
            interval: options.interval,
            begun_at: Instant::now(),
        })
    }

    /// Applies the next block, and gives it. `None` if none came in time, or a read that does not follow has ended.
    ///
    /// [`Error::File`] says that a snapshot could not be written, and the replica can go on. Any other error is final.
    pub fn apply_next(&mut self, timeout: Duration) -> Result<Option<Block>, Error> {
        let began = Instant::now();
        let block = loop {
            if self.writer.as_ref().is_none_or(JoinHandle::is_finished) {
                self.finish_writing()?;
                if self.begun_at.elapsed() >= self.interval {
                    self.begin_writing()?;
                }
            }
            let left = timeout.saturating_sub(began.elapsed());
            match self.reader.next_within(left.min(TICK))? {
                Some(block) => break block,
                None if left <= TICK || self.is_finished() => return Ok(None),
                None => {}
            }
        };
        self.service.apply(&block);
        self.applied = Some(block.bookmark());
        Ok(Some(block))
    }

    /// Whether it has failed, or does not follow and has applied the newest block.
    pub fn is_finished(&self) -> bool {
        self.reader.is_finished()
    }

    /// The state after the last block that was applied.
    pub fn service(&self) -> &S {
        &self.service
    }

    /// That block, or `None` if the service is still in its initial state.
    pub fn bookmark(&self) -> Option<Bookmark> {
        self.applied
    }

    /// Why opening did not use newer snapshots. Log these.
    pub fn passed_over(&self) -> &[Error] {
        &self.passed_over
    }

    /// Writes a snapshot of the present state, and waits until it is on disk. Call it before a planned stop.
    pub fn save(&mut self) -> Result<(), Error> {
        drop(self.finish_writing());
        self.begin_writing()?;
        self.finish_writing()
    }

    fn begin_writing(&mut self) -> Result<(), Error> {
        let Some(bookmark) = self.applied.filter(|_| self.applied != self.saved) else {
            return Ok(());
        };
        let (service, snapshots) = (self.service.clone(), self.snapshots.clone());
        let write = move || snapshots.write(bookmark, |to| service.save(to));
        self.begun_at = Instant::now();
        self.writer = Some(
            std::thread::Builder::new()
                .name("arma-snapshot".into())
                .spawn(write)
                .map_err(Error::system)?,
        );
        self.saved = self.applied;
        Ok(())
    }

    fn finish_writing(&mut self) -> Result<(), Error> {
        let Some(writer) = self.writer.take() else { return Ok(()) };
        writer
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            .inspect_err(|_| self.saved = None)
    }
}

impl<S> Drop for Replica<S> {
    /// Waits for a snapshot that is being written, which frees the folder.
    fn drop(&mut self) {
        drop(self.writer.take().map(JoinHandle::join));
    }
}
