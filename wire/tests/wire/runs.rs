//! Runs, the batches that hold them, and proofs into those.

use std::sync::Arc;

use arma_wire::{
    Batch, BatchPlace, BlockNumber, Carried, Header, Height, Mark, Network, OrderedBatch, Proof,
    Run, RunHead, RunKind, SessionId, Timestamp, Transactions, Value, VoteKind,
};
use proptest::prelude::*;

use crate::sample::{self, seeded};

const BATCH: &str = include_str!("../../../tests/fixtures/v2/batch-with-runs.txt");
const PROOF: &str = include_str!("../../../tests/fixtures/v2/proof.txt");
const TIME: Timestamp = Timestamp(1_900_000_000_000_000_007);

fn session() -> SessionId {
    SessionId::new(&sample::client().public(), "orders".parse().unwrap())
}

fn run(network: &Network, payloads: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let (kind, count) = (RunKind::Payloads, payloads.len() as u32);
    let head = RunHead { kind, session: session(), epoch: 2, nonce: 3, first: 5, count };
    let size_bytes: usize =
        payloads.iter().map(|it| Transactions::size_of_one(it.as_ref().len())).sum();
    let mut run = vec![0; head.size_bytes() + size_bytes];
    head.write(payloads.iter().map(AsRef::as_ref), (network, &sample::client()), &mut run);
    run
}

/// A plain transaction whose payload looks like a run, a reopening, the run, and a carried mark.
fn batch(network: &Network, payloads: &[impl AsRef<[u8]>]) -> Batch {
    let opening = RunHead {
        kind: RunKind::Reopen,
        session: session(),
        epoch: 2,
        nonce: 3,
        first: 0,
        count: 0,
    };
    let entries = [
        network.make_transaction(&run(network, &["x"]), &sample::client()),
        opening.sign(network, &sample::client()),
        run(network, payloads),
        Carried::entry(Height(1), vec![(session(), Mark { epoch: 1, nonce: 9, last: 4 })]),
    ];
    let (config, shard, term, previous) = Default::default();
    let place = BatchPlace { config, shard, term, height: Height(1), previous };
    Batch::seal_on(network, place, entries.iter().collect())
}

fn prove(network: &Arc<Network>, batch: &Batch, index: u32) -> Proof {
    let (genesis, place) = (Header::genesis(network), batch.place());
    let ordered = OrderedBatch {
        shard: place.shard,
        height: place.height,
        id: batch.id(),
        count: batch.header().count,
    };
    let (sets, previous) = (Value::digest_of(&Vec::new(), Some(TIME)), genesis.hash());
    let header =
        Header { number: BlockNumber(1), previous, sets, batches: vec![ordered], ..genesis };
    Proof::new(
        network,
        &sample::certify(network, header, VoteKind::Precommit, &[1, 2, 3]),
        batch,
        index,
    )
}

#[test]
fn a_batch_with_runs_and_a_proof_have_the_bytes_in_their_fixtures() {
    let network = sample::network(4);
    let batch = batch(&network, &["buy", "buy"]);
    assert_eq!(hex::encode(batch.archive()), BATCH.trim());
    assert_eq!(prove(&network, &batch, 2).to_string(), PROOF.trim());
    let proven = Proof::parse(PROOF.as_bytes()).unwrap().check(&network).unwrap();
    assert_eq!((proven.index, proven.time, &proven.payload[..]), (2, Some(TIME), &b"buy"[..]));
    assert_eq!(proven.in_session, Some((session().name, 6)));
    assert_eq!((batch.header().count, batch.weight()), (3, 3));
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn every_payload_is_read_and_proven_with_its_number(
        payloads in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..1500), 1..5),
    ) {
        let network = sample::network(4);
        let batch = Batch::parse(batch(&network, &payloads).archive().clone()).unwrap();
        prop_assert!(batch.is_intact() && batch.is_in_form(&network));
        let plain = (run(&network, &["x"]), None);
        let expected = Vec::from_iter([plain].into_iter().chain(payloads.into_iter().zip((5..).map(Some))));
        let read = batch.items().map(|it| (it.payload(&network).to_vec(), it.in_session().map(|it| it.1)));
        prop_assert_eq!(&Vec::from_iter(read), &expected);
        for (index, expected) in (0..).zip(expected) {
            let proven = prove(&network, &batch, index).check(&network).unwrap();
            prop_assert_eq!((proven.payload, proven.in_session.map(|it| it.1)), expected);
        }
    }

    #[test]
    fn a_run_with_any_byte_changed_is_refused(at in any::<prop::sample::Index>(), flip in 1..=255u8) {
        let network = sample::network(4);
        let mut run = run(&network, &["buy", "sell"]);
        prop_assert!(network.check_signatures([&run[..]], &mut rand::rng()).is_empty());
        *at.get_mut(&mut run) ^= flip;
        prop_assert!(!network.check_signatures([&run[..]], &mut rand::rng()).is_empty());
        prop_assert!(Run::parse(&run).is_none_or(|run| (0..run.head.count).all(|at| run.payload(at).len() <= 7)));
    }

    #[test]
    fn a_changed_batch_or_proof_never_passes_for_the_true_one(at in any::<prop::sample::Index>(), flip in 1..=255u8) {
        let network = sample::network(4);
        let batch = batch(&network, &["buy", "buy"]);
        let mut archive = batch.archive().to_vec();
        *at.get_mut(&mut archive) ^= flip;
        if let Ok(changed) = Batch::parse(archive.into()) {
            prop_assert_eq!(changed.items().count(), changed.header().count as usize);
            prop_assert!(changed.id() != batch.id() || !changed.is_intact());
        }
        let mut text = PROOF.trim().as_bytes().to_vec();
        *at.get_mut(&mut text) ^= 1 << (flip % 5);
        let proven = Proof::parse(&text).and_then(|proof| proof.check(&network));
        prop_assert!(proven.is_err() || proven.is_ok_and(|it| (it.index, it.in_session.map(|it| it.1)) == (1, Some(5))));
    }
}
