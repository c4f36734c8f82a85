//! Everything that crosses a link.
//!
//! Each message is the archive of its own type, so adding one moves no byte of another.

use std::ops::Range;
use std::sync::Arc;

use rkyv::{Archive, Deserialize, Serialize};

use crate::health::{AskHealth, Health};
use crate::{
    Batch, BatchHeader, BlockNumber, CertifiedHeader, Change, ChangeError, Complaint, ConfigNumber,
    ConfigStep, Height, Mark, NetworkId, NodeId, PartyId, Proposal, Reconfiguration, Refusal,
    RoundProof, SessionId, SessionName, Set, ShardId, ShardState, Share, Standing, Term, Timestamp,
    Transactions, Vote,
};

/// The version of the protocol that a link speaks, for clients and nodes alike. Each has all the
/// messages of the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// Of release 0.1.0.
    V1 = 1,
    /// Adds receipts, sessions, clocks, and outlines that carry some of their transactions.
    V2 = 2,
}

impl Version {
    pub const NEWEST: Self = Self::V2;

    /// The version that a [`Hello`] names, if this release speaks it.
    pub fn from_number(number: u32) -> Option<Self> {
        [Self::V1, Self::V2].into_iter().find(|version| version.number() == number)
    }

    pub fn number(self) -> u32 {
        self as u32
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    // On every link. The dialler says `Hello`, and the listener `Welcome` or `Goodbye`.
    Hello(Hello),
    Welcome(Welcome),
    Goodbye(Goodbye),
    /// Consecutive steps, for an end that lacks them: before `Welcome`, and at any time after it.
    Configs(Vec<ConfigStep>),
    /// Between nodes. Answered by `Configs`, if there are any.
    AskConfigs(AskConfigs),

    /// To a router, which gives its `Verdict` once the change is refused or its base is replaced.
    Reconfigure(Arc<Reconfiguration>),
    Verdict(Verdict),

    // To a router, from a client or from another party's batcher that forwards.
    Submit(Submit, Transactions),
    Answer(Answer),
    /// From a client to a router, since version 2. Answered by `Newest`, now and when that is stale.
    Subscribe(Subscribe),
    Newest(Newest),
    Receipt(Receipt),
    /// From a subscriber to a router, since version 2.
    AskSessions(AskSessions),
    /// Also comes unasked, for a run that has no position: one that opens, closes or does not fit.
    Sessions(Sessions),

    // Between a client and an assembler.
    /// Routers answer this too.
    AskStatus(AskStatus),
    Status(Status),
    /// Answered by each block's `Header` and then its `Batch`es, until `End`.
    Read(Read),
    /// The same without the batches of other shards, since version 2.
    ReadShards((Read, Vec<ShardId>)),
    End(End),
    /// Since version 2.
    AskHealth(AskHealth),
    /// The answer. A party's nodes also send their own parts of it to its assemblers.
    Health(Health),
    /// To a reader, and from a consenter to its party's batchers and assemblers.
    Header(Arc<CertifiedHeader>),
    /// From a primary to secondaries, from a batcher to its assemblers, to a reader, or
    /// after `FetchBatches`.
    Batch(Batch),

    // Between nodes.
    /// All that a router has for one of its party's batchers in one turn.
    Parcels(Vec<(Parcel, Transactions)>),
    /// All that a batcher has for one of its party's routers in one turn.
    Answers(Answers),
    /// A client's question from a router to its batcher, and what goes back to the client.
    Inquiry((Recipient, AskSessions)),
    SessionsFor((Recipient, Sessions)),
    Tip(Tip),
    /// From a primary, in place of a batch, with the transactions of the pieces that have no name.
    Outline(Outline, Transactions),
    /// To the primary, which answers with this very outline. It names only what the sender has.
    Lacking(Outline),
    /// From a primary that speaks only version 1.
    OutlineV1(OutlineV1),
    /// To the primary: the outline at this height could not be filled in.
    Missed(Tip),
    /// Between batchers, since version 2. Answered by `Pong` with the same number.
    Ping(u64),
    Pong(u64),
    FetchBatches(FetchBatches),
    Fetched(Fetched),
    /// From an assembler to the batcher whose log it shares: a good copy of a damaged batch.
    Mend(Batch),
    Retain(Retain),
    /// From a router to its consenter, and from a learner's consenter to the others.
    Change(Arc<Change>),
    Share(Share),
    Complaint(Complaint),
    /// Complete sets that have stayed unordered.
    Sets(Vec<Set>),
    Proposal(Arc<Proposal>),
    Vote(Vote),
    RoundProof(RoundProof),
    /// From a consenter to its batchers: the parties that have fallen silent, while a quorum has not.
    Unheard(Vec<PartyId>),
    /// Between consenters, since version 2: what the sender's wall clock shows.
    Clock(Timestamp),
    Progress(Progress),
    FetchHeaders(FetchHeaders),
    Headers(Headers),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Hello {
    pub version: u32,
    pub network: NetworkId,
    /// `None` for a client.
    pub node: Option<NodeId>,
    /// The newest config that the dialler knows.
    pub config: ConfigNumber,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct AskConfigs {
    /// The newest config that the sender knows.
    pub known: ConfigNumber,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Verdict {
    /// It made this config. The step that proves so has come before.
    Applied(ConfigNumber),
    Refused(ChangeError),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Welcome {
    /// A router stops reading a client that has this many bytes of frames unanswered.
    pub window_bytes: u64,
}

/// The last message on a link that the listener ends.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Goodbye {
    /// Whether the same request may succeed later.
    pub transient: bool,
    pub reason: String,
}

impl Goodbye {
    /// How a node of any release begins the reason for refusing a `Hello`'s version.
    pub const OTHER_VERSION: &str = "the caller speaks protocol version";

    /// Whether to dial again with an older version.
    pub fn refuses_version(&self) -> bool {
        self.reason.starts_with(Self::OTHER_VERSION)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Submit {
    /// The sender's name for the frame, which the answer repeats.
    pub frame: u64,
    /// A block up to which these transactions were not ordered: the newest that the sender knew
    /// when it first sent them, or a later one once it has read the blocks between.
    pub since: BlockNumber,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Answer {
    pub frame: u64,
    pub outcome: Outcome,
    /// The newest block that the party knows.
    pub block: BlockNumber,
    /// Transactions that will never be ordered, by rising index. The outcome is about the rest.
    pub refused: Vec<(u32, Refusal)>,
    /// Indexes of transactions that the party knows to be ordered already.
    pub ordered: Vec<Range<u32>>,
    /// How many of the transactions a client had submitted to this party before.
    pub repeats: u32,
}

/// From best to worst. A frame that spans shards gets the worst of theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub enum Outcome {
    /// Each transaction is in the party's pool, or ordered within the window.
    Accepted,
    /// A batcher is down or has no room. Send the frame again.
    Unavailable,
    /// A window no longer reaches back to `since`. Read the blocks from there, then send what
    /// they lack.
    TooOld,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Subscribe {
    /// Whether the frames that follow on this connection get receipts.
    pub receipts: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Newest {
    /// The newest block that the party knows.
    pub block: BlockNumber,
}

/// One party's word on where some of a frame's transactions were ordered.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Receipt {
    pub frame: u64,
    /// The newest block that the party knows.
    pub block: BlockNumber,
    /// By rising index.
    pub ranges: Vec<OrderedRange>,
}

/// Consecutive transactions of a frame that are consecutive in a block too.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct OrderedRange {
    pub indexes: Range<u32>,
    /// Of the first. `None` if each was ordered by the frame's `since`, wherever that was.
    pub first: Option<Position>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Position {
    pub block: BlockNumber,
    /// Within the block, from 0.
    pub index: u32,
}

impl Position {
    /// So many transactions later in the same block.
    #[must_use]
    pub fn plus(self, count: u32) -> Self {
        Self { index: self.index.saturating_add(count), ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct AskSessions {
    pub shard: ShardId,
    /// With an empty name it asks for all of the key's sessions in the shard.
    pub session: SessionId,
}

/// One party's word on sessions, by the batches that it knows to be ordered.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Sessions {
    One(SessionId, Standing),
    All(ShardId, Vec<(SessionName, Mark)>),
    /// The network has not been upgraded from release 0.1.0.
    NotYet(SessionId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct AskStatus;

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Status {
    /// An assembler's is the one in force after `block`, and a router's the newest that it knows.
    pub config: ConfigNumber,
    /// An assembler's newest block. A router gives its consenter's, and holds the answer back
    /// until it has heard from it.
    pub block: BlockNumber,
    /// Whether the party's consenter is up and may vote.
    pub voting: bool,
    /// The ledger, as of `block`. Routers leave these zero and empty.
    pub first_block: BlockNumber,
    pub transactions: u64,
    pub shards: Vec<ShardState>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Read {
    /// The first block to send. Block 0 is never sent, so 0 means 1.
    pub from: BlockNumber,
    /// Go on with new blocks, in place of ending at the newest.
    pub follow: bool,
    pub headers_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum End {
    /// All blocks up to this one, the newest when the read began, were sent.
    Newest(BlockNumber),
    /// The next block has left this ledger, which now starts at the one named.
    Gone(BlockNumber),
}

/// Checked transactions of one shard, from a router to its party's batcher.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Parcel {
    pub submit: Submit,
    /// The config under which the router checked them.
    pub config: ConfigNumber,
    pub origin: Origin,
    /// The router has lately spent over half of its time on clients' signatures.
    pub is_busy: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Origin {
    /// A client sent them, and waits for an answer. It may want a receipt too.
    Client(Option<ReceiptRequest>),
    /// This party found them overdue. A forward gets no answer.
    Forwarder(PartyId),
}

/// All that a batcher needs to write a client's receipt, so that the router need remember nothing.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ReceiptRequest {
    pub to: Recipient,
    /// The client's name for its frame.
    pub frame: u64,
    /// Each transaction's index in that frame, unless the parcel is the whole frame.
    pub indexes: Option<Vec<u32>>,
}

/// One client's connection to a router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub struct Recipient {
    /// Drawn at each start of the router, which then numbers its connections afresh.
    pub life: u64,
    pub client: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Answers {
    /// The newest block that the batcher has applied.
    pub block: BlockNumber,
    /// A client that knows only earlier blocks will soon be told that its frames are too old.
    pub stale_below: BlockNumber,
    pub answers: Vec<Answer>,
    pub receipts: Vec<(Recipient, Receipt)>,
}

/// The end of a batcher's chain. From a primary it shows a secondary what it missed; from a
/// secondary it only tries the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Tip {
    pub term: Term,
    pub height: Height,
}

/// A batch as the names of the parcels that it is made of, for a secondary that has pooled them.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Outline {
    pub header: BatchHeader,
    pub pieces: Vec<Piece>,
}

/// Consecutive transactions of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Piece {
    pub count: u32,
    /// That of the parcel which holds just these. Without one, they come with the outline.
    pub name: Option<u64>,
}

/// An outline in which every piece is named, and none is counted.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct OutlineV1 {
    pub header: BatchHeader,
    pub parcels: Vec<u64>,
}

/// Asks for synced batches at the heights from `first` to `last`, which may run downward.
/// The answer is those at the start of the run, at least one if the first is held, then
/// [`Fetched`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct FetchBatches {
    pub request: u64,
    pub shard: ShardId,
    pub first: Height,
    pub last: Height,
    pub budget_bytes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Fetched {
    pub request: u64,
    pub shard: ShardId,
    /// The sender has stored the shard's ordered batches up to this height.
    pub stored: Height,
    /// The block at which the sender's ledger starts, if it is an assembler.
    pub first_block: Option<BlockNumber>,
}

/// From an assembler to the batcher whose log it shares: the ledger needs no batch below this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Retain {
    pub from: Height,
}

/// A heartbeat: between consenters, and between the nodes of a party.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Progress {
    /// The newest config that the sender knows.
    pub config: ConfigNumber,
    /// The newest block that the sender has decided, assembled or applied.
    pub block: BlockNumber,
    /// Between consenters, the newest block that the sender's party has assembled. Within a
    /// party, the newest that a quorum of parties has.
    pub assembled: BlockNumber,
    /// The consenter votes only above this block. `None` while it does not know that block, or
    /// its party has no vote.
    pub votes_above: Option<BlockNumber>,
}

impl Progress {
    pub fn is_voting(&self) -> bool {
        self.votes_above.is_some_and(|fence| fence <= self.block)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct FetchHeaders {
    pub request: u64,
    pub from: BlockNumber,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Headers {
    pub request: u64,
    /// The sender's newest block.
    pub newest: BlockNumber,
    /// The block at which the sender's ledger starts, if it is an assembler.
    pub first_block: Option<BlockNumber>,
    /// Consecutive, from the block asked for. Empty if the sender lacks that one.
    pub headers: Vec<CertifiedHeader>,
}
