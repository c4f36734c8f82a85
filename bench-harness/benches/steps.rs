//! The steps that every transaction goes through, one at a time. An element is a transaction.

#![expect(clippy::unwrap_used, reason = "a benchmark fails as a test does")]

use std::hint::black_box;

use arma_bench_harness::SampleNetwork;
use arma_roles::Settings;
use arma_roles::measure::{Fingerprinter, Fingerprints, FullTable};
use arma_wire::frame::{Decoder, Limit};
use arma_wire::message::Submit;
use arma_wire::{
    Batch, BatchPlace, BlockNumber, Height, Message, Protocol, Transactions, TransactionsBuilder,
};
use criterion::{BatchSize, BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};

const TX_SIZES: [usize; 2] = [300, 3500];
const FRAME_BYTES: usize = 256 << 10;

fn sample(keys: Option<u16>) -> SampleNetwork {
    SampleNetwork::new(1, keys, Protocol::default().window).unwrap()
}

fn list(tx_bytes: usize, list_bytes: usize) -> Transactions {
    sample(None).list(tx_bytes, list_bytes / Transactions::size_of_one(tx_bytes)).unwrap()
}

/// As a primary does it: one copy, and the digest.
fn seal(transactions: &Transactions) -> Batch {
    let (config, shard, term, previous) = Default::default();
    let mut builder = TransactionsBuilder::with_capacity(transactions.size_bytes());
    transactions.iter().for_each(|transaction| builder.push(transaction));
    Batch::seal(BatchPlace { config, shard, term, height: Height(1), previous }, builder)
}

fn decode(decoder: &mut Decoder, mut bytes: &[u8]) -> Message {
    loop {
        if let Some(message) = decoder.message().unwrap() {
            return message;
        }
        let count = std::io::Read::read(&mut bytes, decoder.space()).unwrap();
        decoder.filled(count);
    }
}

fn batches(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("batch");
    for size in TX_SIZES {
        let transactions = list(size, Settings::default().batch_size.bytes());
        let batch = seal(&transactions);
        group.throughput(Throughput::Elements(transactions.len() as u64));
        group.bench_function(BenchmarkId::new("seal", size), |b| b.iter(|| seal(&transactions)));
        group.bench_function(BenchmarkId::new("parse", size), |b| {
            b.iter(|| Batch::parse(batch.archive().clone()).unwrap());
        });
        group.bench_function(BenchmarkId::new("digest", size), |b| {
            b.iter(|| assert!(black_box(&batch).is_intact()));
        });
    }
}

fn frames(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("frame");
    let mut decoder = Decoder::new(Limit::from_clients(&sample(None).network));
    let mut fingerprinter = Fingerprinter::default();
    for size in TX_SIZES {
        let (frame, submit) = (list(size, FRAME_BYTES), Submit { frame: 1, since: BlockNumber(0) });
        let bytes = Message::Submit(submit, frame.clone()).to_frame().to_vec();
        group.throughput(Throughput::Elements(frame.len() as u64));
        group.bench_function(BenchmarkId::new("decode", size), |b| {
            b.iter(|| decode(&mut decoder, &bytes));
        });
        group.bench_function(BenchmarkId::new("fingerprint", size), |b| {
            b.iter(|| fingerprinter.of(black_box(&frame)));
        });
    }
}

fn table(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("table");
    group.throughput(Throughput::Elements(FullTable::BATCH as u64));
    for window in [100_000, Protocol::default().window as usize] {
        let mut table = FullTable::new(window);
        group.bench_function(BenchmarkId::new("admit", window), |b| {
            let admit = |prints: &mut Fingerprints| table.admit(prints);
            b.iter_batched_ref(Fingerprints::fresh, admit, BatchSize::PerIteration);
        });
    }
}

fn signatures(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("signatures");
    group.sample_size(20);
    for (keys, count) in [(8, 256), (256, 256), (256, 2048)] {
        let sample = sample(Some(keys));
        let frame = sample.list(300, count).unwrap();
        let refused = || sample.network.check_signatures(frame.iter(), &mut rand::rng());
        group.throughput(Throughput::Elements(count as u64));
        group.bench_function(BenchmarkId::new(format!("{keys}-keys"), count), |b| {
            b.iter(|| assert!(refused().is_empty()));
        });
    }
}

criterion_group!(steps, batches, frames, table, signatures);
criterion_main!(steps);
