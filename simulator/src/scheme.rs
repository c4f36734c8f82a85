//! Keys, and a signature scheme that costs one hash.

use std::cell::RefCell;
use std::collections::BTreeMap;

use arma_wire::{Claim, Claims, NodeId, PublicKey, Scheme, SecretKey, Signature, Statement};
use rand::CryptoRng;

/// A signature is a hash keyed by the *public* key. Anyone could forge one; no mock does.
#[derive(Debug)]
pub(crate) struct KeyedHash;

fn signature_of(key: &PublicKey, statement: &Statement) -> Signature {
    let hash = blake3::keyed_hash(&key.0, statement.bytes());
    Signature(std::array::from_fn(|at| hash.as_bytes()[at % blake3::OUT_LEN]))
}

impl Scheme for KeyedHash {
    fn sign(&self, key: &SecretKey, statement: &Statement) -> Signature {
        signature_of(&key.public(), statement)
    }

    fn verify(&self, claim: &Claim) -> bool {
        claim.signature == signature_of(&claim.key, &claim.statement)
    }

    fn claims(&self) -> Box<dyn Claims> {
        Box::new(Verdicts(Vec::new()))
    }
}

struct Verdicts(Vec<bool>);

impl Claims for Verdicts {
    fn add(&mut self, claim: Claim) {
        self.0.push(KeyedHash.verify(&claim));
    }

    fn find_false(&self, _: &mut dyn CryptoRng) -> Vec<usize> {
        (0..self.0.len()).filter(|at| !self.0[*at]).collect()
    }
}

pub(crate) fn node_key(node: NodeId) -> SecretKey {
    key_of(Some(node))
}

/// The key of the network's one listed client.
pub(crate) fn client_key() -> SecretKey {
    key_of(None)
}

/// All runs use the same keys, as deriving a network's worth takes longer than a short run.
fn key_of(owner: Option<NodeId>) -> SecretKey {
    thread_local! {
        static KEYS: RefCell<BTreeMap<Option<NodeId>, SecretKey>> = RefCell::default();
    }
    let derive = || SecretKey::from_seed(blake3::hash(format!("{owner:?}").as_bytes()).into());
    KEYS.with_borrow_mut(|keys| keys.entry(owner).or_insert_with(derive).clone())
}
