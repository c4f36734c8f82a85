//! Ed25519 keys and signatures, and their text forms.

use std::fmt;
use std::str::FromStr;

use ed25519_dalek::{SigningKey, VerifyingKey};
use rand::{CryptoRng, RngExt};
use rkyv::{Archive, Deserialize, Serialize};

/// Why some text is not a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    #[error("a key is 64 hex digits")]
    NotHex,
    #[error("these 64 hex digits are not a usable Ed25519 public key")]
    Unusable,
    #[error("a secret key file is one line: `{SECRET_LABEL}`, a space and 64 hex digits")]
    NotASecretFile,
}

/// Names the format, and its version, in a secret key file.
const SECRET_LABEL: &str = "arma-secret-key-1";

/// An Ed25519 public key. As text it is 64 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub struct Signature(pub [u8; 64]);

#[derive(Clone)]
pub struct SecretKey(pub(crate) SigningKey);

impl SecretKey {
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self::from_seed(rng.random())
    }

    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    pub fn to_file(&self) -> String {
        format!("{SECRET_LABEL} {}\n", hex::encode(self.0.as_bytes()))
    }

    pub fn from_file(bytes: &[u8]) -> Result<Self, KeyError> {
        let text = crate::text::decode(bytes).map_err(|_| KeyError::NotASecretFile)?;
        let digits = text.trim().strip_prefix(SECRET_LABEL).ok_or(KeyError::NotASecretFile)?;
        from_hex(digits).map(Self::from_seed).map_err(|_| KeyError::NotASecretFile)
    }
}

fn from_hex(digits: &str) -> Result<[u8; 32], KeyError> {
    let mut bytes = [0; 32];
    hex::decode_to_slice(digits.trim(), &mut bytes).map_err(|_| KeyError::NotHex)?;
    Ok(bytes)
}

impl FromStr for PublicKey {
    type Err = KeyError;

    fn from_str(digits: &str) -> Result<Self, KeyError> {
        let bytes = from_hex(digits)?;
        // Anyone can sign for a weak key.
        match VerifyingKey::from_bytes(&bytes) {
            Ok(key) if !key.is_weak() => Ok(Self(bytes)),
            _ => Err(KeyError::Unusable),
        }
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.8}")
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the secret key of {:?}", self.public())
    }
}

impl fmt::Debug for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0[..4]))
    }
}

impl serde::Serialize for PublicKey {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for PublicKey {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let digits: String = serde::Deserialize::deserialize(deserializer)?;
        digits.parse().map_err(serde::de::Error::custom)
    }
}
