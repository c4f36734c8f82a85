//! A small network whose secret keys the tests know, and one message of each kind on it.

use std::sync::Arc;

use arma_wire::message::*;
use arma_wire::*;
use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run, so that CI fails only when the code has changed.
pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub(crate) fn key(party: u8, node: u8) -> SecretKey {
    SecretKey::from_seed(std::array::from_fn(|at| [party, node][at % 2]))
}

pub(crate) fn client() -> SecretKey {
    key(0, 1)
}

pub(crate) fn admin(party: u8) -> SecretKey {
    key(party, u8::MAX)
}

pub(crate) fn config(parties: u8) -> NetworkConfig {
    let party = |id: u8| {
        let at = |node: u8| Endpoint {
            address: format!("127.0.0.{id}:{}", 7000 + u16::from(node)),
            key: key(id, node).public(),
        };
        let (routers, batchers, assemblers) = (vec![at(1)], vec![at(2), at(3)], vec![at(4)]);
        let admins = vec![admin(id).public()];
        Party { id: PartyId(id.into()), admins, consenter: at(0), routers, batchers, assemblers }
    };
    NetworkConfig {
        version: NetworkConfig::VERSION,
        fabric: None,
        shards: 2,
        clients: Clients { signed: true, tls: true, keys: vec![client().public()] },
        limits: Limits::default(),
        protocol: Protocol::default(),
        timeouts: Timeouts::default(),
        parties: (1..=parties).map(party).collect(),
    }
}

pub(crate) fn network(parties: u8) -> Arc<Network> {
    Arc::new(Network::new(config(parties)).unwrap())
}

pub(crate) fn signer(network: &Arc<Network>, party: u8, node: u8) -> Signer {
    Signer::new(network.clone(), key(party, node)).unwrap()
}

pub(crate) fn batch(transactions: &[impl AsRef<[u8]>]) -> Batch {
    let (config, shard, term, previous) = Default::default();
    let place = BatchPlace { config, shard, term, height: Height(1), previous };
    Batch::seal(place, transactions.iter().collect())
}

/// Block 1, with a vote of this kind from each of `parties`.
pub(crate) fn certified(network: &Arc<Network>, kind: VoteKind, parties: &[u8]) -> CertifiedHeader {
    let genesis = Header::genesis(network);
    let header = Header { number: BlockNumber(1), previous: genesis.hash(), ..genesis };
    certify(network, header, kind, parties)
}

pub(crate) fn certify(
    network: &Arc<Network>,
    header: Header,
    kind: VoteKind,
    parties: &[u8],
) -> CertifiedHeader {
    let endorse = |party: &u8| {
        let signer = signer(network, *party, 0);
        let vote = Vote::sign(kind, header.number, Round(0), Some(header.hash()), &signer);
        Endorsement { party: vote.signer, signature: vote.signature }
    };
    let precommits = parties.iter().map(endorse).collect();
    CertifiedHeader { header, certificate: Certificate { round: Round(0), precommits } }
}

pub(crate) fn approved(
    network: &Network,
    config: NetworkConfig,
    parties: &[u8],
) -> Reconfiguration {
    let mut reconfiguration = Reconfiguration::new(network, config);
    parties.iter().for_each(|party| reconfiguration.approve(network, &admin(*party)));
    reconfiguration
}

pub(crate) fn messages() -> Vec<Message> {
    let network = network(4);
    let (consenter, batcher) = (signer(&network, 1, 0), signer(&network, 1, 2));
    let (batch, list) = (batch(&["ab", "c"]), Transactions::from_iter([vec![7; 5000], vec![8]]));
    let certified = certified(&network, VoteKind::Precommit, &[1, 2, 3]);
    let (block, shard, height, round) = (BlockNumber(9), ShardId(0), Height(3), Round(0));
    let (config, submit) = (ConfigNumber(0), Submit { frame: 4, since: block });
    let complaint = Complaint::sign(shard, Term(2), block, Grievance::Forked, &batcher);
    let sets = vec![
        Set::Shares(*batch.header(), certified.certificate.precommits.clone()),
        Set::Complaints(vec![complaint]),
    ];
    let value = Value { header: certified.header.clone(), sets: sets.clone() };
    let votes: Vec<_> = certified.votes().collect();
    let reconfiguration = approved(&network, self::config(1), &[1]);
    let (change, node) = (Change::Ready(Ready::sign(&consenter)), Some(batcher.node()));
    let ranges = vec![
        OrderedRange { indexes: 0..2, first: Some(Position { block, index: 7 }) },
        OrderedRange { indexes: 3..4, first: None },
    ];
    let (receipt, recipient) =
        (Receipt { frame: 4, block, ranges }, Recipient { life: 9, client: 2 });
    let request = ReceiptRequest { to: recipient, frame: 4, indexes: Some(vec![1, 5]) };
    let pieces = vec![Piece { count: 2, name: Some(3) }, Piece { count: 1, name: None }];
    let outline = Outline { header: *batch.header(), pieces };
    vec![
        Message::Hello(Hello { version: 1, network: network.id(), node, config }),
        Message::Configs(vec![ConfigStep { certified: certified.clone(), change: change.clone() }]),
        Message::AskConfigs(AskConfigs { known: config }),
        Message::Reconfigure(Arc::new(reconfiguration)),
        Message::Verdict(Verdict::Refused(ChangeError::Unfit("a reason of some length".into()))),
        Message::Change(Arc::new(change)),
        Message::Welcome(Welcome { window_bytes: 5 }),
        Message::Goodbye(Goodbye { transient: true, reason: "a reason of some length".into() }),
        Message::Submit(submit, list.clone()),
        Message::Answer(Answer {
            frame: 4,
            outcome: Outcome::TooOld,
            block,
            refused: vec![(1, Refusal::Oversized)],
            ordered: vec![2..4, 6..7],
            repeats: 1,
        }),
        Message::AskStatus(AskStatus),
        Message::Status(Status {
            config,
            block,
            voting: true,
            first_block: block,
            transactions: 8,
            shards: certified.header.shards.clone(),
        }),
        Message::Read(Read { from: block, follow: true, headers_only: false }),
        Message::End(End::Gone(block)),
        Message::Header(Arc::new(certified.clone())),
        Message::Batch(batch.clone()),
        Message::Subscribe(Subscribe { receipts: true }),
        Message::Newest(Newest { block }),
        Message::Receipt(receipt.clone()),
        Message::Parcels(vec![
            (
                Parcel { submit, config, origin: Origin::Forwarder(PartyId(2)), is_busy: true },
                list.clone(),
            ),
            (
                Parcel { submit, config, origin: Origin::Client(Some(request)), is_busy: false },
                list.clone(),
            ),
        ]),
        Message::Answers(Answers {
            block,
            receipts: vec![(recipient, receipt)],
            ..Answers::default()
        }),
        Message::Outline(outline.clone(), list),
        Message::Lacking(outline),
        Message::Ping(7),
        Message::Pong(7),
        Message::Tip(Tip { term: Term(1), height }),
        Message::OutlineV1(OutlineV1 { header: *batch.header(), parcels: vec![3, u64::MAX] }),
        Message::Missed(Tip { term: Term(1), height }),
        Message::FetchBatches(FetchBatches {
            request: 1,
            shard,
            first: height,
            last: height,
            budget_bytes: 9,
        }),
        Message::Fetched(Fetched { request: 1, shard, stored: height, first_block: None }),
        Message::Share(Share::sign(*batch.header(), &batcher)),
        Message::Mend(batch),
        Message::Retain(Retain { from: height }),
        Message::Complaint(complaint),
        Message::Sets(sets),
        Message::Proposal(Arc::new(Proposal::sign(round, None, value, &consenter))),
        Message::Vote(votes[0]),
        Message::RoundProof(RoundProof { kind: RoundProofKind::Ended, block, round, votes }),
        Message::Progress(Progress::default()),
        Message::FetchHeaders(FetchHeaders { request: 1, from: block }),
        Message::Headers(Headers {
            request: 1,
            newest: block,
            first_block: None,
            headers: vec![certified],
        }),
    ]
}
