//! A Byzantine party 4, made of a test's own threads. It holds the keys of the real one, which must not run.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, Scope};
use std::time::Duration;

use arma_wire::frame::{Decoder, Limit};
use arma_wire::message::{FetchBatches, Submit, Welcome};
use arma_wire::{
    BlockNumber, HeaderHash, Height, Message, Network, NodeId, PartyId, Round, SecretKey, ShardId,
    Signer, Vote, VoteKind, tls,
};
use rustls::{ServerConnection, StreamOwned};

use crate::caller::Caller;
use crate::cluster::Cluster;

const US: PartyId = PartyId(4);
const SHARD: ShardId = ShardId(0);
/// How long a thread waits on a socket before it looks whether the test is over.
const LOOK: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Attack {
    FalseVotes,
    FalseForwards,
    TwoValues,
    Fetches,
}

pub(super) struct Mock {
    network: Arc<Network>,
    consenter: Signer,
    batcher: Signer,
    client: SecretKey,
    is_over: AtomicBool,
    /// The newest that the others vote on.
    block: AtomicU64,
    /// How many answers to its fetches have come.
    pub(super) answers: AtomicU64,
}

/// Ends the mock's threads, also when the test panics.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Mock {
    /// Attacks parties 1 to 3 for as long as `test` runs.
    pub(super) fn during<T>(
        cluster: &Cluster,
        attacks: &[Attack],
        test: impl FnOnce(&Self) -> T,
    ) -> T {
        let network = Arc::new(cluster.network());
        let key =
            |file: &str| SecretKey::from_file(&fs::read(cluster.path(file)).unwrap()).unwrap();
        let signer =
            |name| Signer::new(network.clone(), key(&format!("net/party-4/keys/{name}.key")));
        let mock = &Self {
            consenter: signer("consenter").unwrap(),
            batcher: signer("batcher-0").unwrap(),
            client: key("net/client/client.key"),
            network,
            is_over: AtomicBool::new(false),
            block: AtomicU64::new(0),
            answers: AtomicU64::new(0),
        };
        thread::scope(|scope| {
            let _ending = Ending(&mock.is_over);
            for signer in [&mock.consenter, &mock.batcher] {
                scope.spawn(|| mock.listen(signer, scope));
            }
            for (attack, party) in attacks.iter().flat_map(|it| (1..=3).map(move |id| (it, id))) {
                scope.spawn(move || mock.attack(*attack, PartyId(party)));
            }
            test(mock)
        })
    }

    fn listen<'a>(&'a self, signer: &'a Signer, scope: &'a Scope<'a, '_>) {
        let address = &self.network.endpoint(signer.node()).unwrap().address;
        let listener = TcpListener::bind(address).unwrap();
        listener.set_nonblocking(true).unwrap();
        while !self.is_over.load(Relaxed) {
            match listener.accept() {
                Ok((tcp, _)) => drop(scope.spawn(|| self.take_all(signer, tcp))),
                Err(_) => thread::sleep(LOOK),
            }
        }
    }

    fn take_all(&self, signer: &Signer, tcp: TcpStream) -> Option<()> {
        tcp.set_read_timeout(Some(LOOK)).unwrap();
        let tls = ServerConnection::new(tls::listener(signer.key()).unwrap()).unwrap();
        let mut stream = StreamOwned::new(tls, tcp);
        let mut decoder = Decoder::new(Limit::from_nodes(&self.network));
        while !self.is_over.load(Relaxed) {
            match decoder.message().unwrap() {
                Some(Message::Hello(_)) => {
                    let welcome = Message::Welcome(Welcome { window_bytes: 0 });
                    stream.write_all(&welcome.to_frame().to_vec()).ok()?;
                }
                Some(Message::Progress(it)) => drop(self.block.fetch_max(it.block.0 + 1, Relaxed)),
                Some(Message::Vote(vote)) => drop(self.block.fetch_max(vote.block.0, Relaxed)),
                Some(Message::Fetched(_)) => drop(self.answers.fetch_add(1, Relaxed)),
                Some(_) => {}
                None => match stream.read(decoder.space()) {
                    Ok(count @ 1..) => decoder.filled(count),
                    Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {}
                    _ => return None,
                },
            }
        }
        None
    }

    /// Sends about 2.5 MB a second, as far as the other end reads.
    fn attack(&self, attack: Attack, party: PartyId) {
        let (signer, to) = match attack {
            Attack::FalseVotes | Attack::TwoValues => (&self.consenter, party.consenter()),
            Attack::FalseForwards => (&self.batcher, party.router(0)),
            Attack::Fetches => (&self.batcher, party.batcher(SHARD)),
        };
        let mut caller = self.dial(signer, to);
        while !self.is_over.load(Relaxed) {
            let once =
                Vec::from_iter(self.junk(attack).iter().map(|it| it.to_frame().to_vec())).concat();
            let burst = once.repeat(25_000usize.div_ceil(once.len()));
            if !caller.write_unless(&burst, LOOK, || self.is_over.load(Relaxed)) {
                return;
            }
            thread::sleep(Duration::from_millis(10) * burst.len() as u32 / 25_000);
        }
    }

    fn dial(&self, signer: &Signer, to: NodeId) -> Caller {
        assert_eq!(signer.party(), US);
        Caller::dial(&self.network, to, Some(signer.key()))
            .greet(&self.network, Some(signer.node()))
    }

    fn junk(&self, attack: Attack) -> Vec<Message> {
        let block = BlockNumber(self.block.load(Relaxed));
        let vote = |value| {
            let value = Some(HeaderHash([value; 32]));
            Vote::sign(VoteKind::Precommit, block, Round(0), value, &self.consenter)
        };
        match attack {
            Attack::FalseVotes => {
                vec![Message::Vote(Vote { round: Round(1), ..vote(1) })]
            }
            Attack::TwoValues => vec![Message::Vote(vote(1)), Message::Vote(vote(2))],
            Attack::FalseForwards => {
                let mut transaction = self.network.make_transaction(b"sell 10", &self.client);
                *transaction.last_mut().unwrap() ^= 1;
                let frame = std::iter::repeat_n(&transaction, 2048).collect();
                vec![Message::Submit(Submit { frame: 0, since: block }, frame)]
            }
            Attack::Fetches => vec![Message::FetchBatches(FetchBatches {
                request: 1,
                shard: SHARD,
                first: Height(1),
                last: Height(500),
                budget_bytes: u32::MAX,
            })],
        }
    }
}
