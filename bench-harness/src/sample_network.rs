//! A network that exists only in memory, with all its keys, and transactions for it.

use std::ops::ControlFlow;
use std::sync::Arc;

use arma_wire::{
    Clients, Endpoint, Limits, Network, NetworkConfig, NodeId, Party, PartyId, Protocol, SecretKey,
    ShardId, Signer, Timeouts, Transactions, TransactionsBuilder,
};

use crate::workload::Workload;
use crate::{Error, Payloads, usage};

/// The size at which the client library cuts its frames.
pub(crate) const FRAME_BYTES: usize = 256 << 10;

/// Four parties, each with a router for every shard, and all its nodes on one host.
pub struct SampleNetwork {
    pub network: Arc<Network>,
    clients: Vec<SecretKey>,
}

impl SampleNetwork {
    /// With `keys`, that many clients sign.
    pub fn new(shards: u16, keys: Option<u16>, window: u32) -> Result<Self, Error> {
        let new_key = |_| SecretKey::generate(&mut rand::rng());
        let clients = Vec::from_iter((0..keys.unwrap_or(1)).map(new_key));
        let mut port = 0;
        let mut endpoint = |node: NodeId| {
            port += 1;
            let address = format!("party-{}.invalid:{port}", node.party);
            Endpoint { address, key: key_of(node).public() }
        };
        let party = |id: PartyId| Party {
            id,
            admins: Vec::new(),
            consenter: endpoint(id.consenter()),
            routers: (0..shards).map(|index| endpoint(id.router(index))).collect(),
            batchers: (0..shards).map(|shard| endpoint(id.batcher(ShardId(shard)))).collect(),
            assemblers: vec![endpoint(id.assembler(0))],
        };
        let public = clients.iter().map(SecretKey::public).collect();
        let network = Network::new(NetworkConfig {
            version: NetworkConfig::VERSION,
            fabric: None,
            shards,
            clients: Clients { signed: keys.is_some(), tls: false, keys: public },
            limits: Limits::default(),
            protocol: Protocol { window, ..Protocol::default() },
            timeouts: Timeouts::default(),
            parties: (1..=4).map(PartyId).map(party).collect(),
        });
        let network = Arc::new(network.map_err(|error| Error::Plan(error.to_string()))?);
        Ok(Self { network, clients })
    }

    pub(crate) fn signer(&self, node: NodeId) -> Signer {
        Signer::new(self.network.clone(), key_of(node)).expect("the network has this node")
    }

    /// Distinct transactions in one list, signed if the network asks for it.
    pub fn list(&self, tx_bytes: usize, count: usize) -> Result<Transactions, Error> {
        let mut list = TransactionsBuilder::default();
        self.make(tx_bytes, count, |transaction| list.push(transaction))?;
        Ok(list.finish())
    }

    /// Distinct transactions in frames of one shard and at most `frame_bytes`, or else of one.
    pub(crate) fn frames(
        &self,
        tx_bytes: usize,
        count: usize,
        frame_bytes: usize,
    ) -> Result<Vec<Transactions>, Error> {
        let full = fitting(tx_bytes, frame_bytes).min(self.network.max_frame_transactions());
        let new = || TransactionsBuilder::with_capacity(full * Transactions::size_of_one(tx_bytes));
        let mut filling = Vec::from_iter(self.network.shards().map(|_| new()));
        let mut frames = Vec::new();
        self.make(tx_bytes, count, |transaction| {
            let frame = &mut filling[self.network.shard_of(transaction).index()];
            frame.push(transaction);
            if frame.len() == full {
                frames.push(std::mem::replace(frame, new()).finish());
            }
        })?;
        let rest = filling.into_iter().filter(|frame| !frame.is_empty());
        frames.extend(rest.map(TransactionsBuilder::finish));
        Ok(frames)
    }

    /// Fails if the network takes no transactions of this size.
    pub(crate) fn check_size(&self, tx_bytes: usize) -> Result<(), Error> {
        Workload::new(&Payloads::Generated(tx_bytes), &self.network).map(drop)
    }

    fn make(
        &self,
        tx_bytes: usize,
        count: usize,
        mut take: impl FnMut(&[u8]),
    ) -> Result<(), Error> {
        let mut workload = Workload::new(&Payloads::Generated(tx_bytes), &self.network)?;
        if self.network.config().clients.signed {
            workload.sign(count, usage::cpus(), (&self.network, &self.clients), |_| {
                Ok(ControlFlow::Continue(()))
            })?;
        }
        let mut transaction = vec![0; tx_bytes];
        for sequence in 0..count as u64 {
            workload.write(sequence, &mut transaction);
            take(&transaction);
        }
        Ok(())
    }
}

/// How many transactions a list of `list_bytes` holds. At least one.
pub(crate) fn fitting(tx_bytes: usize, list_bytes: usize) -> usize {
    (list_bytes / Transactions::size_of_one(tx_bytes)).max(1)
}

/// No secret: these nodes are never reachable.
fn key_of(node: NodeId) -> SecretKey {
    let name = node.to_string().into_bytes();
    SecretKey::from_seed(std::array::from_fn(|at| name.get(at).copied().unwrap_or(0)))
}
