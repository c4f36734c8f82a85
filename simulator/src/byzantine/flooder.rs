use arma_wire::message::{FetchBatches, Headers, Submit};
use arma_wire::{
    BlockNumber, Certificate, CertifiedHeader, Endorsement, Header, HeaderHash, Height, Message,
    NodeId, Role, Round, SIGNED_OVERHEAD_BYTES, ShardId, Share, Signature, Transactions, Vote,
    VoteKind,
};

use super::{Behaviour, Hijack};

/// Messages that cost their receiver far more than their sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Junk {
    FalseVotes,
    /// Truly signed, for rounds that nobody has reached.
    FutureVotes,
    /// One vote that contradicts another, again and again.
    ConflictingVotes,
    /// They complete a set with one true share.
    FalseShares,
    FalseHeaders,
    FalseForwards,
    /// Truly signed, and too old to be pooled.
    StaleForwards,
    /// Each for the shard's whole chain.
    Fetches,
}

impl Junk {
    pub const ALL: [Self; 8] = [
        Self::FalseVotes,
        Self::FutureVotes,
        Self::ConflictingVotes,
        Self::FalseShares,
        Self::FalseHeaders,
        Self::FalseForwards,
        Self::StaleForwards,
        Self::Fetches,
    ];
}

/// A party that sends junk to all others, beside what its real nodes say.
#[derive(Debug)]
pub struct Flooder {
    junk: Junk,
    is_flat_out: bool,
    ticks: u32,
    frame: Option<Transactions>,
}

impl Flooder {
    /// With about 10,000 signatures a second for each receiver to check.
    pub fn flat_out(junk: Junk) -> Self {
        Self { junk, is_flat_out: true, ticks: 0, frame: None }
    }

    pub(super) fn now_and_then(junk: Junk) -> Self {
        Self { is_flat_out: false, ..Self::flat_out(junk) }
    }

    fn vote(&mut self, node: &mut Hijack) -> Vote {
        let block = node.ledger.newest().number.next();
        let sign = |kind, round, value| Vote::sign(kind, block, Round(round), value, node.signer);
        let kind = node.dice.pick(&[VoteKind::Prevote, VoteKind::Precommit]);
        match self.junk {
            Junk::FalseVotes => Vote { signature: Signature([7; 64]), ..sign(kind, 1, None) },
            Junk::FutureVotes => sign(kind, node.dice.within(1..=10) as u32, None),
            _ => sign(kind, 0, Some(HeaderHash([node.dice.below(2) as u8; 32]))),
        }
    }

    fn frame(&mut self, node: &mut Hijack, shard: ShardId) -> Transactions {
        let count =
            node.network().max_frame_transactions().min(node.network().max_frame_bytes() / 100);
        let spoil = |bytes: &mut [u8]| {
            if let Some(byte) = bytes.get_mut(SIGNED_OVERHEAD_BYTES - 1) {
                *byte ^= u8::from(self.junk == Junk::FalseForwards);
            }
        };
        let make = || {
            let one = node.invent_with(shard, spoil);
            std::iter::repeat_n(&one, count).collect()
        };
        let frame = self.frame.take().unwrap_or_else(make);
        self.frame.insert(frame).clone()
    }
}

fn false_headers(node: &Hijack) -> Message {
    let (newest, network) = (node.ledger.newest(), node.network());
    let header = Header {
        number: newest.number.plus(9),
        config: network.config_number(),
        change: None,
        ..newest.clone()
    };
    let forge = |party| Endorsement { party, signature: Signature([7; 64]) };
    let precommits = network.parties().take(network.quorum()).map(forge).collect();
    let headers =
        vec![CertifiedHeader { header, certificate: Certificate { round: Round(0), precommits } }];
    Message::Headers(Headers { request: 0, newest: BlockNumber(0), first_block: None, headers })
}

impl Behaviour for Flooder {
    fn says(&mut self, _: &mut Hijack, _: NodeId, message: Message) -> Option<Message> {
        Some(match message {
            Message::Share(share) if self.junk == Junk::FalseShares => {
                Message::Share(Share { signature: Signature([7; 64]), ..share })
            }
            message => message,
        })
    }

    fn tick(&mut self, node: &mut Hijack) {
        let (us, network) = (node.signer.party(), node.network());
        let others = Vec::from_iter(network.parties().filter(|party| *party != us));
        match (self.junk, node.role()) {
            (Junk::FalseVotes | Junk::FutureVotes | Junk::ConflictingVotes, Role::Consenter) => {
                for _ in 0..10 {
                    let vote = Message::Vote(self.vote(node));
                    node.send_to_consenters(&vote);
                }
            }
            (Junk::FalseHeaders, Role::Consenter) => {
                let message = false_headers(node);
                (0..10).for_each(|_| node.send_to_consenters(&message));
            }
            (Junk::FalseForwards | Junk::StaleForwards, Role::Batcher(shard)) => {
                self.ticks += 1;
                if self.ticks.is_multiple_of(200) || !self.is_flat_out {
                    let submit = Submit { frame: 0, since: BlockNumber(0) };
                    let message = Message::Submit(submit, self.frame(node, shard));
                    node.sends.extend(others.iter().map(|it| (it.router(0), message.clone())));
                }
            }
            (Junk::Fetches, Role::Batcher(shard)) => {
                let last = node.ledger.newest().shard(shard).height;
                let first = last.minus(500).max(Height(1));
                let fetch = FetchBatches { request: 1, shard, first, last, budget_bytes: u32::MAX };
                node.sends.extend(
                    others.iter().map(|it| (it.batcher(shard), Message::FetchBatches(fetch))),
                );
            }
            _ => {}
        }
    }

    fn ticks_each_millisecond(&self) -> bool {
        self.is_flat_out
    }
}
