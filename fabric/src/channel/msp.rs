//! An organisation's membership service provider: which certificates are its members, and in
//! which roles.
//!
//! No clock is asked, so all parties agree. Like Fabric, it judges a chain as of a second after
//! the member's certificate began.

use std::collections::{BTreeMap, BTreeSet};

use super::certificate::Certificate;
use crate::block::{Hash, sha256};
use crate::keys::VerifyingKey;
use crate::proto::config::{Identity, MspConfig, UnitIdentifier};

/// Numbered as in `MSPRole`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Member = 0,
    Admin = 1,
    Client = 2,
    Peer = 3,
    Orderer = 4,
}

/// A certificate that its MSP has found valid.
#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub(super) msp_id: String,
    pub(super) certificate: Certificate,
    pub(crate) key: VerifyingKey,
    pub(super) roles: Vec<Role>,
    /// The hash of the chain above the certificate.
    pub(super) certifiers: Hash,
}

#[derive(Debug)]
struct Authority {
    /// Its own certificate, and so on up to a root.
    chain: Vec<Certificate>,
    revoked: BTreeSet<Vec<u8>>,
    /// One that has issued an intermediate may issue no member.
    has_intermediates: bool,
}

/// An organisational unit, perhaps only as vouched for by one authority.
#[derive(Debug)]
struct Unit {
    name: String,
    issuer: Option<Hash>,
}

#[derive(Debug)]
pub(super) struct Msp {
    pub(super) id: String,
    authorities: Vec<Authority>,
    admins: BTreeSet<Hash>,
    /// If there are any, a member is in one of them.
    units: Vec<Unit>,
    /// If there are any, a member is in exactly one of them.
    node_units: Vec<(Role, Unit)>,
    /// By the hex of their SHA-256.
    known: BTreeMap<String, Certificate>,
}

impl Msp {
    pub(super) fn new(config: &MspConfig) -> Result<Self, String> {
        let malformed = |what: &str| format!("the MSP {:?} has a malformed {what}", config.name);
        let certificate =
            |pem: &Vec<u8>| Certificate::from_pem(pem).ok_or_else(|| malformed("certificate"));
        let certificates =
            |pems: &[Vec<u8>]| pems.iter().map(certificate).collect::<Result<Vec<_>, _>>();
        let unit = |unit: &UnitIdentifier| {
            let issuer = (!unit.certificate.is_empty()).then(|| certificate(&unit.certificate));
            let issuer = issuer.transpose()?.map(|issuer| issuer.identity);
            Ok::<_, String>(Unit { name: unit.name.clone(), issuer })
        };

        let mut node_units = Vec::new();
        if let Some(units) = config.node_units.as_ref().filter(|units| units.enable) {
            let roles = [Role::Client, Role::Peer, Role::Admin, Role::Orderer];
            let named = [&units.client, &units.peer, &units.admin, &units.orderer];
            for (role, named) in roles.into_iter().zip(named) {
                if let Some(named) = named.as_ref().filter(|named| !named.name.is_empty()) {
                    node_units.push((role, unit(named)?));
                }
            }
        }
        let (roots, intermediates) =
            (certificates(&config.root_certs)?, certificates(&config.intermediate_certs)?);
        let known = certificates(&config.known_certs)?.into_iter();
        Ok(Self {
            id: config.name.clone(),
            authorities: authorities(roots, intermediates, &config.revocation_lists).ok_or_else(
                || malformed("revocation list, or one signed with P-521 or ECDSA over SHA-512"),
            )?,
            admins: certificates(&config.admins)?.iter().map(|admin| admin.identity).collect(),
            units: config.units.iter().map(unit).collect::<Result<_, _>>()?,
            node_units,
            known: known.map(|known| (hex::encode(sha256(&known.der)), known)).collect(),
        })
    }

    pub(super) fn certificate_of(&self, identity: &Identity) -> Result<Certificate, &'static str> {
        match (&identity.certificate[..], identity.certificate_id.as_str()) {
            (pem, "") => Certificate::from_pem(pem).ok_or("the creator's certificate is malformed"),
            ([], id) => {
                self.known.get(id).cloned().ok_or("the creator's MSP knows no such certificate id")
            }
            _ => Err("the creator has both a certificate and a certificate id"),
        }
    }

    pub(super) fn member(&self, certificate: Certificate) -> Result<Member, &'static str> {
        let key = certificate.key.clone().ok_or("the creator's key is not ECDSA or Ed25519")?;
        if certificate.is_authority {
            return Err("the creator's certificate is a CA's");
        }
        let issued_at = certificate.validity.start().saturating_add(1);
        let vouches = |authority: &&Authority| {
            !authority.has_intermediates
                && authority.chain.iter().all(|above| above.validity.contains(&issued_at))
                && authority.chain[0].has_issued(&certificate)
        };
        let authority = (self.authorities.iter().find(vouches))
            .ok_or("the creator's certificate does not chain to a root of its MSP")?;
        if authority.revoked.contains(&certificate.serial) {
            return Err("the creator's certificate is revoked");
        }

        let is_named = |unit: &Unit| certificate.units.contains(&unit.name);
        let is_in = |unit: &Unit| {
            is_named(unit) && unit.issuer.is_none_or(|issuer| issuer == authority.chain[0].identity)
        };
        if !self.units.is_empty() && !self.units.iter().any(is_in) {
            return Err("the creator is in none of its MSP's organisational units");
        }
        let mut roles = vec![Role::Member];
        roles.extend(self.admins.contains(&certificate.identity).then_some(Role::Admin));
        match Vec::from_iter(self.node_units.iter().filter(|(_, unit)| is_named(unit)))[..] {
            [] if self.node_units.is_empty() => {}
            [(role, unit)] if is_in(unit) => roles.push(*role),
            _ => return Err("the creator is not in exactly one of its MSP's node units"),
        }
        let chain: Vec<&[u8]> = authority.chain.iter().map(|above| &above.der[..]).collect();
        let certifiers = sha256(&chain.concat());
        Ok(Member { msp_id: self.id.clone(), certificate, key, roles, certifiers })
    }
}

/// The roots, and the unrevoked intermediates that chain to one. `None` if a list is unusable.
fn authorities(
    roots: Vec<Certificate>,
    mut unplaced: Vec<Certificate>,
    revocation_lists: &[Vec<u8>],
) -> Option<Vec<Authority>> {
    let mut chains: Vec<Vec<Certificate>> = roots.into_iter().map(|root| vec![root]).collect();
    let mut authorities = Vec::new();
    while let Some(chain) = chains.pop() {
        let mut revoked = BTreeSet::new();
        for list in revocation_lists {
            revoked.extend(chain[0].revoked_by(list)?);
        }
        let issued: Vec<_> = unplaced.extract_if(.., |other| chain[0].has_issued(other)).collect();
        let has_intermediates = !issued.is_empty();
        for intermediate in issued.into_iter().filter(|it| !revoked.contains(&it.serial)) {
            chains.push([&[intermediate][..], &chain].concat());
        }
        authorities.push(Authority { chain, revoked, has_intermediates });
    }
    Some(authorities)
}
