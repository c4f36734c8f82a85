//! TLS for Fabric clients, with X.509 certificates.

use std::sync::Arc;

use arma_wire::text;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use super::ClientTls;
use crate::channel::Channel;

/// `chain` and `key` are the contents of PEM files.
pub(super) fn acceptor(
    mode: ClientTls,
    chain: &[u8],
    key: &[u8],
    channel: &Channel,
) -> Result<TlsAcceptor, String> {
    let chain = certificates(chain)?;
    let key =
        text::decode(key).ok().and_then(|it| PrivateKeyDer::from_pem_slice(it.as_bytes()).ok());
    let key = key.ok_or("the TLS key is not an unencrypted key in PEM")?;

    let provider = Arc::new(provider());
    let verifier = if mode == ClientTls::Mutual {
        WebPkiClientVerifier::builder_with_provider(
            Arc::new(authorities(channel)),
            provider.clone(),
        )
        .build()
        .map_err(|_| "mutual TLS needs TLS roots, and the channel's organisations have none")?
    } else {
        WebPkiClientVerifier::no_client_auth()
    };
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| {
            builder.with_client_cert_verifier(verifier).with_single_cert(chain, key)
        })
        .map_err(|cause| format!("the TLS certificate and key do not go together: {cause}"))?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(TlsAcceptor::from(Arc::new(config)))
}

/// Judges a gateway's chain as a peer does that trusts the channel's authorities, but for its name.
pub(super) fn check_issuer(chain: &[u8], channel: &Channel) -> Result<(), String> {
    let (chain, roots) = (certificates(chain)?, authorities(channel));
    let (now, algorithms) = (UnixTime::now(), provider().signature_verification_algorithms.all);
    let verdict = ParsedCertificate::try_from(&chain[0]).and_then(|own| {
        verify_server_cert_signed_by_trust_anchor(&own, &roots, &chain[1..], now, algorithms)
    });
    verdict.map_err(|cause| cause.to_string())
}

/// At least one.
fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    let chain = text::decode(pem).ok().and_then(|pem| {
        CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>().ok()
    });
    chain.filter(|chain| !chain.is_empty()).ok_or("the TLS certificate is not PEM")
}

fn authorities(channel: &Channel) -> RootCertStore {
    let (mut roots, pems) = (RootCertStore::empty(), channel.tls_authorities.iter());
    roots.add_parsable_certificates(pems.flat_map(|pem| CertificateDer::from_pem_slice(pem)));
    roots
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange; docs/security.md says so")]
fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}
