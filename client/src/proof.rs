//! Proofs of inclusion, as applications make and check them.

use std::fmt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use arma_wire::{Network, ProofError, PublicKey};

use crate::configs::Configs;
use crate::{Client, Error, Position, ReadOptions};

const LEDGER_LAG: Duration = Duration::from_secs(2);

/// Shows that a transaction is at a position, to anyone who has the network's `network.toml`.
///
/// It takes a few KiB besides the transaction, and more for each change of config before it. It
/// reveals a few KiB of its batch's other transactions, and their lengths. `to_string` gives one
/// line of text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof(pub(crate) arma_wire::Proof);

/// What a proof shows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inclusion {
    /// Where the transaction is.
    pub position: Position,
    /// All of its payload. Compare it with the one that you expect.
    pub payload: Vec<u8>,
    /// See [`Transaction::signer`](crate::Transaction::signer).
    pub signer: Option<PublicKey>,
    /// The name of its session, if it was sent in one.
    pub session: Option<String>,
    /// Its number in its session.
    pub number: Option<u64>,
    /// See [`Block::time`](crate::Block::time).
    pub time: Option<SystemTime>,
}

impl Client {
    /// Reads one block, and proves the transaction at `position`. It blocks meanwhile, and for
    /// up to two seconds if the block is not there yet, since a receipt can be ahead of the ledger.
    pub fn prove(&self, position: Position) -> Result<Proof, Error> {
        let options = || ReadOptions::default().starting_at(position.block);
        let block = match self.reader(options())?.next().transpose()? {
            Some(block) => Some(block),
            None => self.reader(options().follow(true))?.next_within(LEDGER_LAG)?,
        };
        let mut transactions = block.iter().flat_map(|block| block.transactions());
        let found = transactions.find(|transaction| transaction.position() == position);
        found.map(|transaction| transaction.prove()).ok_or(Error::NoSuchPosition(position))
    }
}

impl Proof {
    /// Reads a proof's text. Only [`Self::check`] says whether it is true.
    pub fn parse(text: impl AsRef<[u8]>) -> Result<Self, Error> {
        arma_wire::Proof::parse(text.as_ref()).map(Self).map_err(false_proof)
    }

    /// Checks the proof against the genesis config in this file. It contacts nobody.
    ///
    /// It also goes by any later configs in `configs/` beside the file. Without them, a quorum of
    /// parties that have since been removed could pass off a block as of their time.
    pub fn check(&self, network_toml: impl AsRef<Path>) -> Result<Inclusion, Error> {
        let remedy = "name the network.toml that the network started with";
        let genesis = crate::client::load(network_toml.as_ref(), remedy, Network::from_toml)?;
        let folder = network_toml.as_ref().parent().unwrap_or(Path::new(""));
        let known = Configs::in_folder(&Path::new(".").join(folder), genesis).newest();
        let proven = self.0.check(&known).map_err(false_proof)?;
        Ok(Inclusion {
            position: Position { block: proven.block, index: proven.index },
            payload: proven.payload,
            signer: proven.signer,
            session: proven.in_session.map(|(name, _)| name.as_str().to_owned()),
            number: proven.in_session.map(|(_, number)| number),
            time: proven.time.map(SystemTime::from),
        })
    }
}

fn false_proof(error: ProofError) -> Error {
    Error::FalseProof(error.to_string())
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
