//! One node's process: how it starts, takes its inputs, has its actions carried out, and stops.

use std::collections::BTreeMap;
use std::time::Duration;

use arma_roles::node::{Action, Input, LogId, Node, Outbox, Past, Peer, Start, logs_of};
use arma_storage::{LogError, Options, Recovered};
use arma_wire::units::Size;
use arma_wire::{Message, NodeId, PartyId, Role, Signature, Signer, Time};

use super::conduct::Rests;
use super::cpu::{Cpu, bulk_bytes};
use super::log::{Done, LogTasks};
use super::{Event, Local, ProcessId, World};
use crate::check::{Fault, Verdict, ensure};
use crate::dice::Dice;
use crate::disk::{Drive, Folder};
use crate::scheme;

/// A node that asks this often in a row to be polled again at once is spinning.
const MOST_POLLS: u32 = 2000;
/// The longest that a driver goes on taking inputs before it polls.
const BURST: Duration = Duration::from_micros(200);
const SUPERVISOR_DELAY: Duration = Duration::from_millis(60);

/// Stops a process at a chosen point, after it has passed so many others like it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Tripwire {
    DiskOperations(usize),
    /// Of votes and proposals, as they are sent.
    Signatures(usize),
}

pub(crate) struct Process {
    pub(crate) node: NodeId,
    /// Under the newest config in its party's folder, which outlasts its disk.
    pub(crate) signer: Signer,
    pub(crate) second_twin: bool,
    pub(crate) disk: Drive,
    /// How often it has stopped.
    pub(crate) life: u32,
    pub(crate) past: Past,
    /// It has not run since its disk was wiped.
    pub(crate) wiped: bool,
    pub(crate) powered_off: bool,
    /// Why it last refused to run, until it runs again.
    pub(crate) halt: Option<String>,
    /// Why it ended by itself. No supervisor starts it again.
    pub(crate) farewell: Option<String>,
    /// Its party has been added, and not yet started.
    pub(crate) is_shelved: bool,
    /// While it is frozen, what waits for it.
    pub(crate) frozen: Option<Vec<Event>>,
    pub(crate) tripwire: Option<Tripwire>,
    /// Since when it has kept all that it pooled.
    pub(crate) pooling_since: Time,
    pub(super) last_share: Option<Signature>,
    pub(super) cpu: Cpu,
    pub(super) rests: Rests,
    state: State,
    logs: BTreeMap<LogId, LogTasks>,
}

enum State {
    Down,
    Opening(BTreeMap<LogId, Recovered>),
    Running(Running),
}

struct Running {
    machine: Box<dyn Node>,
    outbox: Outbox,
    /// How far its clock is ahead of the simulation's.
    skew: Duration,
    poll_at: Time,
    /// The earliest wake on the agenda.
    alarm: Time,
    polls: u32,
}

impl Process {
    pub(super) fn new(signer: Signer, second_twin: bool, dice: Dice) -> Self {
        Self {
            node: signer.node(),
            signer,
            second_twin,
            disk: Drive::new(dice),
            life: 0,
            past: Past::None,
            wiped: false,
            powered_off: false,
            halt: None,
            farewell: None,
            is_shelved: false,
            frozen: None,
            tripwire: None,
            pooling_since: Time::NEVER,
            last_share: None,
            cpu: Cpu::default(),
            rests: Rests::new(),
            state: State::Down,
            logs: BTreeMap::new(),
        }
    }

    pub(crate) fn is_listening(&self) -> bool {
        matches!(self.state, State::Running(_))
    }

    fn has_forgotten(&self) -> bool {
        self.wiped && self.past == Past::HasRun
    }

    /// Marks a second twin in the trace.
    pub(super) fn mark(&self) -> &'static str {
        if self.second_twin { "'" } else { "" }
    }

    fn running(&mut self) -> Option<&mut Running> {
        if let State::Running(running) = &mut self.state { Some(running) } else { None }
    }
}

impl World {
    pub(super) fn boot(&mut self, id: ProcessId) -> Verdict {
        let process = &mut self.processes[id];
        if !matches!(process.state, State::Down) || process.is_shelved || process.farewell.is_some()
        {
            return Ok(());
        }
        if process.signer.network().endpoint(process.node).is_none() {
            process.farewell = Some("its party has no such role".to_owned());
            return Ok(());
        }
        (process.state, process.powered_off) = (State::Opening(BTreeMap::new()), false);
        for log in logs_of(process.node, &self.network, &self.settings) {
            let seed = self.dice.below(usize::MAX) as u64;
            let packs_from_bytes =
                if log == LogId::Consensus { u64::MAX } else { self.packs_from_bytes };
            let (network, segment_bytes) = (self.network.id(), self.segment_bytes);
            let options = Options { network, segment_bytes, packs_from_bytes, seed };
            let process = &mut self.processes[id];
            process.logs.insert(log, LogTasks::open(process.disk.folder(log), options));
            self.add_local(self.now, id, Local::Disk(log));
        }
        self.start_if_open(id)
    }

    fn start_if_open(&mut self, id: ProcessId) -> Verdict {
        let process = &mut self.processes[id];
        let logs = match &mut process.state {
            State::Opening(logs) if logs.len() == process.logs.len() => std::mem::take(logs),
            _ => return Ok(()),
        };
        let (node, past) = (process.node, process.past.clone());
        let keys: Vec<_> =
            logs.iter().map(|(log, found)| (log, &found.keys, &found.damage)).collect();
        self.trace
            .line(self.now, format_args!("{node}{} starts, {past:?}, {keys:?}", process.mark()));
        let skew = self.dice.up_to(Duration::from_secs(1000));
        let (signer, mut settings) = (process.signer.clone(), self.settings.clone());
        // Behaviours rewrite batches, and cannot rewrite outlines.
        if self.behaviours.contains_key(&node.party) {
            settings.outline_size = Size(u64::MAX);
        }
        let is_forgetful = self.processes[id].has_forgotten();
        let start =
            Start { signer, settings, past, logs, seed: self.dice.secret(), now: self.now + skew };
        let clock = self.clock_input(node.party);
        let process = &mut self.processes[id];
        let mut machine = match arma_roles::start(start) {
            Ok(machine) => machine,
            Err(halt) => return self.halt(id, halt.0),
        };
        ensure!(!is_forgetful, "{node} runs with no memory of its votes");
        (process.wiped, process.halt, process.pooling_since) = (false, None, self.now);
        let (mut outbox, poll_at, alarm) = (Outbox::default(), Time::NEVER, Time::NEVER);
        machine.handle(self.now + skew, clock, &mut outbox);
        process.state = State::Running(Running { machine, outbox, skew, poll_at, alarm, polls: 0 });
        self.poll(id)
    }

    pub(super) fn stop(&mut self, id: ProcessId) {
        let process = &mut self.processes[id];
        if matches!(std::mem::replace(&mut process.state, State::Down), State::Down) {
            return;
        }
        process.life += 1;
        process.logs.clear();
        process.rests.clear();
        (process.frozen, process.last_share, process.pooling_since) = (None, None, Time::NEVER);
        self.end_links(id);
        self.hang_up_on(id);
    }

    /// Only lost or damaged data excuse a node that refuses to run.
    fn halt(&mut self, id: ProcessId, reason: String) -> Verdict {
        let node = self.processes[id].node;
        self.trace.line(self.now, format_args!("{node} halts: {reason}"));
        ensure!(
            self.processes[id].has_forgotten()
                || self.checks.fault_of(node.party) >= Some(Fault::Damaged),
            "{node} halted: {reason}"
        );
        self.processes[id].halt = Some(reason);
        self.stop(id);
        Ok(())
    }

    pub(super) fn note_received(&mut self, id: ProcessId, from: PartyId, message: &Message) {
        if let Some(running) = self.processes[id].running() {
            let received = Input::Received(from, bulk_bytes(message));
            running.machine.handle(self.now + running.skew, received, &mut running.outbox);
        }
    }

    pub(super) fn handle(&mut self, id: ProcessId, input: Input) -> Verdict {
        let network = self.processes[id].signer.network().clone();
        let Some(running) = self.processes[id].running() else { return Ok(()) };
        // Now and then another core has verified the signatures, as on a large host.
        if let Input::Message(_, message) = &input
            && self.dice.chance(0.02)
            && let claims = arma_roles::vouch(&network, message)
            && !claims.is_empty()
        {
            running.machine.handle(
                self.now + running.skew,
                Input::Vouched(claims),
                &mut running.outbox,
            );
        }
        scheme::take_counts();
        running.machine.handle(self.now + running.skew, input, &mut running.outbox);
        running.polls = 0;
        let due_at = running.poll_at;
        self.spend_on_signatures(id);
        if self.dice.chance(0.8) {
            return self.poll(id);
        }
        let poll_at = due_at.min(self.now + self.dice.up_to(BURST));
        self.poll_at(id, poll_at);
        self.carry_out(id)
    }

    pub(super) fn wake(&mut self, id: ProcessId) -> Verdict {
        let Some(running) = self.processes[id].running() else { return Ok(()) };
        if running.alarm <= self.now {
            running.alarm = Time::NEVER;
        }
        match running.poll_at {
            due if due <= self.now => self.poll(id),
            later => {
                self.poll_at(id, later);
                Ok(())
            }
        }
    }

    pub(super) fn poll(&mut self, id: ProcessId) -> Verdict {
        if self.processes[id].cpu.is_in_burst {
            // A poll follows the burst, unless the node is frozen by then.
            self.processes[id].running().into_iter().for_each(|it| it.poll_at = self.now);
            return self.carry_out(id);
        }
        let Some(running) = self.processes[id].running() else { return Ok(()) };
        let now = self.now + running.skew;
        scheme::take_counts();
        let wait = running.machine.poll(now, &mut running.outbox).since(now);
        running.polls = if wait.is_zero() { running.polls + 1 } else { 0 };
        ensure!(running.polls < MOST_POLLS, "{} spins", self.processes[id].node);
        self.spend_on_signatures(id);
        self.poll_at(id, self.now + wait);
        self.carry_out(id)
    }

    fn poll_at(&mut self, id: ProcessId, at: Time) {
        let Some(running) = self.processes[id].running() else { return };
        running.poll_at = at;
        if at < running.alarm {
            running.alarm = at;
            self.add_local(at, id, Local::Wake);
        }
    }

    fn carry_out(&mut self, id: ProcessId) -> Verdict {
        let Some(running) = self.processes[id].running() else { return Ok(()) };
        let mut has_new_config = false;
        for action in running.outbox.drain().collect::<Vec<_>>() {
            // A tripwire or a halt leaves the rest undone.
            if !self.processes[id].is_listening() {
                break;
            }
            match action {
                Action::Send(Peer::Node(to), message) => {
                    let is_signed = matches!(message, Message::Vote(_) | Message::Proposal(_));
                    self.say(id, to, message)?;
                    if is_signed
                        && let Some(Tripwire::Signatures(left)) = self.processes[id].tripwire
                    {
                        self.pass_tripwire(id, left.checked_sub(1).map(Tripwire::Signatures));
                    }
                }
                Action::Send(Peer::Client(to), message) => {
                    self.observe_message(id, &message)?;
                    self.reply(to, message);
                }
                Action::Write(log, ticket, write) => {
                    self.observe_write(id, log, &write)?;
                    self.use_log(id, log)?.write(ticket, write);
                }
                Action::Read(log, ticket, span) => {
                    self.observe_read(id, span);
                    self.use_log(id, log)?.read(ticket, span);
                }
                Action::Throttle(client, throttled) => self.throttle(client, throttled),
                Action::Rest(party, span) => self.rest(id, party, span)?,
                Action::Blame(party, offence) => self.check_blame(id, party, offence)?,
                Action::Keep(evidence) => self.check_evidence(&evidence)?,
                Action::AwaitDrain(client) => self.await_drain(client),
                Action::Dismiss(client, goodbye) => {
                    self.reply(client, Message::Goodbye(goodbye));
                    self.hang_up(client.0 as usize);
                }
                Action::Adopt(network) => has_new_config |= self.store_config(id, network)?,
                Action::Measure(_) => {}
                Action::Retire(farewell) => self.retire(id, farewell)?,
                Action::Halt(halt) => self.halt(id, halt.0)?,
            }
        }
        if has_new_config { self.put_in_force(id) } else { Ok(()) }
    }

    fn use_log(&mut self, id: ProcessId, log: LogId) -> Result<&mut LogTasks, String> {
        self.add_local(self.now, id, Local::Disk(log));
        let Process { node, logs, .. } = &mut self.processes[id];
        logs.get_mut(&log).ok_or_else(|| format!("{node} uses {log:?}, which is not its own"))
    }

    pub(super) fn advance_log(&mut self, id: ProcessId, log: LogId) -> Verdict {
        let process = &mut self.processes[id];
        let Some(tasks) = process.logs.get_mut(&log) else { return Ok(()) };
        process.disk.set_time(self.now);
        let ended = tasks.advance();
        for at in process.disk.take_endings() {
            self.add_local(at, id, Local::Disk(log));
        }
        let ended = match ended {
            Ok(ended) => ended,
            Err(LogError::Io { cause, .. }) if Folder::injected(&cause) => {
                self.trace
                    .line(self.now, format_args!("{} stops: {cause}", self.processes[id].node));
                self.stop(id);
                self.agenda.add(self.now + SUPERVISOR_DELAY, Event::Restart(id));
                return Ok(());
            }
            Err(error) => return self.halt(id, error.to_string()),
        };
        if let Some(Tripwire::DiskOperations(left)) = self.processes[id].tripwire {
            self.pass_tripwire(id, left.checked_sub(1).map(Tripwire::DiskOperations));
        }
        ended.into_iter().try_for_each(|done| self.report_done(id, log, done))
    }

    fn report_done(&mut self, id: ProcessId, log: LogId, done: Done) -> Verdict {
        let process = &mut self.processes[id];
        match (done, &mut process.state) {
            (Done::Opened(recovered), State::Opening(logs)) => {
                logs.insert(log, recovered);
                self.start_if_open(id)
            }
            (Done::Synced(ticket), State::Running(_)) => {
                process.past =
                    if process.node.role == Role::Consenter { Past::HasRun } else { Past::None };
                self.give(id, Input::Synced(log, ticket))
            }
            (Done::Read(ticket, run), State::Running(_)) => self.give(id, Input::Read(ticket, run)),
            _ => Ok(()),
        }
    }

    /// With nothing `left` to pass, the process stops, and is back soon enough to meet the round
    /// that it left.
    fn pass_tripwire(&mut self, id: ProcessId, left: Option<Tripwire>) {
        self.processes[id].tripwire = left;
        if left.is_none() {
            let loses_power = self.dice.chance(0.6);
            let node = self.processes[id].node;
            self.trace
                .line(self.now, format_args!("FAULT {node} trips, power lost: {loses_power}"));
            if loses_power {
                self.power_off(id)
            } else {
                self.stop(id)
            }
            let at = self.now + self.dice.skewed(SUPERVISOR_DELAY);
            self.agenda.add(at, Event::Restart(id));
        }
    }
}
