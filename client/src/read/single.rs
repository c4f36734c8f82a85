//! Reads the ledger from one assembler at a time, and trusts none of them.
//!
//! A lie fails verification. A stall looks like an idle network, so whenever the stream has
//! been thin for a while, or has brought bytes but no block, the reader asks all assemblers for
//! their newest block. If it still lacks that block a while later, it goes to one that claims to
//! have it.

use super::chain::Chain;
use super::health::StreamHealth;
use super::rewind::RewindWatch;
use super::sources::Sources;
use super::{Block, ReadOptions};
use crate::link::Fault;
use crate::links::Links;
use crate::poller::Poller;
use crate::{Client, Error};
use arma_wire::frame::Limit;
use arma_wire::message::{AskStatus, End, Read, Version};
use arma_wire::{BlockNumber, Message, Network};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The waiting between two looks at the stream. It doubles while changing assembler brings no
/// block, so that a large block gets through a slow link in the end.
const PATIENCE: Duration = Duration::from_millis(400);
const MOST_PATIENCE: Duration = Duration::from_secs(30);
/// How long an assembler that is known to owe bytes may send none.
const SILENCE: Duration = Duration::from_secs(5);
/// The waiting after which the reader compares its place with what the others had reached before.
const LAP: Duration = Duration::from_secs(2);
/// The pause after every assembler has failed.
const RETRY_PAUSE: Duration = Duration::from_millis(25);
/// The rounds of all assemblers failing after which a read that does not follow gives up.
const ROUNDS: u32 = 2;
/// The rounds of failing that make about a second at first.
const QUICK_ROUNDS: u32 = 10;

pub(super) struct Single {
    client: Client,
    /// The config that the sources are from.
    network: Arc<Network>,
    options: ReadOptions,
    chain: Chain,
    rewind: RewindWatch,
    sources: Sources,
    /// A slot for each source's status, then one for the stream.
    links: Links,
    poller: Poller,
    stream: usize,
    is_stream_old: bool,
    phase: Phase,
    patience: Duration,
    /// How long a block may take once it has begun: twice what the last one, or the last try, took.
    block_patience: Duration,
    health: StreamHealth,
    failed_rounds: u32,
    /// The waiting since the others were last asked how far they are, and the block at which the
    /// reader should be by the next time.
    lap: (Duration, BlockNumber),
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Dial(Instant),
    Stream,
    /// The assembler has said that there is no more. The others may know better.
    Confirm(Instant),
    Finished,
}

impl Single {
    /// Each `part` of one read starts at another of its party's assemblers.
    pub(super) fn new(client: &Client, options: ReadOptions, part: usize) -> Result<Self, Error> {
        let (network, poller) = (client.newest(), Poller::new()?);
        let mut reader = Self {
            client: client.clone(),
            options,
            chain: Chain::new(&network, &options),
            rewind: RewindWatch::new(),
            links: poller.links(client, 0, 0),
            poller,
            stream: 0,
            is_stream_old: false,
            sources: Sources::new(&network, options.party, options.preferred),
            network,
            phase: Phase::Finished,
            patience: PATIENCE,
            block_patience: LAP,
            health: StreamHealth::default(),
            failed_rounds: 0,
            lap: Default::default(),
        };
        reader.sources.step_within_party(part);
        reader.start_with_sources();
        Ok(reader)
    }

    pub(super) fn cursor(&self) -> BlockNumber {
        self.chain.next()
    }

    pub(super) fn is_finished(&self) -> bool {
        self.phase == Phase::Finished
    }

    pub(super) fn next_within(&mut self, timeout: Duration) -> Result<Option<Block>, Error> {
        self.advance(timeout).inspect_err(|_| self.phase = Phase::Finished)
    }

    fn start_with_sources(&mut self) {
        (self.stream, self.failed_rounds) = (self.sources.all.len(), 0);
        self.links.reset(self.stream + 1);
        self.turn_to(self.sources.current, Duration::ZERO);
        if !self.options.follow && self.sources.all.len() > 1 {
            self.ask_all();
        }
    }

    /// Turns to the assemblers of the newest config, and says whether that is a new one.
    fn follow_config(&mut self) -> Result<bool, Error> {
        let Some(network) = self.client.newer_than(&self.network) else { return Ok(false) };
        self.client.check_key(&network, false)?;
        let party = self.sources.all[self.sources.current].node.party;
        self.sources = Sources::new(&network, self.options.party, Some(party));
        self.network = network;
        self.start_with_sources();
        Ok(true)
    }

    fn advance(&mut self, timeout: Duration) -> Result<Option<Block>, Error> {
        let started = Instant::now();
        loop {
            let turn_began = Instant::now();
            self.receive_claims();
            if self.phase != Phase::Finished {
                self.follow_config()?;
                self.check_for_rewind()?;
            }
            let mut pause = RETRY_PAUSE;
            match self.phase {
                Phase::Dial(at) if at <= Instant::now() => self.dial(),
                Phase::Dial(_) => {}
                Phase::Stream => match self.receive_block() {
                    Ok(Some(block)) => {
                        self.sources.forget_faults();
                        self.rewind.handle_block();
                        self.options.skips_gone = false;
                        (self.failed_rounds, self.patience) = (0, PATIENCE);
                        self.block_patience =
                            LAP.max(2 * std::mem::take(&mut self.health.mid_block));
                        self.leave_if_outrun();
                        return Ok(Some(block));
                    }
                    Ok(None) => pause = self.patience.saturating_sub(self.health.waited),
                    Err(fault) => self.fail(fault)?,
                },
                Phase::Confirm(since) => self.confirm_end(since.elapsed())?,
                Phase::Finished => return Ok(None),
            }
            let now = Instant::now();
            let left = timeout.saturating_sub(now - started);
            match self.phase {
                Phase::Finished => return Ok(None),
                Phase::Dial(at) if at <= now => pause = Duration::ZERO,
                Phase::Confirm(_) if self.sources.all.iter().all(|source| !source.asked) => {
                    continue;
                }
                Phase::Confirm(_) => pause = RETRY_PAUSE,
                _ => {}
            }
            self.poller.wait_for(&mut self.links, pause.min(left))?;
            if self.phase == Phase::Stream {
                // Capped, so that being stopped and continued does not pass for a long silence.
                let waited = turn_began.elapsed().min(pause + PATIENCE);
                self.health.waited += waited;
                self.lap.0 += waited;
            }
            if left.is_zero() {
                return Ok(None);
            }
        }
    }

    fn check_for_rewind(&mut self) -> Result<(), Error> {
        let Some(seen) = self.chain.last_seen() else { return Ok(()) };
        self.rewind.check(seen, &self.sources, &self.client, &self.network)
    }

    fn dial(&mut self) {
        let ReadOptions { follow, headers_only, .. } = self.options;
        let source = &mut self.sources.all[self.sources.current];
        // The assembler may be back with a newer release by the next time.
        let version = std::mem::replace(&mut source.version, Version::NEWEST);
        self.links.open_with(self.stream, source.node, version);
        self.is_stream_old = version == Version::V1;
        let read = Read { from: self.cursor(), follow, headers_only };
        let message = match self.options.unwanted == 0 || self.is_stream_old {
            true => Message::Read(read),
            false => Message::ReadShards((
                read,
                self.network.shards().filter(|it| self.options.wants(*it)).collect(),
            )),
        };
        self.links.send(self.stream, message.to_frame());
        (self.phase, self.health) = (Phase::Stream, StreamHealth::default());
    }

    fn turn_to(&mut self, source: usize, pause: Duration) {
        self.links.close(self.stream);
        self.chain.drop_partial();
        self.sources.current = source;
        self.phase = Phase::Dial(Instant::now() + pause);
    }

    fn receive_block(&mut self) -> Result<Option<Block>, Fault> {
        while let Some(message) = self.links.receive(self.stream)? {
            let block = match message {
                Message::Welcome(_) => continue,
                Message::Header(header) => {
                    self.chain.handle_header(header, self.client.newest())?
                }
                // Release 0.1.0 sends every shard.
                Message::Batch(batch)
                    if self.is_stream_old
                        && !self.options.headers_only
                        && !self.options.wants(batch.place().shard) =>
                {
                    continue;
                }
                Message::Batch(batch) => self.chain.handle_batch(batch)?,
                Message::End(end) => return self.handle_end(end).map(|()| None),
                other => return Err(Fault::unexpected(&other)),
            };
            self.health.handle_verified();
            if block.is_some() {
                return Ok(block);
            }
        }
        if self.health.waited >= self.patience {
            self.look_at_stream()?;
        }
        Ok(None)
    }

    fn handle_end(&mut self, end: End) -> Result<(), Fault> {
        let (cursor, source) = (self.cursor(), &mut self.sources.all[self.sources.current]);
        match end {
            End::Gone(first) if first > cursor => {
                source.starts_at = Some(first);
                Err(Fault::lasting(format_args!("its ledger starts at block {first}")))
            }
            End::Newest(newest)
                if newest < cursor && !self.options.follow && !self.chain.is_mid_block() =>
            {
                source.exhausted = true;
                self.links.close(self.stream);
                self.phase = Phase::Confirm(Instant::now());
                Ok(())
            }
            _ => Err(Fault::passing(format_args!("it ended the stream short of block {cursor}"))),
        }
    }

    fn look_at_stream(&mut self) -> Result<(), Fault> {
        let received_bytes = self.links.take_received_bytes(self.stream);
        let is_mid_block = self.chain.is_mid_block();
        let owed_bytes = if is_mid_block { Limit::from_nodes(&self.network).0 as u64 } else { 0 };
        if self.health.look(received_bytes, owed_bytes) {
            self.leave_if_drawn_out();
            return Ok(());
        }
        let is_silent = self.health.silent >= SILENCE;
        if is_silent && (!self.options.follow || is_mid_block) {
            self.sources.suspect_current();
            return Err(Fault::passing(format_args!("it sent nothing for {SILENCE:?}")));
        }
        // A block is worth waiting for if others have it, or if it has begun and none has ended.
        let is_awaited = self.sources.vouched() >= self.cursor()
            || is_mid_block && self.sources.all.iter().all(|source| !source.exhausted);
        if !self.options.follow && self.health.is_futile() && !is_awaited {
            self.sources.suspect_current();
            return Err(Fault::passing("it gave neither a block nor the ledger's end"));
        }
        // Dialling the same assembler again helps only where the connection has died unnoticed.
        let helps = |holder: &usize| *holder != self.sources.current || is_silent;
        if let Some(holder) = self.sources.holder_of(self.cursor()).filter(helps) {
            self.sources.suspect_current();
            self.patience = MOST_PATIENCE.min(2 * self.patience);
            self.turn_to(holder, Duration::ZERO);
        }
        self.ask_all();
        Ok(())
    }

    /// True batches that come just fast enough never to look thin can make one block last minutes.
    fn leave_if_drawn_out(&mut self) {
        if self.health.mid_block < self.block_patience || self.sources.all.len() == 1 {
            return;
        }
        let holder = self.sources.holder_of(self.cursor());
        if let Some(holder) = holder.filter(|holder| *holder != self.sources.current) {
            self.block_patience = 2 * self.health.mid_block;
            self.turn_to(holder, Duration::ZERO);
        }
        self.ask_all();
    }

    /// An assembler may send just enough never to look thin, and still fall ever further behind.
    fn leave_if_outrun(&mut self) {
        if self.lap.0 < LAP || self.sources.all.len() == 1 {
            return;
        }
        let (_, goal) = std::mem::replace(&mut self.lap, (Duration::ZERO, self.sources.vouched()));
        let holder = self.sources.holder_of(goal).filter(|holder| *holder != self.sources.current);
        // Each assembler names a later end than the last, so a read could chase it for ever.
        let goal = if self.options.follow { goal } else { goal.min(self.sources.first_vouched()) };
        if let Some(holder) = holder.filter(|_| self.cursor() <= goal) {
            self.turn_to(holder, Duration::ZERO);
        }
        self.ask_all();
    }

    fn fail(&mut self, fault: Fault) -> Result<(), Error> {
        if self.follow_config()? {
            return Ok(());
        }
        if fault.refuses_version && !self.is_stream_old {
            self.sources.all[self.sources.current].version = Version::V1;
            self.turn_to(self.sources.current, Duration::ZERO);
            return Ok(());
        }
        if fault.lasting {
            self.sources.suspect_current();
        }
        self.sources.fail_current(fault);
        if let Some(next) = self.sources.untried() {
            self.turn_to(next, Duration::ZERO);
            return Ok(());
        }
        self.failed_rounds = self.failed_rounds.saturating_add(1);
        if let Some(party) = self.options.party.filter(|party| !self.network.is_member(*party)) {
            return Err(Error::NoSuchParty(party));
        }
        // A party that is no source may be the only one to tell that these have moved or left.
        let has_others = self.sources.parties_where(|_| true) < self.network.members().len();
        if has_others && self.failed_rounds % QUICK_ROUNDS == 1 {
            self.client.refreshed(PATIENCE)?;
            if self.follow_config()? {
                return Ok(());
            }
        }
        if self.sources.is_hopeless() || !self.options.follow && self.failed_rounds >= ROUNDS {
            return match self.sources.error(self.cursor()) {
                _ if self.chain.met_other_history => Err(Error::Diverged(self.cursor().minus(1))),
                Error::Gone { first, .. } if self.options.skips_gone => {
                    self.chain = Chain::new(&self.network, &self.options.starting_at(first));
                    let keeper = self.sources.all.iter().position(|it| it.starts_at == Some(first));
                    self.sources.forget_faults();
                    self.failed_rounds = 0;
                    self.turn_to(keeper.unwrap_or(self.sources.current), Duration::ZERO);
                    Ok(())
                }
                error => Err(error),
            };
        }
        self.sources.forget_faults();
        // Quick at first, for a restart. Then slower and out of step with other readers, as a crowd
        // that has been turned away would otherwise keep the assemblers busy with handshakes.
        let pause =
            (RETRY_PAUSE * self.failed_rounds.min(40)).mul_f32(rand::random_range(0.5..1.0));
        self.turn_to((self.sources.current + 1) % self.sources.all.len(), pause);
        Ok(())
    }

    fn confirm_end(&mut self, waited: Duration) -> Result<(), Error> {
        let cursor = self.cursor();
        if let Some(holder) = self.sources.holder_of(cursor) {
            self.turn_to(holder, Duration::ZERO);
            return Ok(());
        }
        if self.sources.first_vouched() >= cursor {
            return self.fail(Fault::passing(format_args!("it does not have block {cursor}")));
        }
        let heard = self.sources.parties_where(|source| source.claim.is_some() || source.exhausted);
        let limit = if heard >= self.sources.witnesses { PATIENCE / 2 } else { SILENCE };
        if waited >= limit || self.sources.all.iter().all(|source| !source.asked) {
            self.phase = Phase::Finished;
        }
        Ok(())
    }

    fn ask_all(&mut self) {
        for (slot, source) in self.sources.all.iter_mut().enumerate() {
            if !self.links.is_open(slot) {
                self.links.open(slot, source.node);
            }
            if !std::mem::replace(&mut source.asked, true) {
                self.links.send(slot, Message::AskStatus(AskStatus).to_frame());
            }
        }
    }

    fn receive_claims(&mut self) {
        for (slot, source) in self.sources.all.iter_mut().enumerate() {
            source.claim = match self.links.receive(slot) {
                Ok(None | Some(Message::Welcome(_))) => continue,
                Ok(Some(Message::Status(status))) if source.asked => Some(status.block),
                Ok(Some(_)) | Err(_) => {
                    self.links.close(slot);
                    None
                }
            };
            source.first_claim = source.first_claim.or(source.claim);
            source.asked = false;
        }
    }
}
