//! Certificate authorities, and the identities that they issue.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rcgen::{
    BasicConstraints, Certificate, CertificateParams, CertificateRevocationListParams, DnType,
    IsCa, Issuer, KeyIdMethod, KeyPair, RevokedCertParams, SigningKey, date_time_ymd,
};

use super::protobuf::bytes;

pub(super) fn unix_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

pub(super) struct Identity {
    pub(super) msp: &'static str,
    pub(super) key: KeyPair,
    pub(super) certificate: Certificate,
    params: CertificateParams,
}

/// What a certificate is to say.
pub(super) struct Request {
    key: KeyPair,
    params: CertificateParams,
}

impl Request {
    pub(super) fn in_unit(unit: &str) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(1);
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        params.serial_number = Some(serial.into());
        params.distinguished_name.push(DnType::CommonName, format!("{unit} {serial}"));
        params.distinguished_name.push(DnType::OrganizationalUnitName, unit);
        Self { key: KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap(), params }
    }

    pub(super) fn authority() -> Self {
        let mut request = Self::in_unit("ca");
        request.params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        request
    }

    pub(super) fn with_key(self, algorithm: &'static rcgen::SignatureAlgorithm) -> Self {
        Self { key: KeyPair::generate_for(algorithm).unwrap(), ..self }
    }

    pub(super) fn until(mut self, unix_seconds: u64) -> Self {
        self.params.not_after = date_time_ymd(1970, 1, 1) + Duration::from_secs(unix_seconds);
        self
    }
}

impl Identity {
    pub(super) fn root(msp: &'static str) -> Self {
        let Request { key, params } = Request::authority();
        Self { msp, certificate: params.self_signed(&key).unwrap(), key, params }
    }

    /// Another authority of the same name.
    pub(super) fn impostor(&self) -> Self {
        let (key, params) = (Request::authority().key, self.params.clone());
        Self { msp: self.msp, certificate: params.self_signed(&key).unwrap(), key, params }
    }

    pub(super) fn issue(&self, Request { key, params }: Request) -> Self {
        let certificate = params.signed_by(&key, &Issuer::from_params(&self.params, &self.key));
        Self { msp: self.msp, certificate: certificate.unwrap(), key, params }
    }

    pub(super) fn revocation_of(&self, issued: &Self) -> String {
        let revoked = RevokedCertParams {
            serial_number: issued.params.serial_number.clone().unwrap(),
            revocation_time: self.params.not_before,
            reason_code: None,
            invalidity_date: None,
        };
        let list = CertificateRevocationListParams {
            this_update: self.params.not_before,
            next_update: self.params.not_after,
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: vec![revoked],
            key_identifier_method: KeyIdMethod::Sha256,
        };
        list.signed_by(&Issuer::from_params(&self.params, &self.key)).unwrap().pem().unwrap()
    }

    pub(super) fn creator(&self) -> Vec<u8> {
        [bytes(1, self.msp), bytes(2, self.certificate.pem())].concat()
    }

    /// An ECDSA signature has a high S only if asked for.
    pub(super) fn sign(&self, message: &[u8], high_s: bool) -> Vec<u8> {
        let fits = |signature: &Vec<u8>| {
            self.key.algorithm() == &rcgen::PKCS_ED25519
                || (usize::from(signature[5 + usize::from(signature[3])]) > 32) == high_s
        };
        std::iter::repeat_with(|| self.key.sign(message).unwrap()).find(fits).unwrap()
    }
}
