//! What a party says of its own condition. Nothing here is certified: it serves operators.

use rkyv::{Archive, Deserialize, Serialize};

use crate::{BlockNumber, PartyId, Role, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct AskHealth;

#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Health {
    /// `None` if the consenter has not been heard lately.
    pub consenter: Option<ConsenterHealth>,
    /// The nodes that lack room on their disks.
    pub disks: Vec<(Role, Space)>,
    /// What its nodes have lately found parties to do.
    pub offences: Vec<(PartyId, Offence)>,
    /// From the assembler that archives, if one does.
    pub archive: Option<ArchiveHealth>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ArchiveHealth {
    /// The newest that is archived.
    pub block: BlockNumber,
    /// What the ledger has beyond that.
    pub backlog_bytes: u64,
    pub is_failing: bool,
}

/// From least to most grave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub enum Offence {
    /// It was deposed as a primary for keeping transactions waiting. A weak host does that too.
    Slow,
    FalseSignature,
    TwoValues,
}

impl Offence {
    pub const ALL: [Self; 3] = [Self::Slow, Self::FalseSignature, Self::TwoValues];

    /// For scripts, labels and file names.
    pub fn name(self) -> &'static str {
        match self {
            Self::Slow => "slow",
            Self::FalseSignature => "false-signature",
            Self::TwoValues => "two-values",
        }
    }

    /// What follows a party's name in a sentence.
    pub fn deed(self) -> &'static str {
        match self {
            Self::Slow => "was deposed as a slow primary",
            Self::FalseSignature => "sent a false signature",
            Self::TwoValues => "signed two values for one step",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ConsenterHealth {
    /// What its wall clock shows.
    pub time: Timestamp,
    /// The newest that it knows to be decided.
    pub block: BlockNumber,
    pub state: VotingState,
    /// The other parties whose consenters it has heard from lately.
    pub hears: Vec<PartyId>,
    /// Those to which it has a link.
    pub reaches: Vec<PartyId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum VotingState {
    Voting,
    /// Its party has no vote.
    CatchingUp,
    /// It lost its journal, and votes again once a quorum of the others has decided two blocks.
    Rejoining,
    /// After `arma recover`. It has yet to learn how far these parties' ledgers reach.
    Recovering(Vec<PartyId>),
    /// It takes no part until its disk has room.
    DiskFull,
}

/// The room on a node's disk, from best to worst.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize,
)]
pub enum Space {
    #[default]
    Enough,
    /// Less than a tenth of its bytes or of its inodes is free.
    Low,
    /// It has run out. The node prunes and serves what it has, and stores nothing new.
    Full,
}
