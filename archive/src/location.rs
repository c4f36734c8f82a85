//! Where an archive is. Errors never repeat the URL, as a mistaken one may hold a secret.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use url::Url;

use crate::ArchiveError;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Folder(PathBuf),
    S3 { bucket: String, prefix: object_store::path::Path },
}

impl FromStr for Location {
    type Err = ArchiveError;

    fn from_str(text: &str) -> Result<Self, ArchiveError> {
        let bad = ArchiveError::BadUrl;
        let url = Url::parse(text).map_err(|_| bad("is malformed"))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(bad("must hold no credentials, which belong in the environment"));
        }
        if url.query().is_some() || url.fragment().is_some() {
            return Err(bad("has a ? or a #, which in a name are %3F and %23"));
        }
        match (url.scheme(), url.host_str()) {
            ("file", None) if text.trim().to_ascii_lowercase().starts_with("file:/") => {
                let folder = url.to_file_path().map_err(|()| bad("names no folder"))?;
                Ok(Self::Folder(folder.components().collect()))
            }
            ("file", _) => Err(bad("must name its folder from the root")),
            ("s3", Some(_)) if url.port().is_some() => {
                Err(bad("has a port; the server's address belongs in AWS_ENDPOINT_URL"))
            }
            ("s3", Some(bucket)) => {
                let prefix = object_store::path::Path::from_url_path(url.path());
                let prefix =
                    prefix.map_err(|_| bad("has an empty or forbidden part in its path"))?;
                Ok(Self::S3 { bucket: bucket.to_owned(), prefix })
            }
            ("s3", None) => Err(bad("names no bucket")),
            _ => Err(bad("is of no kind that Arma knows")),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => write!(f, "file://{}", folder.to_string_lossy().escape_debug()),
            Self::S3 { bucket, prefix } => write!(f, "s3://{bucket}/{prefix}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_folders_or_buckets_and_never_repeated_in_errors() {
        let shown = |url: &str| url.parse::<Location>().map(|it| it.to_string());
        assert_eq!(shown("file:///cold%20store/a/").unwrap(), "file:///cold store/a");
        assert_eq!(shown("s3://bucket/a/b/").unwrap(), "s3://bucket/a/b");
        for url in [
            "s3://id:secret@bucket",
            "s3://b/?secret",
            "secret",
            "file://secret/a",
            "file:secret",
            "s3://secret:9000/b",
        ] {
            assert!(!shown(url).unwrap_err().to_string().contains("secret"), "{url}");
        }
    }
}
