//! The one true ledger: the first header seen for each block, which all others must equal.

use std::collections::{HashMap, HashSet};

use arma_wire::Run;
use arma_wire::message::Position;
use arma_wire::{
    Batch, BatchId, BlockNumber, Header, Network, OrderedBatch, PartyId, ShardId, Term,
    Transactions,
};
use bytes::Bytes;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::sessions::Sessions;
use super::{Verdict, ensure};

#[derive(Debug)]
pub(crate) struct Ledger {
    /// From the genesis on.
    headers: Vec<Header>,
    /// Every intact batch that was sent or stored, ordered or not.
    batches: HashMap<BatchId, Batch>,
    /// Each shard's plain transactions, in order.
    shards: Vec<Vec<Bytes>>,
    histories: HashMap<Bytes, History>,
    /// Transactions that a Byzantine party forwarded.
    tainted: HashSet<Vec<u8>>,
    invalid: usize,
    /// How far each shard's window has moved: by one for each payload, opening and closing.
    weights: Vec<usize>,
    pub(crate) sessions: Sessions,
}

#[derive(Debug, Default)]
struct History {
    /// How often it may be ordered.
    places: usize,
    times_ordered: usize,
    /// The block that last ordered it, and its place in its shard.
    last: Option<(BlockNumber, usize)>,
    positions: Vec<Position>,
}

impl Ledger {
    pub(super) fn new(network: &Network) -> Self {
        Self {
            headers: vec![Header::genesis(network)],
            batches: HashMap::new(),
            shards: network.shards().map(|_| Vec::new()).collect(),
            histories: HashMap::new(),
            tainted: HashSet::new(),
            invalid: 0,
            weights: vec![0; network.shards().len()],
            sessions: Sessions::default(),
        }
    }

    pub(crate) fn newest(&self) -> &Header {
        &self.headers[self.headers.len() - 1]
    }

    pub(crate) fn headers(&self) -> &[Header] {
        &self.headers[1..]
    }

    pub(crate) fn header(&self, block: BlockNumber) -> Option<&Header> {
        self.headers.get(usize::try_from(block.0).ok()?)
    }

    pub(crate) fn batch(&self, id: BatchId) -> Option<&Batch> {
        self.batches.get(&id)
    }

    pub(crate) fn transactions_of(&self, shard: ShardId) -> &[Bytes] {
        &self.shards[shard.index()]
    }

    pub(crate) fn times_ordered(&self, transaction: &[u8]) -> usize {
        self.histories.get(transaction).map_or(0, |history| history.times_ordered)
    }

    /// The last block that ordered it.
    pub(crate) fn block_of(&self, transaction: &[u8]) -> Option<BlockNumber> {
        Some(self.histories.get(transaction)?.last?.0)
    }

    /// Each place that it has in the ledger.
    pub(crate) fn positions_of(&self, transaction: &[u8]) -> &[Position] {
        self.histories.get(transaction).map_or(&[], |history| &history.positions)
    }

    pub(crate) fn term_changes(&self) -> usize {
        self.headers.iter().map(|header| header.term_changes.len()).sum()
    }

    /// How many of the shard's terms have ended since it last ordered a batch, or the config changed.
    pub(crate) fn idle_terms(&self, shard: ShardId) -> u32 {
        let now = self.newest().shard(shard);
        let ordered = self.batch(now.head).map_or(Term(0), |head| head.place().term);
        let changed = self.headers.iter().rfind(|header| header.change.is_some());
        now.term.since(changed.map_or(ordered, |it| ordered.max(it.shard(shard).term))) as u32
    }

    /// How many badly signed transactions sampling has let through.
    pub(crate) fn invalid(&self) -> usize {
        self.invalid
    }

    pub(crate) fn note_batch(&mut self, batch: &Batch) {
        if !self.batches.contains_key(&batch.id()) && batch.is_intact() {
            self.batches.insert(batch.id(), batch.clone());
        }
    }

    /// A client submits afresh, which entitles the transaction to one more place.
    pub(crate) fn note_submission(&mut self, transaction: Bytes) {
        let history = self.histories.entry(transaction).or_default();
        history.places = history.places.max(history.times_ordered) + 1;
    }

    pub(crate) fn note_byzantine_forward(&mut self, transactions: &Transactions) {
        self.tainted.extend(transactions.iter().map(Vec::from));
    }

    /// Adds the next block, which was made under `network`.
    pub(crate) fn extend(
        &mut self,
        header: &Header,
        network: &Network,
        is_honest: impl Fn(PartyId) -> bool,
    ) -> Verdict {
        header.follows(self.newest()).map_err(|error| error.to_string())?;
        let (block, mut states) = (header.number, self.newest().shards.clone());
        let mut total = self.newest().total_transactions;
        for ordered in &header.batches {
            let batch = self.batch_for(block, ordered)?;
            let (place, state) = (batch.place(), &mut states[ordered.shard.index()]);
            ensure!(
                (place.config, place.term, place.height, place.previous)
                    == (header.config, state.term, state.height.next(), state.head),
                "block {block} orders a batch at {place:?}, which does not extend {state:?}"
            );
            (state.height, state.head) = (place.height, batch.id());
            let start =
                Position { block, index: (total - self.newest().total_transactions) as u32 };
            total += u64::from(ordered.count);
            self.check_validity(block, &batch, network)?;
            let window = network.config().protocol.window as usize;
            self.order(start, &batch, window, is_honest(network.primary(place.shard, place.term)))?;
        }
        for change in &header.term_changes {
            states[change.shard.index()].term = change.ended.next();
        }
        states.iter_mut().for_each(|state| state.term.0 += u64::from(header.change.is_some()));
        ensure!(
            (&states, total) == (&header.shards, header.total_transactions),
            "block {block} misstates its shards or its total"
        );
        self.headers.push(header.clone());
        Ok(())
    }

    fn batch_for(&self, block: BlockNumber, ordered: &OrderedBatch) -> Result<Batch, String> {
        let as_stated = |batch: &&Batch| {
            (batch.place().shard, batch.height(), batch.header().count)
                == (ordered.shard, ordered.height, ordered.count)
        };
        let batch = self.batch(ordered.id).filter(as_stated).cloned();
        batch.ok_or_else(|| format!("block {block} orders {ordered:?}, which nobody holds"))
    }

    fn check_validity(&mut self, block: BlockNumber, batch: &Batch, network: &Network) -> Verdict {
        ensure!(batch.is_in_form(network), "block {block} orders a batch in the wrong form");
        let entries = batch.transactions().len() - usize::from(batch.carried().is_some());
        let transactions = &Transactions::from_iter(batch.transactions().iter().take(entries));
        let limit = network.config().limits.batch_size.bytes();
        ensure!(
            (1..=limit).contains(&transactions.size_bytes()),
            "block {block} orders a batch of {transactions:?}"
        );
        for transaction in transactions.iter() {
            let (form, shard) = (network.check_form(transaction), network.shard_of(transaction));
            ensure!(form.is_ok(), "block {block} orders a malformed transaction: {form:?}");
            ensure!(
                shard == batch.place().shard,
                "block {block} misplaces a transaction of shard {shard}"
            );
        }
        let refused =
            network.check_signatures(transactions.iter(), &mut StdRng::from_seed([0; 32]));
        ensure!(
            refused.iter().all(|(at, _)| network.config().protocol.sampling.is_some()
                && network.run_of(transactions.get(*at)).is_none()),
            "block {block} orders badly signed transactions: {refused:?}"
        );
        self.invalid += refused.len();
        Ok(())
    }

    fn order(
        &mut self,
        Position { block, index }: Position,
        batch: &Batch,
        window: usize,
        honest_primary: bool,
    ) -> Verdict {
        let shard = &mut self.shards[batch.place().shard.index()];
        let (weight, mut next_index) = (&mut self.weights[batch.place().shard.index()], index);
        let entries = batch.transactions().len() - usize::from(batch.carried().is_some());
        for transaction in batch.transactions().iter().take(entries) {
            let (transaction, index) = (batch.archive().slice_ref(transaction), next_index);
            if let Some(run) =
                Run::parse(&transaction).filter(|_| batch.has_runs()).map(|it| it.head)
            {
                self.sessions.order(
                    run,
                    transaction,
                    batch.place().shard,
                    Position { block, index },
                )?;
                next_index += run.count;
                *weight += run.count.max(1) as usize;
                continue;
            }
            next_index += 1;
            *weight += 1;
            let history = self.histories.entry(transaction.clone()).or_default();
            if let Some((earlier, place)) = history.last {
                let apart = *weight - place;
                ensure!(
                    apart > window,
                    "blocks {earlier} and {block} order one transaction {apart} apart, within the \
                     window of {window}"
                );
                ensure!(
                    history.times_ordered < history.places
                        || !honest_primary
                        || self.tainted.contains(&transaction[..]),
                    "block {block} repeats a transaction of block {earlier} that nobody submitted \
                     afresh"
                );
            }
            history.times_ordered += 1;
            history.positions.push(Position { block, index });
            history.last = Some((block, *weight));
            shard.push(transaction);
        }
        Ok(())
    }
}
