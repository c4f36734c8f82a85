//! Checks several frames together, which is cheaper for each transaction, in turns that leave the
//! core's other nodes their share.

use arma_wire::{Network, Refusal, SignatureCheck};
use rand::rngs::StdRng;

use super::frame::Frame;
use crate::frames::work;

#[derive(Default)]
pub(super) struct Checking {
    pub(super) frames: Vec<Frame>,
    signatures: Option<SignatureCheck>,
    /// The indexes count through all the frames' transactions.
    pub(super) refusals: Vec<(usize, Refusal)>,
}

impl Checking {
    /// With this many it takes no further frame. More would save little.
    pub(super) fn enough_transactions(network: &Network) -> usize {
        6 * network.turn_signatures()
    }

    pub(super) fn signatures_added(&self) -> usize {
        self.signatures.as_ref().map_or(0, SignatureCheck::added)
    }

    /// About the work that [`Self::advance`] does.
    pub(super) fn step_work(&self, network: &Network) -> u64 {
        let all = self.frames.iter().map(|frame| frame.work).sum();
        let turn = work(network, network.turn_signatures(), 0);
        if network.config().clients.signed { turn.min(all) } else { all }
    }

    /// Checks some more, and says whether that was all.
    pub(super) fn advance(&mut self, network: &Network, rng: &mut StdRng) -> bool {
        let all = self.frames.iter().flat_map(|frame| frame.transactions.iter());
        if !network.config().clients.signed || self.frames.is_empty() {
            let refusal = |(at, transaction)| Some((at, network.check_form(transaction).err()?));
            self.refusals = all.enumerate().filter_map(refusal).collect();
            return true;
        }
        let check = self.signatures.get_or_insert_with(|| SignatureCheck::new(network));
        let before = check.added();
        // Adding one is at most half of what it costs in a batch of one turn.
        let turn = all.skip(before).take(2 * network.turn_signatures());
        turn.for_each(|transaction| check.add(network, transaction));
        let has_time = check.added() - before <= network.turn_signatures();
        let Some(refusals) = has_time.then(|| check.finish(rng)).flatten() else { return false };
        self.refusals = refusals;
        true
    }
}
