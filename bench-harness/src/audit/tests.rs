use std::ops::ControlFlow;

use arma_wire::archive::Archivable;
use arma_wire::{Clients, Endpoint, Network, NetworkConfig, Party, SecretKey};

use super::*;
use crate::Payloads;

const COUNT: u64 = 200;

struct Run {
    network: Network,
    workload: Workload,
    accepted: Bitmap,
}

impl Run {
    fn new(signed: bool, payloads: Payloads) -> Self {
        let key = |seed| SecretKey::from_seed([seed; 32]);
        let node =
            |seed| Endpoint { address: format!("127.0.0.1:{seed}"), key: key(seed).public() };
        let (routers, batchers, assemblers) = (vec![node(1)], vec![node(2)], vec![node(3)]);
        let config = NetworkConfig {
            version: NetworkConfig::VERSION,
            fabric: None,
            shards: 1,
            clients: Clients { signed, tls: false, keys: vec![key(9).public()] },
            limits: Default::default(),
            protocol: Default::default(),
            timeouts: Default::default(),
            parties: vec![Party {
                id: PartyId(1),
                admins: Vec::new(),
                consenter: node(4),
                routers,
                batchers,
                assemblers,
            }],
        };
        let network = Network::new(config).unwrap();
        let mut workload = Workload::new(&payloads, &network).unwrap();
        if signed {
            workload
                .sign(COUNT as usize, 3, (&network, &[key(9)]), |_| Ok(ControlFlow::Continue(())))
                .unwrap();
        }
        let mut accepted = Bitmap::default();
        (0..COUNT).for_each(|sequence| assert!(accepted.insert(sequence)));
        Self { network, workload, accepted }
    }

    fn unsigned() -> Self {
        Self::new(false, Payloads::Generated(300))
    }

    fn transactions(&self) -> Vec<Vec<u8>> {
        self.first_transactions(COUNT)
    }

    fn first_transactions(&self, count: u64) -> Vec<Vec<u8>> {
        let transaction = |sequence| {
            let mut bytes = vec![0; self.workload.len_of(sequence)];
            self.workload.write(sequence, &mut bytes);
            bytes
        };
        (0..count).map(transaction).collect()
    }

    /// A ledger of these transactions, read from the block after `skipped_blocks`.
    fn record_from(&self, transactions: &[Vec<u8>], skipped_blocks: u64) -> Record {
        let mut record = Record { is_pruned: skipped_blocks > 0, ..Record::default() };
        let mut header = Header::genesis(&self.network);
        for block in transactions.chunks(16) {
            let sets = block.to_vec().digest_as("test block");
            header =
                Header { number: header.number.next(), previous: header.hash(), sets, ..header };
            if header.number.0 > skipped_blocks {
                record.note_header(&header);
                for transaction in block {
                    record.note_transaction(transaction, &self.workload, COUNT);
                }
            }
        }
        record
    }

    fn record(&self, transactions: &[Vec<u8>]) -> Record {
        self.record_from(transactions, 0)
    }

    /// Judges a run in which the live reader and both parties agree on this ledger.
    fn judge(&self, transactions: &[Vec<u8>]) -> Audit {
        let record = self.record(transactions);
        let ledgers = [1, 2].map(|party| (PartyId(party), Ok(record.clone())));
        judge(&self.accepted, &record, &ledgers, true)
    }
}

#[test]
fn a_faithful_ledger_passes_in_any_order_and_for_any_payloads() {
    let given = Payloads::Given(vec![b"same".to_vec(), b"same".to_vec(), b"other".to_vec()]);
    for run in [Run::unsigned(), Run::new(false, Payloads::Generated(8)), Run::new(true, given)] {
        let mut transactions = run.transactions();
        transactions.reverse();
        let audit = run.judge(&transactions);
        assert_eq!((audit.accepted, audit.ordered, audit.problems), (COUNT, COUNT, vec![]));
        let refused =
            run.network.check_signatures(transactions.iter().map(Vec::as_slice), &mut rand::rng());
        assert_eq!(refused, []);
    }
}

#[test]
fn a_lost_transaction_is_caught() {
    let run = Run::unsigned();
    let mut transactions = run.transactions();
    transactions.remove(77);
    let audit = run.judge(&transactions);
    assert_eq!((audit.lost, audit.duplicated), (1, 0));
    assert_eq!(audit.problems, ["1 transaction was accepted and lost"]);
}

#[test]
fn a_repeat_is_caught_even_where_a_loss_evens_out_the_count() {
    let run = Run::unsigned();
    let mut transactions = run.transactions();
    transactions.push(transactions[3].clone());
    assert_eq!(run.judge(&transactions).problems, ["1 transaction was ordered again"]);
    transactions.remove(100);
    let audit = run.judge(&transactions);
    assert_eq!((audit.lost, audit.duplicated), (1, 1));
}

#[test]
fn a_change_to_any_byte_is_caught() {
    for run in [Run::unsigned(), Run::new(true, Payloads::Generated(100))] {
        let faithful = run.transactions();
        for at in 0..faithful[50].len() {
            let mut transactions = faithful.clone();
            transactions[50][at] ^= 1;
            let audit = run.judge(&transactions);
            assert_eq!((audit.lost, audit.altered + audit.foreign), (1, 1), "byte {at}");
            assert_eq!(audit.problems.len(), 2);
        }
    }
}

#[test]
fn a_foreign_transaction_is_a_fault_only_in_a_throwaway_cluster() {
    let run = Run::unsigned();
    let transactions = [run.transactions(), vec![b"hello".to_vec()]].concat();
    assert_eq!(run.judge(&transactions).problems, ["1 transaction was ordered and never sent"]);
    let record = run.record(&transactions);
    let audit = judge(&run.accepted, &record, &[(PartyId(1), Ok(record.clone()))], false);
    assert_eq!((audit.foreign, audit.problems), (1, vec![]));
}

#[test]
fn a_ledger_in_another_order_is_caught_even_if_the_place_is_pruned() {
    let run = Run::unsigned();
    let (faithful, mut swapped) = (run.transactions(), run.transactions());
    swapped.swap(0, 1);
    for skipped_blocks in [0, 5] {
        let ledgers = [(1, &faithful), (2, &swapped)]
            .map(|(party, ledger)| (PartyId(party), Ok(run.record_from(ledger, skipped_blocks))));
        let audit = judge(&run.accepted, &run.record(&faithful), &ledgers, true);
        assert_eq!(
            audit.problems,
            ["the ledger of party 2 differs from what was read during the run"]
        );
    }
}

#[test]
fn a_ledger_that_cannot_be_read_fails_the_audit() {
    let run = Run::unsigned();
    let live = run.record(&run.transactions());
    let ledgers = [(PartyId(1), Ok(live.clone())), (PartyId(2), Err("it stalls".into()))];
    let audit = judge(&run.accepted, &live, &ledgers, true);
    assert_eq!(audit.problems, ["the ledger of party 2 cannot be read: it stalls"]);
    assert_eq!(audit.audited_parties, [PartyId(1)]);
}

#[test]
fn a_stock_whose_signing_is_cut_short_has_no_unsigned_gap() {
    const WANTED: usize = 200_000;
    let mut run = Run::new(true, Payloads::Generated(300));
    let until_some =
        |done| Ok(if done > 1000 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) });
    let keys = [SecretKey::from_seed([9; 32])];
    run.workload.sign(WANTED, 3, (&run.network, &keys), until_some).unwrap();
    assert!((1000..WANTED as u64).contains(&run.workload.stock()));
    let stock = run.first_transactions(run.workload.stock());
    assert_eq!(run.network.check_signatures(stock.iter().map(Vec::as_slice), &mut rand::rng()), []);
}
