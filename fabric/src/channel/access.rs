//! Who may write to a channel and read it, and which envelopes it orders.
//!
//! The gateway checks all but the signature of an envelope, so that it can say what is wrong. The
//! routers, and secondaries for what no router of theirs has seen, check all but the expiry, which
//! takes a clock. So each party verifies a signature once.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use arma_wire::{Refusal, Validator};
use prost::Message;

use super::{Channel, member_among};
use crate::block::{Hash, sha256};
use crate::envelope::{self, Envelope};
use crate::keys::VerifyingKey;
use crate::proto::config::Identity;
use crate::status::Rejection;

/// Each thread remembers its verdicts on this many creators.
const REMEMBERED_CREATORS: usize = 1 << 16;
const MOST_CREATOR_BYTES: usize = 64 << 10;

pub(crate) fn unix_seconds() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |span| span.as_secs().cast_signed())
}

#[derive(Debug)]
pub(crate) struct Access {
    pub(crate) channel: Arc<Channel>,
    /// Whether channel ids and identities are checked.
    pub(crate) is_signed: bool,
}

/// What a valid creator may do.
struct Rights {
    key: VerifyingKey,
    expires_at: i64,
    may_write: bool,
    may_read: bool,
}

impl Access {
    /// `now` is in seconds since 1970.
    #[inline]
    pub(crate) fn admit_transaction(&self, bytes: &[u8], now: i64) -> Result<(), Rejection> {
        let envelope = self.transaction(bytes)?;
        if !self.is_signed {
            return Ok(());
        }
        self.with_rights(envelope.creator, |rights| match rights {
            Rights { expires_at, .. } if *expires_at < now => {
                Err(Rejection::bad_request("the creator's certificate has expired"))
            }
            Rights { may_write: false, .. } => {
                Err(Rejection::forbidden("the creator does not satisfy /Channel/Writers"))
            }
            _ => Ok(()),
        })
    }

    /// Gives the hash of the creator's key, and the last second in which it may read.
    pub(crate) fn admit_reader(
        &self,
        seek: &Envelope<'_>,
    ) -> Result<(Option<Hash>, i64), Rejection> {
        if !self.is_signed {
            return Ok((None, i64::MAX));
        }
        self.with_rights(seek.creator, |rights| {
            if !rights.may_read {
                Err(Rejection::forbidden("the creator does not satisfy /Channel/Readers"))
            } else if !rights.key.verifies(seek.payload, seek.signature) {
                Err(Rejection::FALSE_SIGNATURE)
            } else {
                Ok((Some(sha256(&rights.key.bytes)), rights.expires_at))
            }
        })
    }

    pub(crate) fn serves(&self, channel: &str) -> bool {
        !self.is_signed || channel == self.channel.id
    }

    /// Checks all on which a peer would reject a whole block, or stop.
    #[inline]
    fn transaction<'a>(&self, bytes: &'a [u8]) -> Result<Envelope<'a>, Rejection> {
        let envelope = Envelope::parse(bytes)?;
        let reason = match envelope.kind {
            _ if !self.serves(envelope.channel) => "the envelope names another channel",
            envelope::CONFIG_UPDATE => {
                "Arma takes no channel config updates: the genesis block's config stays in force"
            }
            envelope::CONFIG | envelope::ORDERER_TRANSACTION => {
                "only an ordering service writes envelopes of type CONFIG or ORDERER_TRANSACTION"
            }
            _ => return Ok(envelope),
        };
        Err(Rejection::bad_request(reason))
    }

    fn with_rights<T>(
        &self,
        creator: &[u8],
        judge: impl FnOnce(&Rights) -> Result<T, Rejection>,
    ) -> Result<T, Rejection> {
        type Verdicts = HashMap<(Hash, Hash), Result<Rights, &'static str>>;
        thread_local!(static VERDICTS: RefCell<Verdicts> = RefCell::default());
        VERDICTS.with_borrow_mut(|verdicts| {
            if verdicts.len() == REMEMBERED_CREATORS {
                verdicts.clear();
            }
            let name = (self.channel.genesis_digest, sha256(creator));
            match verdicts.entry(name).or_insert_with(|| self.rights_of(creator)) {
                Ok(rights) => judge(rights),
                Err(reason) => Err(Rejection::forbidden(reason)),
            }
        })
    }

    fn rights_of(&self, creator: &[u8]) -> Result<Rights, &'static str> {
        let identity = (creator.len() <= MOST_CREATOR_BYTES).then(|| Identity::decode(creator));
        let identity = identity.and_then(Result::ok).ok_or("the creator is malformed")?;
        let member = member_among(&self.channel.msps, &identity)?;
        Ok(Rights {
            expires_at: *member.certificate.validity.end(),
            may_write: self.channel.writers.is_met_by(&[&member]),
            may_read: self.channel.readers.is_met_by(&[&member]),
            key: member.key,
        })
    }
}

impl Validator for Access {
    fn check_form(&self, transaction: &[u8]) -> Result<(), Refusal> {
        self.transaction(transaction).map(drop).map_err(|_| Refusal::Malformed)
    }

    fn check_signature(&self, transaction: &[u8]) -> Result<(), Refusal> {
        let envelope = Envelope::parse(transaction).map_err(|_| Refusal::Malformed)?;
        let verify = |rights: &Rights| {
            Ok(rights.may_write.then(|| rights.key.verifies(envelope.payload, envelope.signature)))
        };
        match self.with_rights(envelope.creator, verify) {
            Ok(Some(true)) => Ok(()),
            Ok(Some(false)) => Err(Refusal::FalseSignature),
            Ok(None) | Err(_) => Err(Refusal::UnknownClient),
        }
    }
}
