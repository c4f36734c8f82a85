//! Four parties that share one ledger, to which only the test adds.

use std::io::{Read as _, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use arma_client::Client;
use arma_wire::frame::{Decoder, Limit};
use arma_wire::message::{Answer, End, Goodbye, Outcome, Read, Status, Submit, Welcome};
use arma_wire::message::{Newest, OrderedRange, Position, Receipt, Version};
use arma_wire::*;

const STEP: Duration = Duration::from_millis(20);

#[track_caller]
pub(crate) fn wait_until(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(60), "the condition never held");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// A frame as a router got it.
#[derive(Clone, Debug)]
pub(crate) struct Received {
    pub(crate) party: u16,
    pub(crate) since: u64,
    pub(crate) transactions: Vec<Vec<u8>>,
}

pub(crate) enum Reply {
    Answer,
    Silence,
    HangUp,
}

/// Changes an answer that accepts everything.
type Router = dyn Fn(&Received, &mut Answer) -> Reply + Send + Sync;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Conduct {
    #[default]
    Honest,
    /// Hangs up on every connection.
    Dead,
    /// Takes connections, and says nothing.
    Frozen,
    Rejects,
    /// Claims a block far ahead.
    Boasts,
    /// Boasts, and answers a read with this many bytes every 20 ms, of frames that hold nothing.
    Pads(usize),
    /// Answers questions, and hangs up on a read.
    Withholds,
    /// Serves a block every 150 ms, up to the newest when the read began.
    Dawdles,
    /// Sends the second block's batch at 1 MB/s.
    Trickles,
    /// Says that it has no block.
    Denies,
    /// Stops reading at the first frame, and goes on to accept those that should follow.
    Guesses,
    /// Answers questions, and serves nothing after the first block.
    Stalls,
    /// Says that the first block is the newest.
    Truncates,
    AltersABatch,
    DropsABatch,
    SkipsABlock,
    ForgesAHeader,
    StartsAt(u64),
    /// Hands out config steps whose change is not the certified one.
    ForgesConfigs,
    /// Runs release 0.1.0, whatever the others run.
    IsOld,
    GivesNoReceipts,
    /// Puts every transaction at index 99 of block 99, as soon as it comes.
    ForgesReceipts,
    /// Gives receipts for transactions that the frame lacks.
    GarblesReceipts,
}

/// A frame whose client waits for a receipt.
struct Subscription {
    party: u16,
    stream: TcpStream,
    submit: Submit,
    transactions: Transactions,
}

struct State {
    version: Version,
    subscriptions: Mutex<Vec<Subscription>>,
    /// The reads that have ever begun.
    reads: AtomicUsize,
    network: Mutex<Arc<Network>>,
    ledger: Mutex<Vec<(CertifiedHeader, Batch)>>,
    conduct: Mutex<[Conduct; 4]>,
    router: Mutex<Arc<Router>>,
    received: Mutex<Vec<Received>>,
    guessed_links: AtomicUsize,
    streams: AtomicUsize,
    trickled: AtomicUsize,
    /// The address of each connection that was taken.
    dialled: Mutex<Vec<String>>,
}

pub(crate) struct Mock {
    state: Arc<State>,
    pub(crate) client: Client,
}

fn key(party: u16, role: u8) -> SecretKey {
    SecretKey::from_seed([party as u8 * 4 + role; 32])
}

impl Mock {
    /// Parties of release 0.1.0, which give no receipts.
    pub(crate) fn new() -> Self {
        Self::speaking(Version::V1)
    }

    pub(crate) fn speaking(version: Version) -> Self {
        let mut listeners = Vec::new();
        let mut endpoint = |party, role| {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            // One party goes by name, so that looking names up is tried too.
            let host = if party == 2 { "localhost" } else { "127.0.0.1" };
            let address = format!("{host}:{}", listener.local_addr().unwrap().port());
            listeners.push((party, listener));
            Endpoint { address, key: key(party, role).public() }
        };
        let parties = (1..=4).map(|id| Party {
            id: PartyId(id),
            admins: vec![key(id + 10, 0).public()],
            consenter: endpoint(id, 0),
            routers: vec![endpoint(id, 1)],
            batchers: vec![endpoint(id, 2)],
            assemblers: vec![endpoint(id, 3)],
        });
        let config = NetworkConfig {
            version: NetworkConfig::VERSION,
            fabric: None,
            shards: 1,
            clients: Clients { signed: false, tls: false, keys: Vec::new() },
            limits: Limits::default(),
            protocol: Protocol::default(),
            timeouts: Timeouts::default(),
            parties: parties.collect(),
        };
        let network = Arc::new(Network::new(config).unwrap());
        let state = Arc::new(State {
            version,
            subscriptions: Mutex::default(),
            reads: AtomicUsize::new(0),
            network: Mutex::new(network.clone()),
            ledger: Mutex::default(),
            conduct: Mutex::default(),
            router: Mutex::new(Arc::new(|_: &Received, _: &mut Answer| Reply::Answer)),
            received: Mutex::default(),
            guessed_links: AtomicUsize::new(0),
            streams: AtomicUsize::new(0),
            trickled: AtomicUsize::new(0),
            dialled: Mutex::default(),
        });
        for (party, listener) in listeners {
            let state = Arc::downgrade(&state);
            std::thread::spawn(move || listen(party, &listener, &state));
        }
        Self { state, client: Client::new(network, key(9, 0)) }
    }

    pub(crate) fn set(&self, parties: &[u16], conduct: Conduct) {
        parties
            .iter()
            .for_each(|party| self.state.conduct.lock().unwrap()[usize::from(party - 1)] = conduct);
    }

    pub(crate) fn route(
        &self,
        router: impl Fn(&Received, &mut Answer) -> Reply + Send + Sync + 'static,
    ) {
        *self.state.router.lock().unwrap() = Arc::new(router);
    }

    pub(crate) fn config(&self) -> NetworkConfig {
        self.state.network.lock().unwrap().config().clone()
    }

    pub(crate) fn received(&self) -> Vec<Received> {
        self.state.received.lock().unwrap().clone()
    }

    /// The connections on which a party has begun to guess.
    pub(crate) fn guessed_links(&self) -> usize {
        self.state.guessed_links.load(SeqCst)
    }

    pub(crate) fn dials_of(&self, node: &Endpoint) -> usize {
        self.state.dialled.lock().unwrap().iter().filter(|it| **it == node.address).count()
    }

    /// The bytes that have been trickled.
    pub(crate) fn trickled(&self) -> usize {
        self.state.trickled.load(SeqCst)
    }

    pub(crate) fn reads(&self) -> usize {
        self.state.reads.load(SeqCst)
    }

    /// The reads under way.
    pub(crate) fn streams(&self) -> usize {
        self.state.streams.load(SeqCst)
    }

    /// Adds a block of one batch.
    pub(crate) fn order(&self, transactions: &[&str]) {
        self.decide(transactions, None);
        self.state.send_receipts();
    }

    /// Adds a block that changes the config. Parties 1 to 3 must stay.
    pub(crate) fn reconfigure(&self, edit: impl FnOnce(&mut NetworkConfig)) {
        let network = self.state.network.lock().unwrap().clone();
        let mut change = Reconfiguration::new(&network, network.config().clone());
        edit(&mut change.config);
        (1..=3).for_each(|party| change.approve(&network, &key(party + 10, 0)));
        self.decide(&["|"], Some(Change::Reconfiguration(Box::new(change))));
    }

    fn decide(&self, transactions: &[&str], change: Option<Change>) {
        let mut network = self.state.network.lock().unwrap();
        let mut ledger = self.state.ledger.lock().unwrap();
        let last = ledger
            .last()
            .map_or_else(|| Header::genesis(&network), |(last, _)| last.header.clone());
        let (shard, number) = (ShardId(0), last.number.next());
        let (config, height, previous) =
            (last.config_after(), Height(number.0), last.shard(shard).head);
        let place = BatchPlace { config, shard, term: Term(0), height, previous };
        let batch = Batch::seal(place, transactions.iter().collect());
        let batches =
            vec![OrderedBatch { shard, height, id: batch.id(), count: batch.header().count }];
        let digest = change.as_ref().map(Change::digest);
        let header =
            Header { number, previous: last.hash(), config, change: digest, batches, ..last };
        let precommits = (1..=3).map(|party| {
            let signer = Signer::new(network.clone(), key(party, 0)).unwrap();
            let vote =
                Vote::sign(VoteKind::Precommit, number, Round(0), Some(header.hash()), &signer);
            Endorsement { party: vote.signer, signature: vote.signature }
        });
        let certificate = Certificate { round: Round(0), precommits: precommits.collect() };
        let certified = CertifiedHeader { header, certificate };
        ledger.push((certified.clone(), batch));
        *network = network.follow(&change.map(|change| ConfigStep { certified, change })).unwrap();
    }
}

impl State {
    /// For each subscribed frame, of what the ledger has of it.
    fn send_receipts(&self) {
        let (ledger, conducts) =
            (self.ledger.lock().unwrap().clone(), *self.conduct.lock().unwrap());
        let find = |wanted: &[u8]| {
            ledger.iter().find_map(|(certified, batch)| {
                let index = batch.transactions().iter().position(|it| it == wanted)? as u32;
                Some(Position { block: certified.header.number, index })
            })
        };
        for Subscription { party, stream, submit, transactions } in
            &mut *self.subscriptions.lock().unwrap()
        {
            let range = |(at, transaction)| {
                let (at, position) = match conducts[usize::from(*party - 1)] {
                    Conduct::GivesNoReceipts => return None,
                    Conduct::ForgesReceipts => (at, Position { block: BlockNumber(99), index: 99 }),
                    Conduct::GarblesReceipts => (u32::MAX - 1, find(transaction)?),
                    _ => (at, find(transaction)?),
                };
                Some(OrderedRange {
                    indexes: at..at + 1,
                    first: (position.block > submit.since).then_some(position),
                })
            };
            let ranges = (0..).zip(transactions.iter()).filter_map(range).collect();
            let receipt =
                Receipt { frame: submit.frame, block: BlockNumber(ledger.len() as u64), ranges };
            stream.write_all(&Message::Receipt(receipt).to_frame().to_vec()).ok();
        }
    }
}

fn listen(party: u16, listener: &TcpListener, state: &Weak<State>) {
    while let (Ok((stream, _)), Some(state)) = (listener.accept(), state.upgrade()) {
        stream.set_nodelay(true).unwrap();
        state.dialled.lock().unwrap().push(listener.local_addr().unwrap().to_string());
        std::thread::spawn(move || {
            Connection { party, stream, state, told: ConfigNumber(0), wants_receipts: false }
                .serve()
        });
    }
}

struct Connection {
    party: u16,
    stream: TcpStream,
    state: Arc<State>,
    /// The newest config that the client has.
    told: ConfigNumber,
    wants_receipts: bool,
}

impl Connection {
    fn conduct(&self) -> Conduct {
        self.state.conduct.lock().unwrap()[usize::from(self.party - 1)]
    }

    fn newest(&self) -> BlockNumber {
        let newest = BlockNumber(self.state.ledger.lock().unwrap().len() as u64);
        match self.conduct() {
            Conduct::Boasts | Conduct::Pads(_) => newest.plus(1000),
            Conduct::Denies => BlockNumber(0),
            _ => newest,
        }
    }

    fn send(&mut self, message: Message) -> Option<()> {
        let network = self.state.network.lock().unwrap().clone();
        for mut steps in network.steps_to_send(self.told) {
            if let (Conduct::ForgesConfigs, Change::Reconfiguration(it)) =
                (self.conduct(), &mut steps[0].change)
            {
                it.config.parties.truncate(1);
            }
            self.stream.write_all(&Message::Configs(steps).to_frame().to_vec()).ok()?;
        }
        self.told = network.config_number();
        self.stream.write_all(&message.to_frame().to_vec()).ok()
    }

    fn serve(mut self) -> Option<()> {
        let mut decoder = Decoder::new(Limit::from_clients(&self.state.network.lock().unwrap()));
        loop {
            let Some(message) = decoder.message().unwrap() else {
                let count = self.stream.read(decoder.space()).ok().filter(|count| *count > 0)?;
                decoder.filled(count);
                continue;
            };
            match (self.conduct(), message) {
                (Conduct::Dead, _) => return None,
                (Conduct::Frozen, _) => {}
                (Conduct::Rejects, _) => {
                    return self.send(Message::Goodbye(Goodbye {
                        transient: false,
                        reason: "go\naway".into(),
                    }));
                }
                (conduct, Message::Hello(hello))
                    if hello.version > 1
                        && (self.state.version == Version::V1 || conduct == Conduct::IsOld) =>
                {
                    let reason = "the caller speaks protocol version 2, and this node 1".into();
                    self.told = hello.config.plus(1000);
                    return self.send(Message::Goodbye(Goodbye { transient: false, reason }));
                }
                (_, Message::Subscribe(subscribe)) => {
                    self.wants_receipts = subscribe.receipts;
                    self.send(Message::Newest(Newest { block: self.newest() }))?
                }
                (_, Message::Hello(hello)) => {
                    self.told = hello.config;
                    self.send(Message::Welcome(Welcome { window_bytes: 1 << 20 }))?
                }
                (_, Message::AskStatus(_)) => self.send(Message::Status(Status {
                    config: ConfigNumber(0),
                    block: self.newest(),
                    voting: true,
                    first_block: BlockNumber(1),
                    transactions: 0,
                    shards: vec![ShardState {
                        term: Term(self.newest().0),
                        ..ShardState::default()
                    }],
                }))?,
                (Conduct::Guesses, Message::Submit(submit, _)) => return self.guess(submit.frame),
                (_, Message::Submit(submit, transactions)) => {
                    self.answer(submit, &transactions)?;
                    if self.wants_receipts {
                        let (party, stream) = (self.party, self.stream.try_clone().unwrap());
                        self.state.subscriptions.lock().unwrap().push(Subscription {
                            party,
                            stream,
                            submit,
                            transactions,
                        });
                        self.state.send_receipts();
                    }
                }
                (Conduct::Withholds, Message::Read(_)) => return None,
                (Conduct::Denies, Message::Read(_)) => {
                    self.send(Message::End(End::Newest(BlockNumber(0))))?
                }
                (Conduct::Pads(step_bytes), Message::Read(_)) => return self.pad(step_bytes),
                (_, Message::Read(read)) => {
                    self.state.reads.fetch_add(1, SeqCst);
                    self.state.streams.fetch_add(1, SeqCst);
                    let goes_on = self.stream_blocks(read);
                    self.state.streams.fetch_sub(1, SeqCst);
                    goes_on?
                }
                (_, other) => unreachable!("a client sent {other:?}"),
            }
        }
    }

    fn answer(
        &mut self,
        Submit { frame, since }: Submit,
        transactions: &Transactions,
    ) -> Option<()> {
        let transactions = transactions.iter().map(<[u8]>::to_vec).collect();
        let received = Received { party: self.party, since: since.0, transactions };
        let mut answer = self.acceptance(frame);
        let router = self.state.router.lock().unwrap().clone();
        let reply = router(&received, &mut answer);
        self.state.received.lock().unwrap().push(received);
        match reply {
            Reply::Answer => self.send(Message::Answer(answer)),
            Reply::Silence => Some(()),
            Reply::HangUp => None,
        }
    }

    fn acceptance(&self, frame: u64) -> Answer {
        let (outcome, block) = (Outcome::Accepted, self.newest());
        Answer { frame, outcome, block, refused: Vec::new(), ordered: Vec::new(), repeats: 0 }
    }

    fn guess(&mut self, first: u64) -> Option<()> {
        self.state.guessed_links.fetch_add(1, SeqCst);
        (first..).try_for_each(|frame| {
            std::thread::sleep(STEP);
            self.send(Message::Answer(self.acceptance(frame)))
        })
    }

    /// An archive's root is at its end, so zeros in front of an empty list change nothing.
    fn pad(&mut self, step_bytes: usize) -> Option<()> {
        let empty = Message::Configs(Vec::new()).to_frame().to_vec();
        let (mut frame, head_bytes) = (empty[..12].to_vec(), 2_000_000u32);
        frame[4..8].copy_from_slice(&head_bytes.to_le_bytes());
        frame.resize(12 + head_bytes as usize, 0);
        frame.chunks(step_bytes).cycle().try_for_each(|bytes| {
            std::thread::sleep(STEP);
            self.stream.write_all(bytes).ok()
        })
    }

    fn stream_blocks(&mut self, read: Read) -> Option<()> {
        let (mut next, end) = (read.from.0.max(1), self.newest());
        self.stream.set_read_timeout(Some(Duration::from_millis(2))).unwrap();
        loop {
            let block = self.state.ledger.lock().unwrap().get(next as usize - 1).cloned();
            let (mut certified, mut batch) = match (self.conduct(), block) {
                (Conduct::Dead, _) => return None,
                (Conduct::StartsAt(first), _) if next < first => {
                    return self.send(Message::End(End::Gone(BlockNumber(first))));
                }
                (Conduct::Truncates, _) if next > 1 => {
                    return self.send(Message::End(End::Newest(BlockNumber(1))));
                }
                (Conduct::Dawdles, _) if next > end.0 => {
                    return self.send(Message::End(End::Newest(end)));
                }
                (Conduct::Dawdles, Some(block)) => {
                    std::thread::sleep(Duration::from_millis(150));
                    block
                }
                (Conduct::Stalls, _) if next > 1 => {
                    self.idle()?;
                    continue;
                }
                (_, Some(block)) => block,
                (_, None) if !read.follow => {
                    return self.send(Message::End(End::Newest(BlockNumber(next - 1))));
                }
                (_, None) => {
                    self.idle()?;
                    continue;
                }
            };
            let conduct = if next == 2 { self.conduct() } else { Conduct::Honest };
            next += 1;
            match conduct {
                Conduct::SkipsABlock => continue,
                Conduct::AltersABatch => {
                    let mut bytes = batch.archive().to_vec();
                    bytes[0] ^= 1;
                    batch = Batch::parse(bytes.into()).unwrap();
                }
                Conduct::ForgesAHeader => {
                    batch = Batch::seal(*batch.place(), ["forged"].iter().collect());
                    certified.header.batches[0].id = batch.id();
                }
                _ => {}
            }
            self.send(Message::Header(Arc::new(certified)))?;
            match conduct {
                Conduct::DropsABatch => {}
                Conduct::Trickles => self.trickle(&Message::Batch(batch))?,
                _ => self.send(Message::Batch(batch))?,
            }
        }
    }

    fn trickle(&mut self, message: &Message) -> Option<()> {
        message.to_frame().to_vec().chunks(20_000).try_for_each(|bytes| {
            std::thread::sleep(STEP);
            self.state.trickled.fetch_add(bytes.len(), SeqCst);
            self.stream.write_all(bytes).ok()
        })
    }

    /// Waits a moment. `None` once the client has left.
    fn idle(&mut self) -> Option<()> {
        self.stream
            .read(&mut [0])
            .is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
            .then_some(())
    }
}
