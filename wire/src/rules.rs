//! What makes a transaction valid, and which shard it belongs to.
//!
//! On a signed network a transaction is the first 8 bytes of its client's public key, a
//! signature, then the payload. On an unsigned one it is the payload alone. On a Fabric network it
//! is an envelope, which has its signature inside, and a [`Validator`] judges it. A signed network
//! also takes a session's [`Run`] in place of a transaction.

use std::sync::Arc;

use rand::CryptoRng;
use rkyv::{Archive, Deserialize, Serialize};

use crate::session::RUN_TAG;
use crate::signing::Kind;
use crate::{
    Carried, Claim, Claims, Network, PublicKey, Run, RunHead, SecretKey, ShardId, Signature,
    Statement,
};

pub(crate) type ClientTag = [u8; 8];

/// What a signed transaction has in front of its payload.
pub const SIGNED_OVERHEAD_BYTES: usize = size_of::<ClientTag>() + size_of::<Signature>();

pub(crate) fn tag_of(key: &PublicKey) -> ClientTag {
    std::array::from_fn(|at| key.0[at])
}

/// Whether an entry, on a network that takes sessions, is anything but a plain transaction.
#[inline]
pub(crate) fn is_of_a_session(entry: &[u8]) -> bool {
    entry.starts_with(&RUN_TAG) || Carried::is(entry)
}

/// Why a transaction will never be ordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("it has no payload")]
    Empty,
    #[error("it is larger than the network's limits.transaction_size")]
    Oversized,
    #[error("its client's key is not among the network's clients.keys, or its channel's writers")]
    UnknownClient,
    #[error("its signature does not match its payload and its client's key")]
    FalseSignature,
    #[error(
        "it is not an envelope that the network's Fabric channel takes, or not a well-formed run"
    )]
    Malformed,
}

/// Judges transactions of another format than Arma's own. All parties must reach the same verdict,
/// so it asks no clock.
pub trait Validator: std::fmt::Debug + Send + Sync {
    /// Runs on every transaction that is of an allowed size.
    fn check_form(&self, transaction: &[u8]) -> Result<(), Refusal>;

    /// Runs on a signed network, after [`Self::check_form`].
    fn check_signature(&self, transaction: &[u8]) -> Result<(), Refusal>;
}

/// A check of signed transactions that can be spread over several turns. Adding them is between a
/// quarter and two thirds of the work, by the CPU.
pub struct SignatureCheck {
    claims: Box<dyn Claims>,
    /// Of each claim's transaction.
    indexes: Vec<usize>,
    refused: Vec<(usize, Refusal)>,
    added: usize,
}

impl SignatureCheck {
    pub fn new(network: &Network) -> Self {
        Self { claims: network.scheme.claims(), indexes: Vec::new(), refused: Vec::new(), added: 0 }
    }

    pub fn added(&self) -> usize {
        self.added
    }

    pub fn add(&mut self, network: &Network, transaction: &[u8]) {
        let index = self.added;
        self.added += 1;
        if let Some(validator) = &network.validator {
            let form = network.check_form(transaction);
            let verdict = form.and_then(|()| validator.check_signature(transaction));
            return self.refused.extend(verdict.err().map(|refusal| (index, refusal)));
        }
        match network.claim_of(transaction) {
            Ok(claim) => {
                self.indexes.push(index);
                self.claims.add(claim);
            }
            Err(refusal) => self.refused.push((index, refusal)),
        }
    }

    /// Does one turn's work, once all are added. After the last it gives the refused ones'
    /// indexes, rising.
    pub fn finish(&mut self, rng: &mut dyn CryptoRng) -> Option<Vec<(usize, Refusal)>> {
        let false_ones = self.claims.find_false(rng)?.into_iter();
        self.refused.extend(false_ones.map(|at| (self.indexes[at], Refusal::FalseSignature)));
        self.refused.sort_unstable_by_key(|(index, _)| *index);
        Some(std::mem::take(&mut self.refused))
    }
}

impl Network {
    /// Every node of a Fabric network needs one. A client may go without.
    #[must_use]
    pub fn with_validator(&self, validator: Arc<dyn Validator>) -> Self {
        let mut network = self.clone();
        network.validator = Some(validator);
        network
    }

    /// Whether a client's tag and signature stand in front of each payload.
    #[inline]
    fn has_seals(&self) -> bool {
        self.config().clients.signed && self.config().fabric.is_none()
    }

    /// Unsigned and Fabric networks take none.
    #[inline]
    pub fn takes_sessions(&self) -> bool {
        self.has_seals()
    }

    /// `None` for a plain transaction.
    #[inline]
    pub fn run_of(&self, entry: &[u8]) -> Option<RunHead> {
        self.has_seals().then(|| RunHead::parse(entry)).flatten()
    }

    #[inline]
    pub fn shard_of(&self, transaction: &[u8]) -> ShardId {
        let shards = u32::from(self.config().shards);
        if shards == 1 {
            return ShardId(0);
        }
        match self.run_of(transaction) {
            Some(run) => run.session.shard(self),
            None => ShardId((crc32fast::hash(transaction) % shards) as u16),
        }
    }

    /// The bytes in front of each payload.
    #[inline]
    pub fn overhead_bytes(&self) -> usize {
        if self.has_seals() { SIGNED_OVERHEAD_BYTES } else { 0 }
    }

    /// The transaction that carries `payload`, signed if the network asks for it.
    pub fn make_transaction(&self, payload: &[u8], client: &SecretKey) -> Vec<u8> {
        if !self.has_seals() {
            return payload.to_vec();
        }
        let signature = self.scheme.sign(client, &self.statement_of(payload));
        [&tag_of(&client.public())[..], &signature.0, payload].concat()
    }

    #[inline]
    pub fn payload_of<'a>(&self, transaction: &'a [u8]) -> &'a [u8] {
        transaction.get(self.overhead_bytes()..).unwrap_or_default()
    }

    /// The listed key that a signed transaction names. Its signature is not checked.
    pub fn client_of(&self, transaction: &[u8]) -> Option<PublicKey> {
        let tag = transaction.first_chunk().filter(|_| self.has_seals())?;
        self.clients
            .get(&RunHead::parse(transaction).map_or(*tag, |run| run.session.client))
            .copied()
    }

    /// Checks all that needs no key.
    #[inline]
    pub fn check_form(&self, transaction: &[u8]) -> Result<(), Refusal> {
        if transaction.len() <= self.overhead_bytes() {
            Err(Refusal::Empty)
        } else if transaction.len() > self.config().limits.transaction_size.bytes() {
            Err(Refusal::Oversized)
        } else if self.has_seals() && is_of_a_session(transaction) {
            Run::parse(transaction).filter(Run::is_well_formed).map(drop).ok_or(Refusal::Malformed)
        } else {
            self.validator.as_ref().map_or(Ok(()), |validator| validator.check_form(transaction))
        }
    }

    /// Verifies signatures as one batch. Gives the refused ones' indexes, rising.
    pub fn check_signatures<'a>(
        &self,
        transactions: impl IntoIterator<Item = &'a [u8]>,
        rng: &mut dyn CryptoRng,
    ) -> Vec<(usize, Refusal)> {
        if !self.config().clients.signed {
            return Vec::new();
        }
        let mut check = SignatureCheck::new(self);
        transactions.into_iter().for_each(|transaction| check.add(self, transaction));
        loop {
            if let Some(refused) = check.finish(rng) {
                return refused;
            }
        }
    }

    /// Whether a frame that `earlier` took whole may not be taken whole under this config.
    pub fn is_stricter_than(&self, earlier: &Self) -> bool {
        let (now, then) = (self.config(), earlier.config());
        now.limits.transaction_size < then.limits.transaction_size
            || self.max_frame_bytes() < earlier.max_frame_bytes()
            || (now.clients.signed && !then.clients.keys.iter().all(|key| self.lists_client(key)))
    }

    /// Whether a transaction that was valid under `earlier` still is. Its signature stands as long
    /// as its client's key does, so none is verified.
    pub fn still_admits(&self, earlier: &Self, transaction: &[u8]) -> bool {
        self.check_form(transaction).is_ok()
            && self.client_of(transaction) == earlier.client_of(transaction)
    }

    fn claim_of(&self, transaction: &[u8]) -> Result<Claim, Refusal> {
        self.check_form(transaction)?;
        if let Some(run) = Run::parse(transaction) {
            return run.claim(self);
        }
        let (tag, rest) = transaction.split_first_chunk::<8>().ok_or(Refusal::Empty)?;
        let (signature, payload) = rest.split_first_chunk().ok_or(Refusal::Empty)?;
        let key = *self.clients.get(tag).ok_or(Refusal::UnknownClient)?;
        Ok(Claim { signature: Signature(*signature), key, statement: self.statement_of(payload) })
    }

    fn statement_of(&self, payload: &[u8]) -> Statement {
        Statement::new(self.id(), Kind::Transaction, &[payload])
    }
}
