//! Other parties' forwards, while they wait and are checked.
//!
//! Parties take turns in small steps, and so do the batchers of one party. While clients wait, each
//! party counts as one and all clients together as N, by cost. So a forward never waits long, and
//! no party takes more than 1/(N+1) of a busy router.

use std::collections::{BTreeMap, VecDeque};

use arma_wire::health::Offence;
use arma_wire::{Network, NodeId, PartyId, Refusal};
use rand::rngs::StdRng;

use super::frame::Frame;
use crate::frames::work;
use crate::node::Outbox;

/// From one batcher. It has a late and an overdue forward under way at most, and may repeat one.
const MOST_FRAMES: usize = 3;
/// A step is this part of a turn.
const STEPS_IN_A_TURN: usize = 16;

struct Lane {
    from: NodeId,
    frames: VecDeque<Frame>,
    /// Of the first frame's transactions.
    checked: usize,
    refused: Vec<(u32, Refusal)>,
}

#[derive(Default)]
pub(super) struct Forwards {
    /// Only lanes with frames, and only parties with lanes.
    parties: BTreeMap<PartyId, VecDeque<Lane>>,
    went_last: PartyId,
    /// The [`work`] that clients are to get before the next step. Below zero they have had it in advance.
    owed: i64,
}

impl Forwards {
    /// Says whether there was room.
    pub(super) fn add(&mut self, from: NodeId, frame: Frame) -> bool {
        let lanes = self.parties.entry(from.party).or_default();
        match lanes.iter_mut().find(|lane| lane.from == from) {
            Some(lane) if lane.frames.len() == MOST_FRAMES => return false,
            Some(lane) => lane.frames.push_back(frame),
            None => lanes.push_back(Lane {
                from,
                frames: [frame].into(),
                checked: 0,
                refused: Vec::new(),
            }),
        }
        true
    }

    pub(super) fn is_empty(&self) -> bool {
        self.parties.is_empty()
    }

    pub(super) fn may_go(&mut self, do_clients_wait: bool) -> bool {
        if !do_clients_wait {
            self.owed = self.owed.min(0);
        }
        self.owed <= 0 && !self.is_empty()
    }

    pub(super) fn note_clients(&mut self, work: u64, network: &Network) {
        self.owed = (self.owed - work as i64).max(-(network.max_frame_bytes() as i64));
    }

    /// Gives a frame once it is checked, with the indexes of what it refuses.
    pub(super) fn step(
        &mut self,
        network: &Network,
        rng: &mut StdRng,
        out: &mut Outbox,
    ) -> Option<(Frame, Vec<(u32, Refusal)>)> {
        let later = self.parties.keys().find(|party| **party > self.went_last);
        let (party, rivals) = (*later.or(self.parties.keys().next())?, self.parties.len());
        let mut lanes = self.parties.remove(&party)?;
        let mut lane = lanes.pop_front()?;
        self.went_last = party;

        let step_work = lane.check(network, rng)?;
        self.owed += (step_work * network.size() as u64 / rivals as u64) as i64;
        // A correct party forwards only what its own router has verified.
        if lane.refused.iter().any(|(_, refusal)| *refusal == Refusal::FalseSignature) {
            out.blame(party, Offence::FalseSignature);
            return None;
        }
        let done = lane.frames.pop_front_if(|frame| frame.transactions.len() == lane.checked);
        let done = done.map(|frame| {
            lane.checked = 0;
            (frame, std::mem::take(&mut lane.refused))
        });
        lanes.extend((!lane.frames.is_empty()).then_some(lane));
        self.parties.extend((!lanes.is_empty()).then_some((party, lanes)));
        done
    }

    /// Parcels bear the config that checked all of them.
    pub(super) fn start_over(&mut self) {
        for lane in self.parties.values_mut().flatten() {
            (lane.checked, lane.refused) = Default::default();
        }
    }
}

impl Lane {
    /// Checks some more of the first frame, and gives the work of that.
    fn check(&mut self, network: &Network, rng: &mut StdRng) -> Option<u64> {
        let (all, start) = (&self.frames.front()?.transactions, self.checked);
        let is_signed = network.config().clients.signed;
        let most = if is_signed { network.turn_signatures() / STEPS_IN_A_TURN } else { all.len() };
        self.checked = all.len().min(start + most);
        let step = || (start..self.checked).map(|at| all.get(at));
        let refused = match is_signed {
            true => network.check_signatures(step(), rng),
            false => (step().enumerate())
                .filter_map(|(at, it)| Some((at, network.check_form(it).err()?)))
                .collect(),
        };
        let work = work(network, step().len(), step().map(<[u8]>::len).sum());
        self.refused.extend(refused.into_iter().map(|(at, why)| ((start + at) as u32, why)));
        Some(work)
    }
}
