//! Reads the text files that people edit, however their editor saved them.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use serde::de::DeserializeOwned;

use crate::archive::Archivable;

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("the file is UTF-16; save it as UTF-8")]
    Utf16,
    #[error("line {0} is not UTF-8; save the file as UTF-8")]
    NotUtf8(usize),
    #[error("{0}")]
    Toml(#[from] toml::de::Error),
}

pub const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// Whether a file that starts with these bytes carries a UTF-16 byte-order mark.
pub fn is_marked_utf16(start: &[u8]) -> bool {
    start.starts_with(b"\xff\xfe") || start.starts_with(b"\xfe\xff")
}

/// The file's text, without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<&str, TextError> {
    if is_marked_utf16(bytes) || bytes.iter().take(2).any(|byte| *byte == 0) {
        return Err(TextError::Utf16);
    }
    let bytes = bytes.strip_prefix(UTF8_BOM).unwrap_or(bytes);
    std::str::from_utf8(bytes).map_err(|error| {
        let before = &bytes[..error.valid_up_to()];
        TextError::NotUtf8(1 + before.iter().filter(|byte| **byte == b'\n').count())
    })
}

pub fn from_toml<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, TextError> {
    Ok(toml::from_str(decode(bytes)?)?)
}

/// `None` unless the file has exactly one line that is not blank.
pub(crate) fn only_line(file: &[u8]) -> Option<&str> {
    let mut lines = decode(file).ok()?.lines().filter(|line| !line.trim().is_empty());
    lines.next().filter(|_| lines.next().is_none())
}

pub(crate) fn to_base64(value: &impl Archivable) -> String {
    BASE64_STANDARD.encode(value.to_archive())
}

/// Takes only what [`to_base64`] gives, so each value has one spelling.
pub(crate) fn from_base64<T: Archivable>(digits: &str) -> Option<T> {
    let archive = BASE64_STANDARD.decode(digits).ok()?;
    T::from_archive(&archive).ok().filter(|value| value.to_archive() == archive)
}
