//! What gets signed, and the scheme that signs it.

use std::cell::RefCell;
use std::fmt::Debug;

use curve25519_dalek::Scalar;
use curve25519_dalek::edwards::CompressedEdwardsY;
use ed25519_dalek::Signer as _;
use rand::CryptoRng;
use ring::digest::{Context, SHA512};

use crate::tables::Keys;
use crate::{NetworkId, PublicKey, SecretKey, Signature, zip215};

/// The nodes' keys for which one thread keeps a table.
const NODE_TABLES: usize = 96;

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

impl Claim {
    /// The signature's R and s, and the hash k of R, the key and the statement. `None` if s is too large.
    pub(crate) fn parts(&self) -> Option<(CompressedEdwardsY, Scalar, Scalar)> {
        let [r, s] = self.signature.0.as_chunks::<32>().0 else { return None };
        let mut hash = Context::new(&SHA512);
        [r, &self.key.0, self.statement.bytes()].iter().for_each(|part| hash.update(part));
        let k = Scalar::from_bytes_mod_order_wide(hash.finish().as_ref().try_into().ok()?);
        Some((CompressedEdwardsY(*r), Scalar::from_canonical_bytes(*s).into_option()?, k))
    }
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
        thread_local!(static KEYS: RefCell<Keys> = RefCell::new(Keys::new(NODE_TABLES)));
        let Some((r, s, k)) = claim.parts() else { return false };
        let expected = KEYS.with_borrow_mut(|keys| {
            keys.expected_r(claim.key, &s, &k).filter(|_| !keys.is_weak(claim.key))
        });
        expected.is_some_and(|expected| expected.compress() == r)
    }

    fn claims(&self) -> Box<dyn Claims> {
        Box::<zip215::Batch>::default()
    }
}
