//! TLS 1.3 with raw Ed25519 keys (RFC 7250) at both ends, in place of certificates.
//!
//! The listener lets any key finish the handshake, and then looks it up with [`peer_key`], so
//! that it can tell a stranger why it is refused. A dialler that may lack the config in which the
//! listener's key changed does the same.

use std::net::Ipv4Addr;
use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::ring::kx_group::{SECP256R1, X25519};
use rustls::crypto::{CryptoProvider, SupportedKxGroup, ring};
use rustls::pki_types::{
    CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{
    ClientConfig, CommonState, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};

use crate::{PublicKey, SecretKey};

/// The first byte that a TLS dialler sends. No frame starts with it.
pub const FIRST_BYTE: u8 = 0x16;

/// The fixed DER in front of an Ed25519 key's 32 bytes (RFC 8410).
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const SECRET_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| provider(&[X25519, SECP256R1]));
/// A rustls listener picks the strongest group that both ends know, whatever their order. Those of
/// release 0.1.0 know P-384, which makes a handshake several times as costly.
static DIALLERS_PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| provider(&[X25519]));

#[allow(deprecated, reason = "ring lacks post-quantum key exchange; docs/security.md says so")]
fn provider(groups: &[&'static dyn SupportedKxGroup]) -> Arc<CryptoProvider> {
    use ring::cipher_suite::{TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256};
    let cipher_suites = vec![TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256];
    Arc::new(CryptoProvider {
        cipher_suites,
        kx_groups: groups.to_vec(),
        ..ring::default_provider()
    })
}

/// Settings for dialling, as `own`, the holder of `listener`.
pub fn dialler(own: &SecretKey, listener: PublicKey) -> Result<Arc<ClientConfig>, Error> {
    dialler_of(own, Pinned(Some(listener)))
}

/// Settings for dialling whoever listens. The caller must compare [`peer_key`] with the newest
/// config once it is welcomed, and until then send nothing but the greeting.
pub fn open_dialler(own: &SecretKey) -> Result<Arc<ClientConfig>, Error> {
    dialler_of(own, Pinned(None))
}

fn dialler_of(own: &SecretKey, listener: Pinned) -> Result<Arc<ClientConfig>, Error> {
    let mut config = ClientConfig::builder_with_provider(DIALLERS_PROVIDER.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(listener))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(raw(own)?)));
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config))
}

/// The name to give rustls when dialling. It is neither sent nor checked.
pub fn any_name() -> ServerName<'static> {
    ServerName::IpAddress(Ipv4Addr::UNSPECIFIED.into())
}

pub fn listener(own: &SecretKey) -> Result<Arc<ServerConfig>, Error> {
    let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(Arc::new(AnyKey))
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(raw(own)?)));
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config))
}

/// The key that the other end proved to hold. `None` until the handshake is over.
pub fn peer_key(connection: &CommonState) -> Option<PublicKey> {
    if connection.is_handshaking() {
        return None;
    }
    key_in(connection.peer_certificates()?.first()?)
}

fn key_in(der: &[u8]) -> Option<PublicKey> {
    der.strip_prefix(PUBLIC_PREFIX)?.try_into().ok().map(PublicKey)
}

fn raw(key: &SecretKey) -> Result<Arc<CertifiedKey>, Error> {
    let secret = PrivatePkcs8KeyDer::from([SECRET_PREFIX, key.0.as_bytes()].concat());
    let public = CertificateDer::from([PUBLIC_PREFIX, &key.public().0].concat());
    let signer = PROVIDER.key_provider.load_private_key(secret.into())?;
    Ok(Arc::new(CertifiedKey::new(vec![public], signer)))
}

/// The methods that both verifiers have in common.
macro_rules! verify_handshake_with_raw_ed25519 {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::General("TLS 1.2 is not offered".into()))
        }

        fn verify_tls13_signature(
            &self,
            transcript: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            rustls::crypto::verify_tls13_signature_with_raw_key(
                transcript,
                &SubjectPublicKeyInfoDer::from(key.as_ref()),
                signature,
                &PROVIDER.signature_verification_algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

/// `None` takes any key.
#[derive(Debug)]
struct Pinned(Option<PublicKey>);

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if key_in(key).is_some_and(|key| self.0.is_none_or(|pinned| pinned == key)) {
            return Ok(ServerCertVerified::assertion());
        }
        Err(Error::General(
            "the node there has another key than network.toml gives it; \
             it may belong to another network"
                .into(),
        ))
    }

    verify_handshake_with_raw_ed25519!();
}

#[derive(Debug)]
struct AnyKey;

impl ClientCertVerifier for AnyKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let key = key_in(key).ok_or(rustls::CertificateError::BadEncoding);
        Ok(key.map(|_| ClientCertVerified::assertion())?)
    }

    verify_handshake_with_raw_ed25519!();
}
