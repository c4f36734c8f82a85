//! Joins assembler 0 to the archiver's thread, which reads from it as a client would, but through memory.
//!
//! The assembler's driver holds the [`Feeding`] end. It never waits for the thread, and looks for
//! news from it once a turn. Batches are shared, not copied.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use arma_archive::{Archiver, Block, Location, Mark, Pace, Source};
use arma_party::folder::{FolderError, PartyFolder};
use arma_roles::node::{Archived, ClientId, Input, Readings};
use arma_tuning::Cpu;
use arma_wire::message::End;
use arma_wire::{BlockNumber, Message, Network, Role};

pub(super) const ARCHIVING_ROLE: Role = Role::Assembler(0);
/// How often the assembler looks whether the thread has made room.
pub(super) const ROOM_CHECK: Duration = Duration::from_millis(10);
/// The thread is woken once this much waits for it, and otherwise looks this often.
const WAKE_BYTES: usize = 1 << 20;
const LOOK_GAP: Duration = Duration::from_millis(100);
/// What a message counts for besides its batch.
const MESSAGE_BYTES: usize = 1024;
/// How long a stop waits for the last object.
const LONGEST_FAREWELL: Duration = Duration::from_secs(10);

/// The archiver's thread, as the process holds it.
pub(super) struct Archiving {
    shared: Arc<Shared>,
    ended: Mutex<Receiver<()>>,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    /// The next object gathers here while one is being stored.
    room_bytes: usize,
}

#[derive(Default)]
struct State {
    /// From the assembler's first turn on.
    ledger: Option<(Arc<Network>, RangeInclusive<BlockNumber>)>,
    /// A read that the thread wants in place of the last.
    wanted: Option<BlockNumber>,
    messages: VecDeque<Message>,
    size_bytes: usize,
    archived: Archived,
    is_stopping: bool,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Also ends at the stop.
    fn wait(&self, time: Duration, is_over: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let goes_on = |state: &mut State| !state.is_stopping && !is_over(state);
        self.changed
            .wait_timeout_while(self.state(), time, goes_on)
            .unwrap_or_else(PoisonError::into_inner)
            .0
    }
}

fn weight_bytes(message: &Message) -> usize {
    MESSAGE_BYTES + if let Message::Batch(batch) = message { batch.archive().len() } else { 0 }
}

impl Archiving {
    /// `None` unless the party has an archive.
    pub(super) fn start(folder: &PartyFolder, cpus: Vec<Cpu>) -> Result<Option<Self>, FolderError> {
        let Some(url) = &folder.archive().url else { return Ok(None) };
        let location: Location =
            url.parse().map_err(|it| folder.archive_error(format!("is wrong: {it}")))?;
        let pace = Pace {
            object_bytes: folder.archive_object_size().bytes(),
            interval: folder.archive().interval,
        };
        let mark = folder
            .archived(&location.to_string())?
            .map(|(block, total_bytes)| Mark { block, total_bytes });
        let Mark { block, total_bytes } = mark.unwrap_or_default();
        let state = State {
            archived: Archived { block, total_bytes, ..Archived::default() },
            ..State::default()
        };
        let shared = Arc::new(Shared {
            state: state.into(),
            changed: Condvar::new(),
            room_bytes: pace.object_bytes,
        });
        let (folder_there, url) = (folder.clone(), location.to_string());
        let source =
            Reading { shared: shared.clone(), folder: folder_there, url, mark, partial: None };
        let (running, ended) = channel();
        tracing::info!("the ledger is archived to {location}");
        let run = move || {
            let _running = running;
            // Unpinned it still works. The store's threads start from this one, and so stay with it.
            arma_tuning::confine_this_thread(&cpus).ok();
            if source.shared.wait(Duration::MAX, |it| it.ledger.is_some()).ledger.is_some() {
                Archiver::new(source, location, pace).run();
            }
        };
        let spawned = std::thread::Builder::new().name("arma-archive".into()).spawn(run);
        spawned.map_err(|cause| {
            folder.archive_error(format!("is set, but no thread starts: {cause}"))
        })?;
        Ok(Some(Self { shared, ended: ended.into() }))
    }

    pub(super) fn feeding(&self) -> Feeding {
        Feeding {
            shared: self.shared.clone(),
            client: ClientId(u64::MAX),
            awaits_room: false,
            told: None,
        }
    }

    /// Lets the thread store what it has been given.
    pub(super) fn stop(&self) {
        self.shared.state().is_stopping = true;
        self.shared.changed.notify_all();
        let ended = self.ended.lock().unwrap_or_else(PoisonError::into_inner);
        ended.recv_timeout(LONGEST_FAREWELL).ok();
    }
}

/// The assembler's end.
pub(super) struct Feeding {
    shared: Arc<Shared>,
    /// Counts down from the top, as those of real clients count up.
    pub(super) client: ClientId,
    pub(super) awaits_room: bool,
    told: Option<Archived>,
}

impl Feeding {
    /// Call it before each turn.
    pub(super) fn exchange(&mut self, network: Arc<Network>, readings: &Readings) -> Vec<Input> {
        let (state, mut inputs) = (&mut *self.shared.state(), Vec::new());
        if readings.is_ready
            && state.ledger.replace((network, readings.first_block..=readings.block)).is_none()
        {
            self.shared.changed.notify_all();
        }
        if self.told.replace(state.archived) != Some(state.archived) {
            inputs.push(Input::Archived(state.archived));
        }
        if let Some(from) = state.wanted.take() {
            inputs.push(Input::ClientLeft(self.client));
            (self.client.0, self.awaits_room) = (self.client.0 - 1, false);
            inputs.push(Input::Archive(self.client, from));
        }
        if self.awaits_room && state.size_bytes < self.shared.room_bytes {
            self.awaits_room = false;
            inputs.push(Input::Drained(self.client));
        }
        inputs
    }

    pub(super) fn send(&self, message: Message) {
        let state = &mut *self.shared.state();
        if state.wanted.is_none() {
            let before = state.size_bytes;
            state.size_bytes += weight_bytes(&message);
            state.messages.push_back(message);
            if before < WAKE_BYTES && state.size_bytes >= WAKE_BYTES {
                self.shared.changed.notify_all();
            }
        }
    }
}

/// The thread's end.
struct Reading {
    shared: Arc<Shared>,
    folder: PartyFolder,
    url: String,
    mark: Option<Mark>,
    partial: Option<Block>,
}

impl Reading {
    fn ledger(&self) -> (Arc<Network>, RangeInclusive<BlockNumber>) {
        self.shared.state().ledger.clone().expect("the archiver starts after the first turn")
    }

    fn receive(&self, timeout: Duration) -> Option<Message> {
        let began = Instant::now();
        loop {
            let left = timeout.saturating_sub(began.elapsed());
            let mut state = self.shared.wait(left.min(LOOK_GAP), |it| !it.messages.is_empty());
            if let Some(message) = state.messages.pop_front() {
                state.size_bytes -= weight_bytes(&message);
                return Some(message);
            }
            if state.is_stopping || left.is_zero() {
                return None;
            }
        }
    }
}

impl Source for Reading {
    fn network(&self) -> Arc<Network> {
        self.ledger().0
    }

    fn extent(&self) -> RangeInclusive<BlockNumber> {
        self.ledger().1
    }

    fn read_from(&mut self, block: BlockNumber) {
        let mut state = self.shared.state();
        (state.wanted, state.size_bytes, self.partial) = (Some(block), 0, None);
        state.messages.clear();
    }

    fn next(&mut self, timeout: Duration) -> Option<Block> {
        loop {
            match (self.receive(timeout)?, &mut self.partial) {
                (Message::Header(certified), partial) => {
                    *partial = Some(Block { certified, batches: Vec::new() })
                }
                (Message::Batch(batch), Some(block)) => block.batches.push(batch),
                (Message::End(End::Gone(first)), _) => self.read_from(first),
                _ => {}
            }
            let is_whole = |it: &mut Block| it.batches.len() == it.certified.header.batches.len();
            if let Some(block) = self.partial.take_if(is_whole) {
                return Some(block);
            }
        }
    }

    fn is_stopping(&self) -> bool {
        self.shared.state().is_stopping
    }

    fn sleep(&self, time: Duration) {
        drop(self.shared.wait(time, |_| false));
    }

    fn mark(&self) -> Option<Mark> {
        self.mark
    }

    fn set_mark(&mut self, mark: Mark) -> Result<(), String> {
        let Mark { block, total_bytes } = *self.mark.insert(mark);
        // The ledger is told even if the disk is too full for the record, as pruning makes the room.
        self.shared.state().archived =
            Archived { block, total_bytes, is_confirmed: true, is_failing: false };
        self.folder
            .record_archived(&self.url, block, total_bytes)
            .map_err(|error| error.to_string())
    }

    fn set_failing(&mut self, is_failing: bool) {
        self.shared.state().archived.is_failing = is_failing;
    }
}
