//! Gathers one thread's envelopes into frames, and takes them to the party's routers.
//!
//! Each frame soon becomes a block, and a block costs every party a round of consensus and a few
//! signatures. So the pause after a frame grows with what it held: a lone envelope goes at once,
//! and a flood goes in few, large frames.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arma_wire::message::{Answer, AskStatus, Outcome, Submit};
use arma_wire::{BlockNumber, Message, NodeId, Refusal, Transactions, TransactionsBuilder};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::link::REDIAL_PAUSE;
use crate::shared::Shared;
use crate::status::Rejection;

/// With this much unanswered, no stream is read.
const UNANSWERED_BYTES: usize = 8 << 20;
/// How long a frame is tried, and the pause between tries.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// An idle router is asked this often for its newest block.
const STATUS_INTERVAL: Duration = Duration::from_millis(500);

const UNREACHABLE: Rejection =
    Rejection::unavailable("the party's routers or batchers are down or full; try again");
const TOO_LATE: Rejection = Rejection::unavailable(
    "the party has fallen too far behind to tell whether this is a repeat; try another",
);

/// A longer pause gathers more, so it settles by the rate: near nothing below 500 envelopes a
/// second, near 20 ms above that, and from about 8,000 at the `gather` setting.
fn pause_after(envelopes: usize) -> Duration {
    let others = envelopes.saturating_sub(1) as u64;
    Duration::from_micros((2_000 * others).min(20_000 + 100 * others))
}

/// What becomes of one frame, for the streams that have envelopes in it.
#[derive(Default)]
pub(super) struct Receipt {
    verdict: OnceCell<Verdict>,
    decided: Notify,
}

pub(super) struct Verdict {
    /// By rising index.
    pub(super) refused: Vec<(u32, Refusal)>,
    /// For all the others.
    pub(super) outcome: Result<(), Rejection>,
}

impl Receipt {
    pub(super) fn verdict(&self) -> Option<&Verdict> {
        self.verdict.get()
    }

    pub(super) async fn until_decided(&self) {
        if self.verdict().is_none() {
            self.decided.notified().await;
        }
    }
}

#[derive(Default)]
struct Draft {
    envelopes: TransactionsBuilder,
    receipt: Rc<Receipt>,
    since: BlockNumber,
}

struct Frame {
    envelopes: Transactions,
    receipt: Rc<Receipt>,
    /// The newest block that the gateway knew when the first envelope came.
    since: BlockNumber,
    due_at: Instant,
    expires_at: Instant,
}

pub(crate) struct Courier {
    shared: Arc<Shared>,
    draft: RefCell<Draft>,
    /// No part-filled draft is cut before this.
    rests_until: Cell<Instant>,
    waiting: RefCell<VecDeque<Frame>>,
    /// By the name under which a frame was last sent, with its router.
    sent: RefCell<BTreeMap<u64, (NodeId, Frame)>>,
    last_name: Cell<u64>,
    /// The routers that are up, in turn.
    links: RefCell<VecDeque<(NodeId, UnboundedSender<Message>)>>,
    newest: Cell<BlockNumber>,
    unanswered_bytes: Cell<usize>,
    work: Notify,
    room: Notify,
    /// Streams wait for room in the order in which they came.
    turn: Mutex<()>,
}

impl Courier {
    pub(crate) fn start(shared: &Arc<Shared>) -> Rc<Self> {
        let (draft, waiting, sent, last_name, links, newest, unanswered_bytes, work, room) =
            Default::default();
        let courier = Rc::new(Self {
            shared: shared.clone(),
            draft,
            rests_until: Cell::new(Instant::now()),
            waiting,
            sent,
            last_name,
            links,
            newest,
            unanswered_bytes,
            work,
            room,
            turn: Mutex::new(()),
        });
        for router in shared.dialler.network.routers_of(shared.party) {
            tokio::task::spawn_local(courier.clone().keep_link(router));
        }
        tokio::task::spawn_local(courier.clone().dispatch());
        courier
    }

    pub(super) fn has_room(&self) -> bool {
        self.unanswered_bytes.get() < UNANSWERED_BYTES
    }

    pub(super) async fn until_room(&self) {
        let _turn = self.turn.lock().await;
        while !self.has_room() {
            self.room.notified().await;
        }
    }

    /// Adds an envelope to a frame, and tells `note` that frame's receipt and its index there.
    #[inline]
    pub(super) fn take(&self, envelope: &[u8], note: impl FnOnce(&Rc<Receipt>, u32)) {
        let (network, mut draft) = (&self.shared.dialler.network, self.draft.borrow_mut());
        let size_bytes = Transactions::size_of_one(envelope.len());
        let most_bytes = network.max_frame_bytes().min(1 << 20);
        if draft.envelopes.len() == network.max_frame_transactions()
            || draft.envelopes.size_bytes() + size_bytes > most_bytes
        {
            self.cut(&mut draft);
        }
        if draft.envelopes.is_empty() {
            let derived = self.shared.chain.tip().map(|tip| tip.source);
            draft.since = self.newest.get().max(derived.unwrap_or_default());
            self.work.notify_one();
        }
        note(&draft.receipt, draft.envelopes.len() as u32);
        draft.envelopes.push(envelope);
        self.unanswered_bytes.update(|bytes| bytes + size_bytes);
    }

    fn cut(&self, draft: &mut Draft) {
        if draft.envelopes.is_empty() {
            return;
        }
        let (now, size_bytes) = (Instant::now(), draft.envelopes.size_bytes());
        // The next frame is likely to be as large as this one.
        let envelopes = TransactionsBuilder::with_capacity(size_bytes.min(1 << 20) * 5 / 4);
        let Draft { envelopes, receipt, since } =
            std::mem::replace(draft, Draft { envelopes, ..Draft::default() });
        let pause = pause_after(envelopes.len()).min(self.shared.gather);
        self.rests_until.set(now + pause);
        super::nap::expect_a_flood_for(pause);
        let (envelopes, expires_at) = (envelopes.finish(), now + PATIENCE);
        let frame = Frame { envelopes, receipt, since, due_at: now, expires_at };
        self.waiting.borrow_mut().push_back(frame);
    }

    async fn dispatch(self: Rc<Self>) {
        loop {
            let _ = timeout_at(self.send_due(Instant::now()), self.work.notified()).await;
        }
    }

    /// Says when to call again.
    fn send_due(&self, now: Instant) -> Instant {
        let (mut draft, mut wake_at) = (self.draft.borrow_mut(), now + PATIENCE);
        if self.rests_until.get() <= now {
            self.cut(&mut draft);
        } else if !draft.envelopes.is_empty() {
            wake_at = self.rests_until.get();
        }
        let mut links = self.links.borrow_mut();
        for frame in self.waiting.take() {
            if frame.expires_at <= now {
                self.settle(&frame, Vec::new(), Err(UNREACHABLE));
            } else if frame.due_at <= now
                && let Some((router, link)) = links.pop_front()
            {
                self.last_name.update(|name| name + 1);
                let submit = Submit { frame: self.last_name.get(), since: frame.since };
                // A link that has just broken hands its frames back.
                let _ = link.send(Message::Submit(submit, frame.envelopes.clone()));
                self.sent.borrow_mut().insert(submit.frame, (router, frame));
                links.push_back((router, link));
            } else {
                wake_at = wake_at.min(now + RETRY_PAUSE);
                self.waiting.borrow_mut().push_back(frame);
            }
        }
        wake_at
    }

    fn settle(&self, frame: &Frame, refused: Vec<(u32, Refusal)>, outcome: Result<(), Rejection>) {
        frame.receipt.verdict.get_or_init(|| Verdict { refused, outcome });
        frame.receipt.decided.notify_waiters();
        self.unanswered_bytes.update(|bytes| bytes - frame.envelopes.size_bytes());
        self.room.notify_waiters();
    }

    fn retry(&self, frame: Frame) {
        let due_at = Instant::now() + RETRY_PAUSE;
        self.waiting.borrow_mut().push_back(Frame { due_at, ..frame });
        self.work.notify_one();
    }

    fn handle_answer(&self, answer: Answer) {
        let Some((_, frame)) = self.sent.borrow_mut().remove(&answer.frame) else { return };
        match answer.outcome {
            Outcome::Accepted => self.settle(&frame, answer.refused, Ok(())),
            Outcome::TooOld => self.settle(&frame, answer.refused, Err(TOO_LATE)),
            Outcome::Unavailable => self.retry(frame),
        }
    }

    async fn keep_link(self: Rc<Self>, router: NodeId) {
        loop {
            let Err(cause) = self.use_link(router).await;
            tracing::debug!("the gateway has no link to {router}: {cause}");
            self.links.borrow_mut().retain(|(other, _)| *other != router);
            for (_, (_, frame)) in self.sent.borrow_mut().extract_if(.., |_, it| it.0 == router) {
                self.retry(frame);
            }
            sleep(REDIAL_PAUSE).await;
        }
    }

    async fn use_link(&self, router: NodeId) -> io::Result<Infallible> {
        let ask_status = || Message::AskStatus(AskStatus);
        let (mut incoming, mut outgoing) = self.shared.dialler.ask(router, ask_status()).await?;
        // `UNANSWERED_BYTES` bounds it.
        let (link, mut queue) = unbounded_channel();
        self.links.borrow_mut().push_back((router, link));
        let write = async {
            loop {
                let message = timeout(STATUS_INTERVAL, queue.recv()).await.ok().flatten();
                outgoing.send(&message.unwrap_or_else(ask_status)).await?;
            }
        };
        let read = async {
            loop {
                let block = match crate::link::in_time(PATIENCE, incoming.receive()).await? {
                    Message::Status(status) => status.block,
                    Message::Answer(answer) => {
                        let block = answer.block;
                        self.handle_answer(answer);
                        block
                    }
                    _ => continue,
                };
                self.newest.update(|newest| newest.max(block));
            }
        };
        tokio::select! {
            ended = write => ended,
            ended = read => ended,
        }
    }
}
