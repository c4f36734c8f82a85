//! The router: checks transactions, and passes each to its party's batcher for its shard.
//!
//! A client's frame waits in the `fair_queue` for its turn. `checking` verifies the signatures of
//! several frames together. `dispatch` splits each frame into a parcel for each shard, and joins the
//! batchers' answers into one. Other parties' `forwards` take turns with that, and get no answer.
//! Receipts come back from the batchers, and go to `subscribers`, with any `held_answers`. `changes`
//! takes reconfigurations to the consenter, and `load` says when the router is busy.
//!
//! # Invariants
//!
//! - It stores nothing, so a router may restart at any time.
//! - A batcher gets only transactions that passed every check, under the config that the parcel names.
//! - Each frame of a connected client gets exactly one answer.
//! - When batchers fall behind it takes no more frames, and then stops reading the clients that have
//!   the most waiting.

mod changes;
mod checking;
mod dispatch;
mod fair_queue;
mod forwards;
mod frame;
mod held_answers;
mod load;
mod subscribers;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use arma_wire::message::{Answer, Goodbye, Outcome, Progress, Status};
use arma_wire::message::{Answers, Receipt};
use arma_wire::{BlockNumber, Message, Network, NodeId, PartyId, Refusal, Signer, Time};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::changes::Changes;
use self::checking::Checking;
use self::dispatch::Dispatch;
use self::fair_queue::FairQueue;
use self::forwards::Forwards;
use self::frame::Frame;
use self::held_answers::HeldAnswers;
use self::load::Load;
use self::subscribers::Subscribers;
use crate::frames::{answer, work};
use crate::member::RoleLogic;
use crate::node::Stage;
use crate::node::{Action, ClientId, Input, Node, Outbox, Peer, Readings, Start, cost};

/// A false signature has all that was checked with it checked again. Its sender waits this long for
/// each of those, which is several times what it cost.
const FALSE_SIGNATURE_REST: Duration = cost::SIGNATURE.saturating_mul(10);

pub(crate) struct Router {
    network: Arc<Network>,
    party: PartyId,
    queue: FairQueue,
    forwards: Forwards,
    load: Load,
    checking: Checking,
    dispatch: Dispatch,
    changes: Changes,
    subscribers: Subscribers,
    held_answers: HeldAnswers,
    block: BlockNumber,
    /// The consenter's last heartbeat.
    progress: Option<Progress>,
    awaiting_status: BTreeSet<ClientId>,
    rng: StdRng,
    checked: u64,
    refused: u64,
}

impl Router {
    pub(crate) fn start(start: Start) -> Self {
        let (network, mut rng) = (start.signer.network().clone(), StdRng::from_seed(start.seed));
        Self {
            party: start.signer.party(),
            queue: FairQueue::new(&start.settings),
            forwards: Forwards::default(),
            load: Load::default(),
            checking: Checking::default(),
            dispatch: Dispatch::new(network.clone(), start.signer.party(), rng.random()),
            changes: Changes::new(start.signer.party()),
            subscribers: Subscribers::new(rng.random()),
            held_answers: HeldAnswers::default(),
            block: BlockNumber(0),
            progress: None,
            awaiting_status: BTreeSet::new(),
            network,
            rng,
            checked: 0,
            refused: 0,
        }
    }

    fn handle_frame(&mut self, now: Time, frame: Frame, out: &mut Outbox) {
        let (most, most_bytes) =
            (self.network.max_frame_transactions(), self.network.largest_frame_bytes());
        // A lone oversized transaction is refused by name, like one among others.
        let fits = frame.transactions.len() <= 1
            || (frame.transactions.len() <= most && frame.transactions.size_bytes() <= most_bytes);
        match frame.from {
            Peer::Client(client) if !fits => {
                let reason = format!(
                    "a frame holds at most {most} transactions in {} bytes; this one has {:?}",
                    self.network.max_frame_bytes(),
                    frame.transactions
                );
                out.push(Action::Dismiss(client, Goodbye { transient: false, reason }));
            }
            Peer::Client(client) => {
                let id = frame.submit.frame;
                let is_lone = frame.recipient.is_some() && frame.transactions.len() == 1;
                if let Some(held) = self.held_answers.note_frame(now, client, id, is_lone) {
                    self.send_answer(now, client, held, out);
                }
                if !self.queue.admit(client, frame, out) {
                    out.reply(
                        client,
                        Message::Answer(answer(id, Outcome::Unavailable, self.block)),
                    );
                }
            }
            Peer::Node(from) => {
                let size_bytes = frame.transactions.size_bytes();
                // What is taken has its turns to bound it.
                if fits && self.forwards.add(from, frame) {
                    out.earn(cost::of_bytes(size_bytes));
                }
            }
        }
    }

    fn answer_status(&mut self, out: &mut Outbox) {
        let Some(progress) = self.progress else { return };
        let status = Status {
            config: self.network.config_number(),
            block: self.block,
            voting: progress.is_voting(),
            first_block: BlockNumber(0),
            transactions: 0,
            shards: Vec::new(),
        };
        for client in std::mem::take(&mut self.awaiting_status) {
            out.reply(client, Message::Status(status.clone()));
        }
    }

    fn take_turn(&mut self, now: Time) -> Vec<Frame> {
        let has_room = |shard| self.dispatch.has_room(shard);
        let (mut frames, mut count, mut weight) = (Vec::new(), 0, 0);
        let enough = Checking::enough_transactions(&self.network);
        while count < enough && weight < self.network.max_frame_bytes() {
            let Some(frame) = self.queue.pop(now, has_room) else { break };
            count += frame.transactions.len();
            weight += frame.weight();
            frames.push(frame);
        }
        frames
    }

    fn route(&mut self, now: Time, checked: Checking, out: &mut Outbox) {
        self.refused += checked.refusals.len() as u64;
        let rest = FALSE_SIGNATURE_REST * checked.signatures_added() as u32;
        let (mut refusals, mut start) = (checked.refusals.into_iter().peekable(), 0);
        for frame in checked.frames {
            let end = start + frame.transactions.len();
            let own = std::iter::from_fn(|| refusals.next_if(|(at, _)| *at < end));
            let mut refused: BTreeMap<_, _> =
                own.map(|(at, refusal)| ((at - start) as u32, refusal)).collect();
            // A gateway passes on what its own clients have signed.
            if let Peer::Client(client) = frame.from
                && self.network.config().fabric.is_none()
                && refused.values().any(|refusal| *refusal == Refusal::FalseSignature)
            {
                self.queue.rest(client, now + rest);
            }
            // A client's run has a frame to itself, so that it has an answer of its own.
            if frame.transactions.len() > 1 && self.network.takes_sessions() {
                let runs = (0..).zip(frame.transactions.iter());
                let runs = runs.filter(|(_, entry)| self.network.run_of(entry).is_some());
                refused.extend(runs.map(|(at, _)| (at, Refusal::Malformed)));
            }
            self.checked += frame.payloads as u64;
            out.measure(Stage::Check, now.since(frame.arrived_at), frame.payloads as u64);
            let refused = refused.into_iter().collect();
            self.dispatch.route(now, frame, refused, out);
            start = end;
        }
        self.dispatch.send_parcels(out);
    }

    fn check_forward(&mut self, now: Time, out: &mut Outbox) {
        if let Some((frame, refused)) = self.forwards.step(&self.network, &mut self.rng, out) {
            self.refused += refused.len() as u64;
            self.checked += frame.payloads as u64;
            self.dispatch.route(now, frame, refused, out);
            self.dispatch.send_parcels(out);
        }
    }

    fn check_for_clients(&mut self, now: Time, out: &mut Outbox) {
        if self.checking.frames.is_empty() {
            self.checking.frames = self.take_turn(now);
        }
        self.load.is_in_step = self.network.config().clients.signed;
        self.forwards.note_clients(self.checking.step_work(&self.network), &self.network);
        if self.checking.advance(&self.network, &mut self.rng) {
            let checked = std::mem::take(&mut self.checking);
            self.route(now, checked, out);
        }
    }

    fn clients_at(&self) -> Time {
        match self.checking.frames.is_empty() {
            true => self.queue.ready_at(|shard| self.dispatch.has_room(shard)),
            false => Time::START,
        }
    }

    fn handle_answers(&mut self, now: Time, from: NodeId, answers: Answers, out: &mut Outbox) {
        self.block = self.block.max(answers.block);
        self.subscribers.note_stale_below(answers.stale_below);
        answers.answers.into_iter().for_each(|answer| self.dispatch.handle_answer(from, answer));
        self.send_answers(now, out);
        for (recipient, receipt) in answers.receipts {
            if let Some(client) = self.subscribers.client_of(recipient) {
                if let Some(held) = self.held_answers.take(client) {
                    self.send_answer(now, client, held, out);
                }
                self.subscribers.note_told(now, client, self.block);
                out.reply(client, Message::Receipt(Receipt { block: self.block, ..receipt }));
            }
        }
    }

    fn send_answers(&mut self, now: Time, out: &mut Outbox) {
        while let Some(done) = self.dispatch.pop_answered() {
            self.queue.settle(done.client, done.weight, out);
            if let Some(answer) = self.held_answers.offer(done.client, done.answer) {
                self.send_answer(now, done.client, answer, out);
            }
        }
        while let Some((client, answer)) = self.held_answers.pop_due(now) {
            self.send_answer(now, client, answer, out);
        }
    }

    fn send_answer(&mut self, now: Time, client: ClientId, answer: Answer, out: &mut Outbox) {
        self.subscribers.note_told(now, client, self.block);
        out.reply(client, Message::Answer(Answer { block: self.block, ..answer }));
    }

    fn handle_node_message(&mut self, now: Time, from: NodeId, message: Message, out: &mut Outbox) {
        match message {
            Message::Answers(answers) => self.handle_answers(now, from, answers, out),
            Message::SessionsFor((recipient, sessions)) => {
                if let Some(client) = self.subscribers.client_of(recipient) {
                    out.reply(client, Message::Sessions(sessions));
                }
            }
            Message::Progress(progress) => {
                self.block = self.block.max(progress.block);
                self.progress = Some(progress);
                self.changes.pass_on(out);
            }
            _ => {}
        }
    }
}

impl RoleLogic for Router {
    fn adopt(&mut self, _: Time, signer: Signer, out: &mut Outbox) {
        self.network = signer.network().clone();
        self.dispatch.adopt(self.network.clone());
        self.changes.settle(&self.network, out);
        // Parcels bear the config that checked all of them.
        self.checking.frames = std::mem::take(&mut self.checking).frames;
        self.forwards.start_over();
    }

    fn block(&self) -> BlockNumber {
        self.block
    }
}

impl Node for Router {
    fn readings(&self) -> Readings {
        Readings {
            is_ready: self.progress.is_some_and(|progress| progress.is_voting()),
            is_pushing_back: self.queue.waiting_bytes > 0
                && !self.network.shards().all(|shard| self.dispatch.has_room(shard)),
            transactions: self.checked,
            refused: self.refused,
            waiting_bytes: self.queue.waiting_bytes,
            block: self.block,
            ..Readings::default()
        }
    }

    fn handle(&mut self, now: Time, input: Input, out: &mut Outbox) {
        match input {
            Input::Message(from, Message::Submit(submit, transactions)) => {
                let recipient = match from {
                    Peer::Client(client) => self.subscribers.recipient(client),
                    Peer::Node(_) => None,
                };
                let payloads = frame::payloads_in(&transactions, &self.network);
                let shard = transactions
                    .iter()
                    .next()
                    .map(|it| self.network.shard_of(it))
                    .unwrap_or_default();
                let work = work(&self.network, transactions.len(), transactions.size_bytes());
                self.handle_frame(
                    now,
                    Frame {
                        from,
                        recipient,
                        submit,
                        transactions,
                        payloads,
                        work,
                        shard,
                        arrived_at: now,
                    },
                    out,
                );
            }
            Input::Message(Peer::Client(client), Message::Subscribe(subscribe)) => {
                self.subscribers.add(now, client, subscribe);
            }
            Input::Message(Peer::Client(client), Message::AskSessions(ask)) => {
                if ask.shard.0 < self.network.config().shards
                    && let Some(recipient) = self.subscribers.admit_question(now, client, &ask)
                {
                    out.send(self.party.batcher(ask.shard), Message::Inquiry((recipient, ask)));
                }
            }
            Input::Message(Peer::Client(client), Message::AskStatus(_)) => {
                self.awaiting_status.insert(client);
                self.answer_status(out);
            }
            Input::Message(Peer::Client(client), Message::Reconfigure(reconfiguration)) => {
                self.changes.handle(client, reconfiguration, &self.network, out);
            }
            Input::Message(Peer::Node(from), message) => {
                self.handle_node_message(now, from, message, out)
            }
            Input::ClientJoined(client, key) => self.queue.join(client, key),
            Input::ClientLeft(client) => {
                self.queue.leave(client);
                self.changes.forget(client);
                self.subscribers.remove(client);
                self.held_answers.forget(client);
                self.awaiting_status.remove(&client);
            }
            Input::LinkDown(node) => self.dispatch.give_up_on(node),
            _ => {}
        }
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        self.dispatch.expire(now);
        self.dispatch.is_busy = self.load.measure(now);
        let do_clients_wait = self.clients_at() <= now;
        if self.forwards.may_go(do_clients_wait) {
            self.check_forward(now, out);
        } else if do_clients_wait {
            self.check_for_clients(now, out);
        }
        self.send_answers(now, out);
        self.answer_status(out);
        if self.progress.is_some() {
            self.subscribers.tell(now, self.block, out);
        }

        let is_idle = self.forwards.is_empty() && !self.load.is_in_step;
        let timers_at = self.dispatch.expires_at().min(self.held_answers.due_at());
        if is_idle { self.clients_at().min(timers_at).max(now) } else { now }
    }
}
