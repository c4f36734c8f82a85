//! What gets signed, and the scheme that signs it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Debug;

use ed25519_dalek::{Signer as _, Verifier as _, VerifyingKey};
use rand::CryptoRng;

use crate::{NetworkId, PublicKey, SecretKey, Signature, zip215};

/// The first byte after the network id in all that is signed.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum Kind {
    Transaction = 1,
    Share = 2,
    Complaint = 3,
    Proposal = 4,
    Prevote = 5,
    Precommit = 6,
    Reconfiguration = 7,
    Ready = 8,
    Run = 9,
}

/// Something that a node signs: a kind and the bytes that fix its meaning.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Statement(Vec<u8>);

impl Statement {
    pub(crate) fn new(network: NetworkId, kind: Kind, parts: &[&[u8]]) -> Self {
        let mut bytes = Vec::with_capacity(37 + parts.iter().map(|part| part.len()).sum::<usize>());
        bytes.extend_from_slice(b"arma");
        bytes.extend_from_slice(&network.0);
        bytes.push(kind as u8);
        for part in parts {
            bytes.extend_from_slice(part);
        }
        Self(bytes)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// The claim that `key` signed `statement`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    pub signature: Signature,
    pub key: PublicKey,
    pub statement: Statement,
}

/// A signature scheme. Nodes use [`Ed25519`]; the simulator brings a cheaper one.
pub trait Scheme: Debug + Send + Sync {
    fn sign(&self, key: &SecretKey, statement: &Statement) -> Signature;

    /// Checks a node's signature.
    fn verify(&self, claim: &Claim) -> bool;

    /// An empty batch of clients' signatures.
    fn claims(&self) -> Box<dyn Claims>;
}

/// Signatures that are verified together, which is cheaper for each.
pub trait Claims: Send {
    fn add(&mut self, claim: Claim);

    /// Does one turn's work. After the last it gives the indexes of the false ones, rising.
    fn find_false(&mut self, rng: &mut dyn CryptoRng) -> Option<Vec<usize>>;
}

#[derive(Clone, Copy, Debug)]
pub struct Ed25519;

impl Scheme for Ed25519 {
    fn sign(&self, key: &SecretKey, statement: &Statement) -> Signature {
        Signature(key.0.sign(statement.bytes()).to_bytes())
    }

    /// Every party and reader judges a node's signature by this one function, so they agree.
    fn verify(&self, claim: &Claim) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(&claim.signature.0);
        unpack(claim.key).is_some_and(|key| key.verify(claim.statement.bytes(), &signature).is_ok())
    }

    fn claims(&self) -> Box<dyn Claims> {
        Box::<zip215::Batch>::default()
    }
}

/// Unpacking a key is a tenth of a verification, so each thread remembers those it has used.
fn unpack(key: PublicKey) -> Option<VerifyingKey> {
    const MOST_KEYS: usize = 4096;
    thread_local!(static KEYS: RefCell<BTreeMap<PublicKey, Option<VerifyingKey>>> = RefCell::default());
    KEYS.with_borrow_mut(|keys| {
        if keys.len() == MOST_KEYS {
            keys.clear();
        }
        let unpack = || VerifyingKey::from_bytes(&key.0).ok().filter(|key| !key.is_weak());
        *keys.entry(key).or_insert_with(unpack)
    })
}
