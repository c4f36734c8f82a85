//! Byzantine parties.
//!
//! A Byzantine party runs the real nodes. Its [`Behaviour`] sits between them and their links,
//! holds their keys and a client's, and knows all that has been ordered. Links stay authenticated:
//! what [`arma_roles::node::may_send`] forbids does not arrive.

mod boaster;
mod censor;
mod complainer;
mod double_counter;
mod double_voter;
mod equivocator;
mod false_certificate;
mod false_fetch;
mod false_outline;
mod false_signatures;
mod flooder;
mod forgery;
mod garbled_evidence;
mod hidden_lock;
mod laggard;
mod mangler;
mod misleader;
mod mixed;
mod picky_proposer;
mod repeater;
mod replayer;
mod run_meddler;
mod shifted_boundaries;
mod silent_proposer;
mod slow_primary;
mod slow_proposer;
mod starver;
mod usurper;
mod vote_picker;
mod waker;
mod window_flusher;
mod withholder;
mod wrong_shard;

use std::fmt::Debug;
use std::time::Duration;

use arma_roles::node::Peer;
use arma_wire::{Batch, Message, Network, NodeId, Role, ShardId, Signer, Time};

pub use boaster::Boaster;
pub use censor::Censor;
pub use complainer::Complainer;
pub use double_counter::DoubleCounter;
pub use double_voter::DoubleVoter;
pub use equivocator::Equivocator;
pub use false_certificate::FalseCertificate;
pub use false_fetch::FalseFetch;
pub use false_outline::FalseOutline;
pub use false_signatures::FalseSignatures;
pub use flooder::{Flooder, Junk};
pub use garbled_evidence::GarbledEvidence;
pub use hidden_lock::HiddenLock;
pub use laggard::Laggard;
pub use mangler::Mangler;
pub(crate) use mangler::{decode, mangle};
pub use misleader::Misleader;
pub use mixed::Mixed;
pub use picky_proposer::PickyProposer;
pub use repeater::Repeater;
pub use replayer::Replayer;
pub use run_meddler::{Meddling, RunMeddler};
pub use shifted_boundaries::ShiftedBoundaries;
pub use silent_proposer::SilentProposer;
pub use slow_primary::SlowPrimary;
pub use slow_proposer::SlowProposer;
pub use starver::Starver;
pub use usurper::Usurper;
pub use vote_picker::VotePicker;
pub use waker::Waker;
pub use window_flusher::WindowFlusher;
pub use withholder::Withholder;
pub use wrong_shard::WrongShard;

use crate::check::Ledger;
use crate::dice::Dice;
use crate::scheme::client_key;

/// One way to misbehave. One value serves all the nodes of its party.
pub trait Behaviour: Debug {
    /// What the real node gets in place of `message`.
    fn hears(&mut self, _node: &mut Hijack, _from: Peer, message: Message) -> Option<Message> {
        Some(message)
    }

    /// What leaves in place of the real node's `message`.
    fn says(&mut self, _node: &mut Hijack, _to: NodeId, message: Message) -> Option<Message> {
        Some(message)
    }

    /// Comes for each node, several times in a forward timeout.
    fn tick(&mut self, _node: &mut Hijack) {}

    fn ticks_each_millisecond(&self) -> bool {
        false
    }
}

/// A behaviour's hold on one node.
pub struct Hijack<'a> {
    pub(crate) now: Time,
    pub(crate) signer: &'a Signer,
    pub(crate) ledger: &'a Ledger,
    pub(crate) dice: &'a mut Dice,
    /// Further messages that leave the node.
    pub(crate) sends: Vec<(NodeId, Message)>,
    /// Those that leave after a delay.
    pub(crate) later: Vec<(Duration, NodeId, Message)>,
    /// Further messages for the real node.
    pub(crate) feeds: Vec<(NodeId, Message)>,
}

impl<'a> Hijack<'a> {
    fn network(&self) -> &'a Network {
        self.signer.network()
    }

    fn role(&self) -> Role {
        self.signer.node().role
    }

    fn send_to_consenters(&mut self, message: &Message) {
        let (us, parties) = (self.signer.node(), self.network().parties());
        let consenters = parties.map(|party| party.consenter()).filter(|node| *node != us);
        self.sends.extend(consenters.map(|node| (node, message.clone())));
    }

    /// Whether this node is the primary that made `batch`, and `batch` is yet to be ordered.
    fn proposes(&self, batch: &Batch) -> bool {
        let place = batch.place();
        let primary = self.network().at(place.config).map(|it| it.primary(place.shard, place.term));
        primary.is_some_and(|party| party.batcher(place.shard) == self.signer.node())
            && place.height > self.ledger.newest().shard(place.shard).height
    }

    /// A valid transaction of `shard` that nobody has seen.
    fn invent(&mut self, shard: ShardId) -> Vec<u8> {
        self.invent_with(shard, |_| {})
    }

    fn invent_with(&mut self, shard: ShardId, spoil: impl Fn(&mut [u8])) -> Vec<u8> {
        let key = client_key();
        loop {
            let mut transaction = self.network().make_transaction(&self.dice.secret()[..12], &key);
            spoil(&mut transaction);
            if self.network().shard_of(&transaction) == shard {
                return transaction;
            }
        }
    }
}

/// Any of the behaviours.
pub(crate) fn random(dice: &mut Dice, shards: u16) -> Box<dyn Behaviour> {
    match dice.below(47) {
        0 => Box::new(Censor::all()),
        1 => Box::new(Censor::half()),
        2..=4 => Box::new(Equivocator::to_each()),
        5 => Box::new(Equivocator::to_a_minority()),
        6 => Box::new(Repeater::within_a_batch()),
        7 | 8 => Box::new(Repeater::in_a_later_batch()),
        9 => Box::new(WrongShard::default()),
        10 => Box::new(WindowFlusher::after(dice.within(2..=12))),
        11 => Box::new(FalseSignatures::padding(dice.within(1..=3))),
        12 => Box::new(Starver),
        13 => Box::new(SilentProposer),
        14 => Box::new(PickyProposer::ignoring(ShardId(dice.below(shards.into()) as u16))),
        15 => Box::new(PickyProposer::only_complaints()),
        16 | 17 => Box::new(DoubleCounter),
        18 | 26 => Box::new(FalseCertificate),
        19 => Box::new(GarbledEvidence),
        20 => Box::new(FalseFetch),
        21 => Box::new(ShiftedBoundaries),
        22 => Box::new(Replayer::default()),
        23 => Box::new(Complainer),
        24 => Box::new(Mangler),
        25 => Box::new(DoubleVoter),
        27 | 28 => Box::new(Usurper),
        29 => Box::new(FalseOutline),
        30..=33 => Box::new(RunMeddler::new(dice.pick(&[
            Meddling::Reorders,
            Meddling::Replays,
            Meddling::DropsMarks,
            Meddling::Alters,
        ]))),
        35 => Box::new(HiddenLock),
        36..=38 => Box::new(VotePicker),
        39 => Box::new(Laggard),
        40 => Box::new(SlowPrimary(dice.skewed(Duration::from_millis(150)))),
        41 => Box::new(SlowProposer(dice.up_to(Duration::from_millis(50)))),
        42 => Box::new(Withholder),
        43 => Box::new(dice.pick(&[Waker::OneVoter, Waker::Fence])),
        44 | 45 => Box::new(Flooder::now_and_then(dice.pick(&Junk::ALL))),
        46 => Box::new(Misleader),
        _ => Box::new(Boaster),
    }
}
