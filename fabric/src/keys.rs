//! Signatures as Fabric makes and judges them: ECDSA over SHA-256 with a low S, or Ed25519.

use ring::rand::SystemRandom;
use ring::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;

use crate::{Error, der};

/// The orders of the curves' groups, from SEC 2.
const P256_ORDER: [u8; 32] = *b"\xff\xff\xff\xff\x00\x00\x00\x00\xff\xff\xff\xff\xff\xff\xff\xff\
                                \xbc\xe6\xfa\xad\xa7\x17\x9e\x84\xf3\xb9\xca\xc2\xfc\x63\x25\x51";
const P384_ORDER: [u8; 48] = *b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\
                                \xff\xff\xff\xff\xff\xff\xff\xff\xc7\x63\x4d\x81\xf4\x37\x2d\xdf\
                                \x58\x1a\x0d\xb2\x48\xb0\xa7\x7a\xec\xec\x19\x6a\xcc\xc5\x29\x73";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Algorithm {
    P256,
    P384,
    Ed25519,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct VerifyingKey {
    pub(crate) algorithm: Algorithm,
    pub(crate) bytes: Vec<u8>,
}

/// A consenter's signature as gateways store and swap it: Ed25519's own form, or R and then S.
pub(crate) type RawSignature = [u8; 64];

impl VerifyingKey {
    /// Anyone can turn a low S into a high one, and so one transaction into two. Only low counts.
    pub(crate) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let (scheme, is_canonical): (&dyn signature::VerificationAlgorithm, _) =
            match self.algorithm {
                Algorithm::P256 => {
                    (&signature::ECDSA_P256_SHA256_ASN1, has_low_s(signature, &P256_ORDER))
                }
                Algorithm::P384 => {
                    (&signature::ECDSA_P384_SHA256_ASN1, has_low_s(signature, &P384_ORDER))
                }
                Algorithm::Ed25519 => (&signature::ED25519, true),
            };
        is_canonical
            && UnparsedPublicKey::new(scheme, &self.bytes).verify(message, signature).is_ok()
    }

    /// The form that goes into a block.
    pub(crate) fn encode(&self, raw: &RawSignature) -> Vec<u8> {
        match self.algorithm {
            Algorithm::Ed25519 => raw.to_vec(),
            _ => der::sequence(&[der::integer(&raw[..32]), der::integer(&raw[32..])]),
        }
    }
}

/// Finds S by its position alone. Verification refuses what is not strict DER.
fn has_low_s<const N: usize>(signature: &[u8], order: &[u8; N]) -> bool {
    let digits = signature.get(3).and_then(|r_bytes| signature.get(6 + usize::from(*r_bytes)..));
    let Some(digits) = digits.filter(|digits| digits.len() <= N) else { return false };
    let mut s = [0; N];
    s[N - digits.len()..].copy_from_slice(digits);
    s < *order && s < subtract(order, &s)
}

fn subtract<const N: usize>(from: &[u8; N], amount: &[u8; N]) -> [u8; N] {
    let (mut difference, mut borrow) = ([0; N], false);
    for at in (0..N).rev() {
        (difference[at], borrow) = from[at].borrowing_sub(amount[at], borrow);
    }
    difference
}

#[derive(Debug)]
pub(crate) enum SigningKey {
    P256(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl SigningKey {
    pub(crate) const FORMS: &str = "an ECDSA P-256 or Ed25519 key in unencrypted PKCS#8 PEM";

    pub(crate) fn from_pem(pem: &[u8]) -> Option<Self> {
        let text = arma_wire::text::decode(pem).ok()?;
        let der = PrivatePkcs8KeyDer::from_pem_slice(text.as_bytes()).ok()?;
        let (der, scheme) = (der.secret_pkcs8_der(), &signature::ECDSA_P256_SHA256_FIXED_SIGNING);
        EcdsaKeyPair::from_pkcs8(scheme, der, &SystemRandom::new())
            .map(Self::P256)
            .or_else(|_| Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).map(Self::Ed25519))
            .ok()
    }

    pub(crate) fn public(&self) -> VerifyingKey {
        let (algorithm, bytes) = match self {
            Self::P256(pair) => (Algorithm::P256, pair.public_key().as_ref()),
            Self::Ed25519(pair) => (Algorithm::Ed25519, pair.public_key().as_ref()),
        };
        VerifyingKey { algorithm, bytes: bytes.to_vec() }
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Result<RawSignature, Error> {
        let mut raw = [0; 64];
        match self {
            Self::Ed25519(pair) => raw.copy_from_slice(pair.sign(message).as_ref()),
            Self::P256(pair) => {
                let signature = pair
                    .sign(&SystemRandom::new(), message)
                    .map_err(|_| Error::new("the operating system gives no random numbers"))?;
                raw.copy_from_slice(signature.as_ref());
                let s = &mut raw.as_chunks_mut::<32>().0[1];
                *s = subtract(&P256_ORDER, s).min(*s);
            }
        }
        Ok(raw)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signatures_have_a_low_s_and_their_high_twins_are_refused() {
        let (scheme, random) = (&signature::ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
        let der = EcdsaKeyPair::generate_pkcs8(scheme, &random).unwrap();
        let key = EcdsaKeyPair::from_pkcs8(scheme, der.as_ref(), &random).unwrap();
        let key = SigningKey::P256(key);
        let public = key.public();
        let lenient = UnparsedPublicKey::new(&signature::ECDSA_P256_SHA256_ASN1, &public.bytes);
        for _ in 0..300 {
            let mut raw = key.sign(b"header").unwrap();
            assert!(public.verifies(b"header", &public.encode(&raw)));
            assert!(!public.verifies(b"another", &public.encode(&raw)));
            let s = &mut raw.as_chunks_mut::<32>().0[1];
            *s = subtract(&P256_ORDER, s);
            assert!(lenient.verify(b"header", &public.encode(&raw)).is_ok());
            assert!(!public.verifies(b"header", &public.encode(&raw)));
        }
    }

    /// ring cannot sign this way, so Node.js made these.
    #[test]
    fn a_p384_key_signs_over_sha_256_with_a_low_s() {
        let [bytes, low, high] = [
            "04eb5217ef1af612fe989db8341f111e4db3eb6066cd20587534ca86fe9e5586de341a60c4a85118\
             88ddb2ec10138c6b7279ba84048467537b6c7d7fe9076f8f00120ba571ee504ae2ce96415c37b879\
             b6ca3f37b4ae5914320cd3642301e7ecd2",
            "30640230263e41d8d6b3d0d24b8cef7ea99ba5b727325e84e051ed42a53835a5570249d6dc921c06\
             daaf869dcf7aa03ff530620a023003f95aea5d6357a9f0a1abe3b31528dec5037dcb9839d00fe40a\
             f63a223ba3f4a6ca914507abe3714ea7ca8126df1909",
            "3066023100f2455a7905574b17b1b9ee46f5d1b7b83ed78ff1a6adb9885e227f43e11703419004e6\
             8f7bc0da7145f3b3da505c254d023100844462d3a7e2981f5d599647a8f59fc789ff2d1b572fc7e5\
             5b6997b5dbd8cd48b7c4e2c9d098ede2eb4ff7986efe72dc",
        ]
        .map(|digits| hex::decode(digits).unwrap());
        let key = VerifyingKey { algorithm: Algorithm::P384, bytes };
        assert!(key.verifies(b"payload", &low) && !key.verifies(b"payload", &high));
    }
}
