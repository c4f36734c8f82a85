//! What replaces one config with the next, who must sign it, and what it may not do.
//!
//! Admins sign a whole new config. A party that it adds is a learner, until that party's own
//! consenter signs that it is ready. Either change names the config that it replaces, so it applies
//! once at most, and of two with one base only one does.

use std::collections::BTreeSet;

use rkyv::{Archive, Deserialize, Serialize};

use crate::archive::Archivable;
use crate::signing::Kind;
use crate::{
    Claim, ConfigNumber, Digest, Network, NetworkConfig, Party, PartyId, PublicKey, SecretKey,
    Signature, Signer, Statement,
};

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Change {
    Reconfiguration(Box<Reconfiguration>),
    Ready(Ready),
}

/// A new config, with the word of a quorum of parties for it.
#[derive(Clone, Debug, PartialEq, Archive, Serialize, Deserialize)]
pub struct Reconfiguration {
    /// The config that it replaces.
    pub base: ConfigNumber,
    pub config: NetworkConfig,
    pub approvals: Vec<Approval>,
}

/// The only floats in a config are chances, and one that is not a number is refused.
impl Eq for Reconfiguration {}

/// An admin's signature, which counts for the party that lists the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Approval {
    pub key: PublicKey,
    pub signature: Signature,
}

/// A learner's word that it has caught up, which gives it a vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Ready {
    pub base: ConfigNumber,
    pub party: PartyId,
    pub signature: Signature,
}

/// Why a change is refused.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize, thiserror::Error)]
pub enum ChangeError {
    #[error("it was applied before, and made config {0}")]
    Replayed(ConfigNumber),
    #[error("it replaces config {base}, and config {current} is in force; propose it afresh")]
    StaleBase { base: ConfigNumber, current: ConfigNumber },
    #[error("it replaces config {base}, and this party knows only config {current} so far")]
    UnknownBase { base: ConfigNumber, current: ConfigNumber },
    #[error("admins of {signed} of the parties have signed it, and it needs those of {needed}")]
    TooFewApprovals { signed: u16, needed: u16 },
    #[error("the key {0} is not an admin key of a voting party")]
    NotAnAdmin(PublicKey),
    #[error("the signature of {0} is not for this change of this network")]
    FalseSignature(PublicKey),
    #[error("party {0} is not a learner")]
    NotALearner(PartyId),
    #[error("party {0} has no vote, so it takes no change; send it to another party")]
    NoVote(PartyId),
    /// The new config cannot work, or cannot follow this one. The text says why.
    #[error("{0}")]
    Unfit(String),
}

impl Change {
    pub fn base(&self) -> ConfigNumber {
        match self {
            Self::Reconfiguration(reconfiguration) => reconfiguration.base,
            Self::Ready(ready) => ready.base,
        }
    }

    /// What the header that applies it holds.
    pub fn digest(&self) -> Digest {
        self.digest_as("arma change")
    }
}

impl Reconfiguration {
    /// The most that the archive of a new config may take.
    pub(crate) const MAX_CONFIG_BYTES: usize = 1 << 20;

    /// An unsigned proposal to replace the network's newest config.
    pub fn new(network: &Network, config: NetworkConfig) -> Self {
        Self { base: network.config_number(), config, approvals: Vec::new() }
    }

    /// What admins sign: the hash of the base and the new config.
    pub fn id(&self) -> Digest {
        (self.base, self.config.digest_as("arma config")).digest_as("arma reconfiguration")
    }

    /// Adds an admin's signature, in place of any earlier one by that key.
    pub fn approve(&mut self, network: &Network, admin: &SecretKey) {
        let (key, signature) = (admin.public(), network.scheme.sign(admin, &self.subject(network)));
        self.approvals.retain(|approval| approval.key != key);
        self.approvals.push(Approval { key, signature });
    }

    /// The voting parties whose admins have signed. Any other signature is an error.
    pub fn approvers(&self, network: &Network) -> Result<BTreeSet<PartyId>, ChangeError> {
        if self.approvals.len() > NetworkConfig::MAX_PARTIES * Party::MAX_ADMINS {
            return Err(ChangeError::Unfit("it has more signatures than there are admins".into()));
        }
        let (subject, mut parties) = (self.subject(network), BTreeSet::new());
        let mut keys = BTreeSet::new();
        for &Approval { key, signature } in &self.approvals {
            let party = network.party_of_admin(&key).filter(|party| network.is_voter(*party));
            parties.insert(party.ok_or(ChangeError::NotAnAdmin(key))?);
            if !keys.insert(key) {
                return Err(ChangeError::Unfit(format!("the key {key} has signed it twice")));
            }
            if !network.verify(&Claim { signature, key, statement: subject.clone() }) {
                return Err(ChangeError::FalseSignature(key));
            }
        }
        Ok(parties)
    }

    /// Checks that it may replace the network's newest config, and that a quorum has signed.
    pub fn check(&self, network: &Network) -> Result<(), ChangeError> {
        let applied = network.at(self.base.next()).and_then(Network::step);
        if let Some(Change::Reconfiguration(applied)) = applied.map(|step| &step.change)
            && applied.config == self.config
        {
            return Err(ChangeError::Replayed(self.base.next()));
        }
        check_base(self.base, network)?;
        let (signed, needed) = (self.approvers(network)?.len() as u16, network.quorum() as u16);
        if signed < needed {
            return Err(ChangeError::TooFewApprovals { signed, needed });
        }
        network.check_successor(&self.config)
    }

    fn subject(&self, network: &Network) -> Statement {
        Statement::new(network.id(), Kind::Reconfiguration, &[&self.id().0])
    }
}

impl Ready {
    /// `signer` is the learner's consenter.
    pub fn sign(signer: &Signer) -> Self {
        let (base, party) = (signer.network().config_number(), signer.party());
        Self { base, party, signature: signer.sign(&Self::subject(signer.network(), party)) }
    }

    fn check(&self, network: &Network) -> Result<(), ChangeError> {
        check_base(self.base, network)?;
        let learner = network.party(self.party).filter(|party| network.is_learner(party.id));
        let key = learner.ok_or(ChangeError::NotALearner(self.party))?.consenter.key;
        let statement = Self::subject(network, self.party);
        let holds = network.verify(&Claim { signature: self.signature, key, statement });
        if holds { Ok(()) } else { Err(ChangeError::FalseSignature(key)) }
    }

    fn subject(network: &Network, party: PartyId) -> Statement {
        Statement::new(network.id(), Kind::Ready, &[&(network.config_number(), party).to_archive()])
    }
}

fn check_base(base: ConfigNumber, network: &Network) -> Result<(), ChangeError> {
    let current = network.config_number();
    match base.cmp(&current) {
        std::cmp::Ordering::Less => Err(ChangeError::StaleBase { base, current }),
        std::cmp::Ordering::Greater => Err(ChangeError::UnknownBase { base, current }),
        std::cmp::Ordering::Equal => Ok(()),
    }
}

macro_rules! refuse_if {
    ($condition:expr, $($message:tt)+) => {
        if $condition {
            return Err(ChangeError::Unfit(format!($($message)+)));
        }
    };
}

impl Network {
    /// Checks all of a change, its signatures included.
    pub fn check_change(&self, change: &Change) -> Result<(), ChangeError> {
        match change {
            Change::Reconfiguration(reconfiguration) => reconfiguration.check(self),
            Change::Ready(ready) => ready.check(self),
        }
    }

    /// Checks that `next` may replace this config. Nothing here may look at the present addresses,
    /// for those of the genesis config may differ from one party's file to another's.
    pub fn check_successor(&self, next: &NetworkConfig) -> Result<(), ChangeError> {
        self.check_fixed_settings(next)?;
        self.check_parties(next)?;
        next.validate().map_err(|error| ChangeError::Unfit(error.to_string()))?;
        let most = Reconfiguration::MAX_CONFIG_BYTES;
        refuse_if!(next.to_archive().len() > most, "the new config is over 1MiB; list fewer keys");
        for (node, endpoint) in next.nodes() {
            let holder = self.node_with(&endpoint.key).unwrap_or(node);
            refuse_if!(
                holder != node,
                "the key of {holder} would pass to {node}; a node is named by its place in its \
                 party's list, so remove nodes from the end of a list, or give {node} a new key"
            );
        }
        Ok(())
    }

    fn check_fixed_settings(&self, next: &NetworkConfig) -> Result<(), ChangeError> {
        let now = self.config();
        refuse_if!(
            now.fabric.is_some() || next.fabric.is_some(),
            "a Fabric network's parties and settings are fixed: peers take the signers of blocks \
             from the genesis block, and Arma takes no channel config updates"
        );
        refuse_if!(
            next.shards != now.shards,
            "shards must stay {}: a transaction's shard follows from the count, so one could be \
             ordered again in another shard",
            now.shards
        );
        refuse_if!(
            next.protocol.window != now.protocol.window,
            "protocol.window must stay {}: batchers keep no more than that, and all must agree on \
             what is a repeat",
            now.protocol.window
        );
        refuse_if!(
            next.clients.signed != now.clients.signed,
            "clients.signed must stay {}: it is the format of every transaction in the ledger",
            now.clients.signed
        );
        refuse_if!(
            next.clients.tls != now.clients.tls,
            "clients.tls must stay {}: a client could not connect to learn of the change",
            now.clients.tls
        );
        Ok(())
    }

    fn check_parties(&self, next: &NetworkConfig) -> Result<(), ChangeError> {
        for party in &next.parties {
            let id = party.id;
            refuse_if!(
                party.routers.is_empty(),
                "party {id} would have no router, so no transaction could reach its batchers; keep \
                 one, or remove the party"
            );
            refuse_if!(
                party.assemblers.is_empty(),
                "party {id} would have no assembler, and so no ledger; keep one, or remove the party"
            );
            refuse_if!(
                party.admins.is_empty(),
                "party {id} would have no admin key, so it could sign no later change"
            );
            refuse_if!(
                self.left_at(id).is_some(),
                "party {id} was removed, and a number is never used again; the next free one is {}",
                self.next_party_id()
            );
        }
        refuse_if!(
            !next.parties.iter().any(|party| self.is_voter(party.id)),
            "no voting party would be left; add the new parties first, and remove the old ones \
             once the new ones vote"
        );
        Ok(())
    }
}
