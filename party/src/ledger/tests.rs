use std::fs;

use arma_storage::{Entry, Log, Options, Ring, UringDisk};
use arma_wire::archive::Archivable;
use arma_wire::{
    Batch, BatchPlace, BlockNumber, Certificate, CertifiedHeader, Endorsement, Header,
    OrderedBatch, PartyId, Round, ShardId, Signer, TransactionsBuilder, Vote, VoteKind,
};
use bytes::Bytes;
use tempfile::TempDir;

use super::*;
use crate::folder::{Rules, Shape, Sites, init};

const SHARD: ShardId = ShardId(0);
/// Assembler 0 reads the batcher's log, and assembler 1 keeps its own.
const BATCHES: [Role; 2] = [Role::Batcher(SHARD), Role::Assembler(1)];
const HEADERS: [Role; 2] = [Role::Assembler(0), Role::Assembler(1)];

/// A network of one party, with three blocks of one batch and two transactions each.
struct Party {
    _root: TempDir,
    folder: PartyFolder,
    signer: Signer,
    headers: Vec<CertifiedHeader>,
    batches: Vec<Bytes>,
    note: Option<Bytes>,
}

impl Party {
    fn new() -> Self {
        let root = TempDir::new().unwrap();
        let shape =
            Shape { all_share_logs: false, shards: 1, routers: 1, assemblers: 2, base_port: 7100 };
        let rules = Rules { signed: false, client_tls: false, window: 1 << 21 };
        init(&root.path().join("net"), Sites::Loopback(1), shape, rules, 1, None).unwrap();
        let folder = PartyFolder::load(&root.path().join("net/party-1")).unwrap();
        let signer = folder.signer(Role::Consenter).unwrap();
        let (headers, batches) = Default::default();
        let mut party = Self { _root: root, folder, signer, headers, batches, note: None };
        let mut header = Header::genesis(party.folder.network());
        for number in 1..=3 {
            let batch = batch_after(&header, &format!("payload {number}"));
            let (height, id) = (batch.height(), batch.id());
            (header.previous, header.number) = (header.hash(), BlockNumber(number));
            header.batches = vec![OrderedBatch { shard: SHARD, height, id, count: 2 }];
            (header.shards[0].height, header.shards[0].head) = (height, id);
            party.headers.push(party.certify(header.clone()));
            party.batches.push(batch.archive().clone());
        }
        party.batches.push(batch_after(&header, "unordered").archive().clone());
        party
    }

    fn certify(&self, header: Header) -> CertifiedHeader {
        let (round, value) = (Round(0), Some(header.hash()));
        let vote = Vote::sign(VoteKind::Precommit, header.number, round, value, &self.signer);
        let precommits = vec![Endorsement { party: PartyId(1), signature: vote.signature }];
        CertifiedHeader { header, certificate: Certificate { round, precommits } }
    }

    /// Leaves out the blocks below `first`.
    fn store_from(&self, first: u64) {
        let entries = |records: Vec<Bytes>| {
            let kept = (1..).zip(records).filter(|(key, _)| *key >= first);
            Vec::from_iter(kept.map(|(key, bytes)| Entry::Record { key, bytes }))
        };
        let mut headers = entries(self.headers.iter().map(|h| h.to_archive().into()).collect());
        headers.extend(self.note.clone().map(Entry::Note));
        let batches = entries(self.batches.clone());
        // Its note says that it holds every vote above block 0.
        let journal =
            vec![Entry::Note(vec![0; 9].into()), Entry::Record { key: 3, bytes: "a vote".into() }];
        let logs = (HEADERS.map(|role| (role, LogId::Headers, &headers)).into_iter())
            .chain(BATCHES.map(|role| (role, LogId::Batches(SHARD), &batches)))
            .chain([(Role::Consenter, LogId::Consensus, &journal)]);
        let ring = Ring::new("files").unwrap();
        ring.block_on(async {
            for (role, id, entries) in logs {
                let disk =
                    UringDisk::open(ring.clone(), &self.folder.log_dir(role, id)).await.unwrap();
                let options = Options::new(self.folder.network().id(), 1);
                let (log, _) = Log::open(disk, options).await.unwrap();
                log.append(entries).await.unwrap();
                log.close().await.unwrap();
            }
        });
    }

    /// Returns the file's path.
    fn flip(&self, role: Role, id: LogId, needle: &[u8]) -> String {
        let mut files = fs::read_dir(self.folder.log_dir(role, id)).unwrap();
        let path = files.next().unwrap().unwrap().path();
        let mut bytes = fs::read(&path).unwrap();
        let offset = bytes.windows(needle.len()).position(|window| window == needle).unwrap();
        bytes[offset] ^= 1;
        fs::write(&path, bytes).unwrap();
        path.display().to_string()
    }

    #[track_caller]
    fn fails_saying(&self, phrases: &[&str]) {
        let message = verify(&self.folder, |_| {}).unwrap_err().to_string();
        assert!(phrases.iter().all(|phrase| message.contains(phrase)), "{message}");
    }
}

fn batch_after(header: &Header, payload: &str) -> Batch {
    let state = header.shard(SHARD);
    let mut transactions = TransactionsBuilder::with_capacity(100);
    transactions.push(payload.as_bytes());
    transactions.push(b"another");
    let (config, term, height) = (header.config, state.term, state.height.next());
    Batch::seal(
        BatchPlace { config, shard: SHARD, term, height, previous: state.head },
        transactions,
    )
}

#[test]
fn shared_and_own_ledgers_verify_and_count_only_what_is_ordered() {
    let party = Party::new();
    party.store_from(1);
    let verified = verify(&party.folder, |_| {}).unwrap();
    let summary = |assembler| LedgerSummary {
        assembler,
        blocks: Some(BlockNumber(1)..=BlockNumber(3)),
        batches: 3,
        transactions: 6,
        head: party.headers[2].header.hash(),
    };
    assert_eq!(verified.ledgers, HEADERS.map(summary));
    assert_eq!((verified.logs, verified.remarks), (5, vec![]));
}

#[test]
fn a_changed_byte_is_named_by_file_offset_and_block() {
    for role in BATCHES {
        let party = Party::new();
        party.store_from(1);
        let file = party.flip(role, LogId::Batches(SHARD), b"payload 2");
        party.fails_saying(&[&format!("block 2: {file} is damaged at byte ")]);
    }
}

#[test]
fn a_changed_byte_outside_any_block_is_a_fault_too() {
    let journal = (Role::Consenter, LogId::Consensus, "a vote");
    for (role, id, needle) in [journal, (BATCHES[0], LogId::Batches(SHARD), "unordered")] {
        let party = Party::new();
        party.store_from(1);
        let file = party.flip(role, id, needle.as_bytes());
        party.fails_saying(&[&format!("{file} is damaged at byte ")]);
    }
}

#[test]
fn a_forgery_with_right_checksums_is_caught() {
    let caught = |forge: fn(&mut Party), fault: &str| {
        let mut party = Party::new();
        forge(&mut party);
        party.store_from(1);
        party.fails_saying(&["block 2: ", fault]);
    };
    caught(|party| party.headers[1].header.total_bytes += 1, "false signature of party 1");
    caught(|party| party.headers[1].certificate.precommits.clear(), "has 0 signatures");
    caught(|party| party.headers.swap(1, 2), "block 3 stands where block 2 belongs");
    caught(
        |party| {
            let header = Header { previous: Default::default(), ..party.headers[1].header.clone() };
            party.headers[1] = party.certify(header);
        },
        "does not name the hash of the block before",
    );
    caught(|party| party.batches.swap(1, 2), "and the header orders");
    caught(|party| party.batches.truncate(1), "lacks the batch at height 2");
    caught(|party| party.batches[1] = "junk".into(), "not a well-formed batch");
    caught(
        |party| {
            let mut bytes = party.batches[1].to_vec();
            let payload = bytes.windows(7).position(|window| window == b"payload").unwrap();
            bytes[payload] ^= 1;
            party.batches[1] = bytes.into();
        },
        "does not match its digest",
    );
}

#[test]
fn a_ledger_may_start_late_only_if_its_note_says_so() {
    let party = Party::new();
    party.store_from(2);
    party.fails_saying(&["block 1: ", "lacks its header"]);

    let mut party = Party::new();
    party.note = Some(arma_roles::note_starting_after(&party.headers[1].header).into());
    party.store_from(2);
    let summary = verify(&party.folder, |_| {}).unwrap().ledgers.remove(0);
    assert_eq!((summary.blocks, summary.transactions), (Some(BlockNumber(3)..=BlockNumber(3)), 2));
}

#[test]
fn a_party_that_runs_or_never_ran_is_refused() {
    let party = Party::new();
    party.fails_saying(&["holds no log"]);
    assert!(!party.folder.data_dir().exists());
    party.store_from(1);
    let _running = party.folder.lock(Role::Consenter).unwrap();
    party.fails_saying(&["in use", "stop that process first"]);
}
