//! What every node does about configs and other parties, around the state machine of its role.
//!
//! It notices from any message that the sender knows other configs, and gets or gives the steps
//! between. It keeps from its role what a removed party may no longer say. And it ends the node once
//! that has been removed itself. `disk` is for the time when its disk is full. `shares` bounds what each
//! other party can cost the node, and `offences` remembers what it has caught them at.

mod disk;
mod leaving;
mod offences;
mod shares;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arma_wire::health::{Health, Offence, Space};
use arma_wire::message::AskConfigs;
use arma_wire::{BlockNumber, ConfigNumber, Message, Network, NodeId, Role, Signer, Time};

use self::leaving::Leaving;
use self::offences::Offences;
use self::shares::Shares;
use crate::follow::{HEARTBEAT, SILENCE};
use crate::node::cost::{self, Finding};
use crate::node::{Action, Input, Node, Outbox, Peer, Readings};

/// Steps are asked of one node, or sent to it, at most this often.
const EXCHANGE_GAP: Duration = Duration::from_millis(40);

/// The state machine of one role.
pub(crate) trait RoleLogic: Node {
    /// A later config is durable, and in force on the links.
    fn adopt(&mut self, now: Time, signer: Signer, out: &mut Outbox);

    /// How far it has followed the chain.
    fn block(&self) -> BlockNumber;

    /// Whether it has accepted transactions that it has not seen ordered.
    fn holds_transactions(&self) -> bool {
        false
    }
}

pub(crate) struct Member<R> {
    role: R,
    signer: Signer,
    /// Verified, and perhaps not yet adopted.
    newest: Arc<Network>,
    /// `newest` is still to be handed to the driver.
    has_news: bool,
    exchanged_at: BTreeMap<NodeId, Time>,
    /// When to ask around for configs, unless the party's consenter speaks first, and how often
    /// that has happened in a row.
    ask_around: (Time, usize),
    leaving: Option<Leaving>,
    space: Space,
    shares: Shares,
    offences: Offences,
    report_at: Time,
}

impl<R: RoleLogic> Member<R> {
    pub(crate) fn new(now: Time, signer: Signer, role: R) -> Self {
        let is_consenter = signer.node().role == Role::Consenter;
        Self {
            role,
            newest: signer.network().clone(),
            has_news: false,
            space: Space::Enough,
            shares: Shares::default(),
            offences: Offences::default(),
            report_at: now,
            exchanged_at: BTreeMap::new(),
            ask_around: (if is_consenter { Time::NEVER } else { now + SILENCE }, 0),
            leaving: Leaving::if_removed(now, &signer),
            signer,
        }
    }

    fn learn(&mut self, network: Arc<Network>) {
        if network.config_number() > self.newest.config_number() {
            (self.newest, self.has_news) = (network, true);
        }
    }

    fn adopt(&mut self, now: Time, signer: Signer, out: &mut Outbox) {
        let (node, network) = (signer.node(), signer.network());
        if node.role == Role::Consenter {
            let (config, block) = (network.config_number(), network.since());
            let (voters, faults) = (network.parties().map(|party| party.0), network.faults());
            let voters: Vec<_> = voters.collect();
            tracing::info!(%node, "config {config} is in force after block {block}: parties {voters:?} vote, and F is {faults}");
        }
        if network.config_number() >= self.newest.config_number() {
            (self.newest, self.has_news) = (network.clone(), false);
        }
        self.exchanged_at.clear();
        self.leaving =
            Leaving::if_removed(now, &signer).map(|new| self.leaving.take().unwrap_or(new));
        self.signer = signer.clone();
        self.role.adopt(now, signer, out);
    }

    /// Says whether the message is for the role.
    fn screen(&mut self, now: Time, from: NodeId, message: &Message, out: &mut Outbox) -> bool {
        let own = self.signer.node();
        if from == own.party.consenter() {
            self.ask_around = (now + SILENCE, 0);
        }
        if !self.shares.admits(now, from.party, message) {
            return false;
        }
        match message {
            Message::Configs(steps) => {
                match self.newest.follow(steps) {
                    Ok(network) => self.learn(network),
                    Err(reason) => {
                        tracing::debug!(%from, %reason, "ignored a config");
                        out.charge(from.party, cost::SIGNATURE * 2 * self.newest.size() as u32);
                    }
                }
                return false;
            }
            Message::AskConfigs(ask) => {
                self.tell(now, from, ask.known, out);
                return false;
            }
            Message::Progress(progress) => self.tell(now, from, progress.config, out),
            Message::Headers(answer) => {
                self.leaving.iter_mut().for_each(|leaving| leaving.hear(from, answer.newest));
            }
            _ => {}
        }
        let known = self.newest.config_number();
        if config_shown_by(message) > known && self.may_exchange(now, from) {
            out.send(from, Message::AskConfigs(AskConfigs { known }));
        }
        let network = self.signer.network();
        network.endpoint(from).is_some()
            && disk::admits(self.space, own.role, message)
            && (from.party == own.party
                || network.left_at(from.party).is_none_or(|left_at| {
                    leaving::may_still_send(message, self.role.block().since(left_at))
                }))
    }

    /// Sends steps to a node that knows only the configs up to `known`.
    fn tell(&mut self, now: Time, to: NodeId, known: ConfigNumber, out: &mut Outbox) {
        if known < self.signer.network().config_number()
            && self.may_exchange(now, to)
            && let Some(steps) = self.signer.network().steps_to_send(known).next()
        {
            out.send(to, Message::Configs(steps));
        }
    }

    fn may_exchange(&mut self, now: Time, with: NodeId) -> bool {
        let may = self.exchanged_at.get(&with).is_none_or(|at| *at + EXCHANGE_GAP <= now);
        if may {
            self.exchanged_at.insert(with, now);
        }
        may
    }

    /// A party's own nodes trust each other, so they have no account.
    fn settle_accounts(&mut self, now: Time, out: &mut Outbox) {
        let (own, mut findings) = (self.signer.node(), std::mem::take(&mut out.findings));
        for finding in findings.drain(..) {
            match finding {
                Finding::Earn(amount) => self.shares.earn(amount),
                Finding::Charge(party, _) if party == own.party => {}
                Finding::Charge(party, amount) => {
                    self.shares.charge(now, party, amount, self.signer.network(), out);
                }
                Finding::Blame(party, offence) => {
                    if offence == Offence::FalseSignature && party != own.party {
                        self.shares.penalise(now, party, out);
                    }
                    self.offences.note(now, own, (party, offence), out);
                }
            }
        }
        out.findings = findings;
    }

    /// Tells the party's assemblers what is amiss, if anything is. Says when to call again.
    fn report(&mut self, now: Time, out: &mut Outbox) -> Time {
        if self.space == Space::Enough && self.offences.is_empty() {
            return Time::NEVER;
        }
        if now >= self.report_at {
            self.report_at = now + HEARTBEAT;
            let own = self.signer.node();
            let disks =
                Vec::from_iter((self.space > Space::Enough).then_some((own.role, self.space)));
            let health = Health { disks, offences: self.offences.recent(now), ..Health::default() };
            out.send_all(self.signer.network().assemblers_of(own.party), &Message::Health(health));
        }
        self.report_at
    }

    /// A consenter may be silent because it is down, or because a config has changed this node's
    /// key or address, or its own. So every consenter is asked in turn, the party's own first.
    fn ask_around(&mut self, now: Time, out: &mut Outbox) {
        let (own, turn) = (self.signer.party(), self.ask_around.1);
        let others = self.signer.network().parties().filter(|party| *party != own);
        if let Some(party) = std::iter::once(own).chain(others).cycle().nth(turn % 1024) {
            let known = self.newest.config_number();
            out.send(party.consenter(), Message::AskConfigs(AskConfigs { known }));
        }
        self.ask_around = (now + SILENCE / 2, turn + 1);
    }
}

impl<R: RoleLogic> Node for Member<R> {
    fn readings(&self) -> Readings {
        Readings { space: self.space, ..self.role.readings() }
    }

    fn handle(&mut self, now: Time, input: Input, out: &mut Outbox) {
        match input {
            Input::Learned(network) => self.learn(network),
            Input::Received(party, bytes) => {
                out.charge(party, cost::MESSAGE + cost::of_bytes(bytes))
            }
            Input::Disk(space) => {
                self.space = space;
                self.role.handle(now, input, out);
            }
            Input::Adopted(signer) => self.adopt(now, signer, out),
            Input::Message(Peer::Node(from), ref message)
                if !self.screen(now, from, message, out) => {}
            input => self.role.handle(now, input, out),
        }
        if !out.findings.is_empty() {
            self.settle_accounts(now, out);
        }
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        if std::mem::take(&mut self.has_news) {
            out.push(Action::Adopt(self.newest.clone()));
        }
        if now >= self.ask_around.0 {
            self.ask_around(now, out);
        }
        let wake_at = self.role.poll(now, out).min(self.ask_around.0);
        self.settle_accounts(now, out);
        let wake_at = wake_at.min(self.report(now, out));
        match &mut self.leaving {
            Some(leaving) => {
                wake_at.min(leaving.poll(now, &self.signer, self.role.holds_transactions(), out))
            }
            None => wake_at,
        }
    }
}

/// A config that the sender of this message must know.
fn config_shown_by(message: &Message) -> ConfigNumber {
    match message {
        Message::Progress(progress) => progress.config,
        Message::Parcels(parcels) => {
            parcels.last().map(|(last, _)| last.config).unwrap_or_default()
        }
        Message::Batch(batch) => batch.place().config,
        Message::Outline(outline, _) => outline.header.place.config,
        Message::OutlineV1(outline) => outline.header.place.config,
        Message::Share(share) => share.batch.place.config,
        Message::Proposal(proposal) => proposal.value.header.config,
        Message::Header(certified) => certified.header.config_after(),
        Message::Headers(answer) => {
            answer.headers.last().map(|last| last.header.config_after()).unwrap_or_default()
        }
        _ => ConfigNumber(0),
    }
}
