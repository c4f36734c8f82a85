//! An X.509 certificate, with what an MSP asks of it.

use std::ops::RangeInclusive;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer};
use x509_parser::oid_registry::{OID_EC_P256, OID_NIST_EC_P384, OID_SIG_ED25519};
use x509_parser::prelude::{CertificateRevocationList, FromDer, X509Certificate, X509Error};

use crate::block::{Hash, sha256};
use crate::keys::{Algorithm, VerifyingKey};

#[derive(Clone, Debug)]
pub(crate) struct Certificate {
    pub(super) der: Vec<u8>,
    /// Leaves out the issuer's signature, which Fabric rewrites to have a low S.
    pub(super) identity: Hash,
    /// `None` for a kind of key with which Fabric signs nothing.
    pub(crate) key: Option<VerifyingKey>,
    pub(super) serial: Vec<u8>,
    pub(super) is_authority: bool,
    /// In seconds since 1970.
    pub(super) validity: RangeInclusive<i64>,
    pub(super) units: Vec<String>,
    subject: Vec<u8>,
    issuer: Vec<u8>,
}

impl Certificate {
    pub(crate) fn from_pem(pem: &[u8]) -> Option<Self> {
        let der = CertificateDer::from_pem_slice(pem).ok()?;
        let parsed = parse(&der)?;
        let (key, validity) = (parsed.public_key(), parsed.validity());
        let curve = key.algorithm.parameters.as_ref().and_then(|curve| curve.as_oid().ok());
        let algorithm = match curve {
            Some(curve) if curve == OID_EC_P256 => Some(Algorithm::P256),
            Some(curve) if curve == OID_NIST_EC_P384 => Some(Algorithm::P384),
            _ => (key.algorithm.algorithm == OID_SIG_ED25519).then_some(Algorithm::Ed25519),
        };
        let bytes = key.subject_public_key.data.to_vec();
        let units = parsed.subject().iter_organizational_unit();
        Some(Self {
            identity: sha256(parsed.tbs_certificate.as_ref()),
            key: algorithm.map(|algorithm| VerifyingKey { algorithm, bytes }),
            serial: parsed.raw_serial().to_vec(),
            is_authority: parsed.is_ca(),
            validity: validity.not_before.timestamp()..=validity.not_after.timestamp(),
            units: units.filter_map(|unit| Some(unit.as_str().ok()?.to_owned())).collect(),
            subject: parsed.subject().as_raw().to_vec(),
            issuer: parsed.issuer().as_raw().to_vec(),
            der: der.to_vec(),
        })
    }

    pub(super) fn has_issued(&self, other: &Self) -> bool {
        self.is_authority
            && self.subject == other.issuer
            && parse(&self.der).zip(parse(&other.der)).is_some_and(|(issuer, issued)| {
                issued.verify_signature(Some(issuer.public_key())).is_ok()
            })
    }

    /// The serial numbers that a list revokes, or none if this certificate did not sign it.
    /// `None` if the list is malformed, or is in this one's name with a signature that cannot be
    /// judged. Fabric might obey that one.
    pub(super) fn revoked_by(&self, list: &[u8]) -> Option<Vec<Vec<u8>>> {
        let from_pem = CertificateRevocationListDer::from_pem_slice(list);
        let (_, list) =
            CertificateRevocationList::from_der(from_pem.as_deref().unwrap_or(list)).ok()?;
        match list.verify_signature(parse(&self.der)?.public_key()) {
            Ok(()) => {
                Some(list.iter_revoked_certificates().map(|it| it.raw_serial().to_vec()).collect())
            }
            Err(X509Error::SignatureUnsupportedAlgorithm)
                if list.issuer().as_raw() == self.subject =>
            {
                None
            }
            Err(_) => Some(Vec::new()),
        }
    }
}

fn parse(der: &[u8]) -> Option<X509Certificate<'_>> {
    let (rest, certificate) = X509Certificate::from_der(der).ok()?;
    rest.is_empty().then_some(certificate)
}
