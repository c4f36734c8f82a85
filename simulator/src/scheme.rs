//! Keys, and a signature scheme that costs one hash.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use arma_wire::{
    Claim, Claims, NodeId, PartyId, PublicKey, Scheme, SecretKey, Signature, Statement,
};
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
        count(0, 1);
        signature_of(&key.public(), statement)
    }

    fn verify(&self, claim: &Claim) -> bool {
        count(0, 1);
        claim.signature == signature_of(&claim.key, &claim.statement)
    }

    fn claims(&self) -> Box<dyn Claims> {
        Box::new(Verdicts(Vec::new()))
    }
}

thread_local!(static COUNTS: Cell<(u32, u32)> = const { Cell::new((0, 0)) });

/// How many signatures this thread has worked on since the last call: clients', which are checked in
/// batches, and nodes'.
pub(crate) fn take_counts() -> (u32, u32) {
    COUNTS.take()
}

fn count(of_clients: u32, of_nodes: u32) {
    let (clients, nodes) = COUNTS.get();
    COUNTS.set((clients.wrapping_add(of_clients), nodes.wrapping_add(of_nodes)));
}

struct Verdicts(Vec<bool>);

impl Claims for Verdicts {
    fn add(&mut self, claim: Claim) {
        count(1, 0);
        self.0.push(claim.signature == signature_of(&claim.key, &claim.statement));
    }

    fn find_false(&mut self, _: &mut dyn CryptoRng) -> Option<Vec<usize>> {
        Some((0..self.0.len()).filter(|at| !self.0[*at]).collect())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Holder {
    Node(NodeId),
    Admin(PartyId),
    Client,
}

/// All runs use the same keys, as deriving a network's worth takes longer than a short run.
#[derive(Default)]
struct Keys {
    issued: BTreeMap<(Holder, u64), PublicKey>,
    secrets: BTreeMap<PublicKey, SecretKey>,
}

thread_local!(static KEYS: RefCell<Keys> = RefCell::default());

/// The key of the client that every config lists.
pub(crate) fn client_key() -> SecretKey {
    key_of(Holder::Client, 0)
}

/// The key of a second client, which a change may revoke.
pub(crate) fn guest_key() -> SecretKey {
    key_of(Holder::Client, 1)
}

/// A holder has a different key for each `issue`.
pub(crate) fn key_of(holder: Holder, issue: u64) -> SecretKey {
    KEYS.with_borrow_mut(|Keys { issued, secrets }| {
        let public = issued.entry((holder, issue)).or_insert_with(|| {
            let key =
                SecretKey::from_seed(blake3::hash(format!("{holder:?} {issue}").as_bytes()).into());
            *secrets.entry(key.public()).insert_entry(key).key()
        });
        secrets[public].clone()
    })
}

/// For a key that [`key_of`] has given.
pub(crate) fn secret_of(key: &PublicKey) -> SecretKey {
    KEYS.with_borrow(|keys| keys.secrets[key].clone())
}
