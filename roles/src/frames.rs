//! What routers and batchers both do with a client's frame: weigh it, cut it down, and answer it.

use arma_wire::message::{Answer, Outcome};
use arma_wire::{BlockNumber, Network, Transactions, TransactionsBuilder};

/// Cuts one frame's valid transactions into frames of the bytes that `network` allows.
pub(crate) fn frames_of<'a>(
    transactions: impl Iterator<Item = &'a [u8]>,
    network: &Network,
) -> Vec<Transactions> {
    let (mut frames, mut frame) = (Vec::new(), TransactionsBuilder::default());
    for transaction in transactions {
        if frame.size_bytes() + Transactions::size_of_one(transaction.len())
            > network.max_frame_bytes()
        {
            frames.push(std::mem::take(&mut frame).finish());
        }
        frame.push(transaction);
    }
    frames.extend((!frame.is_empty()).then(|| frame.finish()));
    frames
}

/// An answer that says nothing about single transactions.
pub(crate) fn answer(frame: u64, outcome: Outcome, block: BlockNumber) -> Answer {
    Answer { frame, outcome, block, refused: Vec::new(), ordered: Vec::new(), repeats: 0 }
}

/// What transactions cost to order, in a unit by which a frame of the most transactions and a
/// frame of the most bytes cost about the same.
pub(crate) fn work(network: &Network, count: usize, size_bytes: usize) -> u64 {
    (size_bytes + count * network.max_frame_bytes() / network.max_frame_transactions()) as u64
}
