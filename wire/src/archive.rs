//! Turns values into rkyv archives and, through rkyv's checked access, back.

use rkyv::api::high::{HighDeserializer, HighSerializer, HighValidator};
use rkyv::bytecheck::CheckBytes;
use rkyv::rancor::{Failure, Panic};
use rkyv::ser::allocator::ArenaHandle;
use rkyv::{Archive, Deserialize, Serialize};

use crate::Digest;

/// Bytes that are not an archive of the expected type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the bytes are not a well-formed {0}")]
pub struct Malformed(pub &'static str);

/// A value that is sent or stored as an rkyv archive.
pub trait Archivable: Sized {
    /// The archive. Equal values give equal bytes.
    fn to_archive(&self) -> Vec<u8>;

    fn from_archive(bytes: &[u8]) -> Result<Self, Malformed>;

    /// BLAKE3 over `kind`, a zero byte and the archive.
    fn digest_as(&self, kind: &str) -> Digest {
        let mut hasher = blake3::Hasher::new();
        hasher.update(kind.as_bytes()).update(&[0]).update(&self.to_archive());
        Digest(hasher.finalize().into())
    }
}

impl<T> Archivable for T
where
    T: Archive + for<'a> Serialize<HighSerializer<Vec<u8>, ArenaHandle<'a>, Panic>>,
    T::Archived:
        for<'a> CheckBytes<HighValidator<'a, Failure>> + Deserialize<T, HighDeserializer<Failure>>,
{
    fn to_archive(&self) -> Vec<u8> {
        let Ok(bytes) = rkyv::api::high::to_bytes_in::<_, Panic>(self, Vec::with_capacity(256));
        bytes
    }

    fn from_archive(bytes: &[u8]) -> Result<Self, Malformed> {
        rkyv::from_bytes::<T, Failure>(bytes).map_err(|_| {
            let path = std::any::type_name::<T>();
            Malformed(path.rsplit("::").next().unwrap_or(path))
        })
    }
}
