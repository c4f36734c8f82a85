//! An object store behind calls that block. Its requests run on a thread of its own, so callers may be in any runtime.

use std::error::Error;
use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use futures_lite::StreamExt;
use object_store::aws::AmazonS3;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{GetOptions, GetResultPayload, ObjectStore, PutMode, PutPayload};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

use crate::{ArchiveError, Location, Result, s3};

/// For a folder that hangs. S3's requests have shorter limits of their own.
const LONGEST_CALL: Duration = Duration::from_secs(300);
const CREDENTIALS: [&str; 3] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
const LONGEST_CAUSE: usize = 600;

#[derive(Debug)]
pub struct Store {
    pub(crate) location: Location,
    objects: Arc<dyn ObjectStore>,
    /// With the prefix, for listings page by page.
    s3: Option<(AmazonS3, Path)>,
    runtime: Handle,
    /// The thread ends when this is dropped.
    _running: oneshot::Sender<()>,
}

/// Some bytes of an object.
pub(crate) struct Part {
    pub(crate) bytes: Bytes,
    pub(crate) object_bytes: u64,
}

impl Store {
    /// It sends no request yet. A folder must exist.
    pub fn open(location: &Location) -> Result<Arc<Self>> {
        let (objects, s3): (Arc<dyn ObjectStore>, _) = match location {
            Location::Folder(folder) if matches!(folder.try_exists(), Ok(false)) => {
                return Err(ArchiveError::Store(format!("there is no folder {folder:?}")));
            }
            Location::Folder(folder) => {
                let files = LocalFileSystem::new_with_prefix(folder).map_err(failure)?;
                (Arc::new(files.with_fsync(true)), None)
            }
            Location::S3 { bucket, prefix } => {
                let s3 = s3::builder(bucket)?.build().map_err(failure)?;
                (Arc::new(PrefixStore::new(s3.clone(), prefix.clone())), Some((s3, prefix.clone())))
            }
        };
        let runtime = Builder::new_current_thread().enable_all().build().map_err(failure)?;
        let (handle, (_running, dropped)) = (runtime.handle().clone(), oneshot::channel());
        let serve = move || {
            drop(runtime.block_on(dropped));
            runtime.shutdown_background();
        };
        std::thread::Builder::new().name("arma-store".into()).spawn(serve).map_err(failure)?;
        Ok(Arc::new(Self { location: location.clone(), objects, s3, runtime: handle, _running }))
    }

    /// Gives less at the object's end, and `None` if there is no such object.
    pub(crate) fn get(&self, name: &str, range: Range<u64>) -> Result<Option<Part>> {
        let (objects, path) = (self.objects.clone(), Path::from(name));
        self.call(async move {
            let most_bytes = (range.end - range.start) as usize;
            let found =
                match objects.get_opts(&path, GetOptions::new().with_range(Some(range))).await {
                    Err(object_store::Error::NotFound { .. }) => return Ok(None),
                    found => found?,
                };
            let object_bytes = found.meta.size;
            if let GetResultPayload::File(..) = found.payload {
                return Ok(Some(Part { bytes: found.bytes().await?, object_bytes }));
            }
            // A server may send more than it was asked for.
            let (mut stream, mut bytes) = (found.into_stream(), Vec::with_capacity(most_bytes));
            while bytes.len() < most_bytes
                && let Some(chunk) = stream.try_next().await?
            {
                bytes.extend_from_slice(&chunk[..chunk.len().min(most_bytes - bytes.len())]);
            }
            Ok(Some(Part { bytes: bytes.into(), object_bytes }))
        })
    }

    /// Durable when it returns. It says `false`, and changes nothing, if the name is taken.
    pub(crate) fn create(&self, name: &str, parts: Vec<Bytes>) -> Result<bool> {
        let (objects, path) = (self.objects.clone(), Path::from(name));
        let is_new = self.call(async move {
            match objects
                .put_opts(&path, PutPayload::from_iter(parts), PutMode::Create.into())
                .await
            {
                Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
                put => put.map(|_| true),
            }
        })?;
        // History would otherwise flow through all of the host's memory, and cold pages cost more than the copy.
        #[cfg(target_os = "linux")]
        if let Location::Folder(folder) = &self.location
            && let Ok(file) = std::fs::File::open(folder.join(name))
        {
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).ok();
        }
        Ok(is_new)
    }

    /// The last parts of the names right below `folder`, sorted.
    pub(crate) fn list(&self, folder: &str) -> Result<Vec<String>> {
        let (objects, s3, path) = (self.objects.clone(), self.s3.clone(), Path::from(folder));
        self.call(async move {
            let pages = match s3 {
                Some((s3, prefix)) => {
                    s3::list(&s3, &prefix.parts().chain(path.parts()).collect()).await?
                }
                None => vec![objects.list_with_delimiter(Some(&path)).await?],
            };
            let paths = pages.iter().flat_map(|page| {
                page.objects.iter().map(|it| &it.location).chain(&page.common_prefixes)
            });
            let mut names = Vec::from_iter(paths.filter_map(Path::filename).map(str::to_owned));
            names.sort_unstable();
            Ok(names)
        })
    }

    fn call<T: Send + 'static>(
        &self,
        request: impl Future<Output = object_store::Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = mpsc::channel();
        let task = self.runtime.spawn(async move { drop(sender.send(request.await)) });
        let answer = receiver.recv_timeout(LONGEST_CALL).inspect_err(|_| task.abort());
        answer.map_err(failure)?.map_err(failure)
    }
}

fn failure(error: impl Error) -> ArchiveError {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |it| (*it).source()).map(|it| it.to_string())
    {
        if !text.contains(&cause) {
            text += &format!(": {cause}");
        }
    }
    if text.contains("builder error") {
        text += "; an endpoint without TLS needs AWS_ALLOW_HTTP=true";
    }
    let secrets = CREDENTIALS.iter().filter_map(|name| std::env::var(name).ok());
    ArchiveError::Store(fit_to_show(&text, secrets))
}

/// S3's errors quote the request with its key and token, so only their code is kept.
fn fit_to_show(text: &str, secrets: impl Iterator<Item = String>) -> String {
    let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split('<').next());
    let mut shown =
        text.split('<').next().unwrap_or_default().to_owned() + code.unwrap_or_default();
    for secret in secrets.filter(|secret| !secret.is_empty()) {
        shown = shown.replace(&secret, "***");
    }
    shown.chars().map(|it| if it.is_control() { ' ' } else { it }).take(LONGEST_CAUSE).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_servers_error_is_cut_to_its_code_without_secrets() {
        let text = "403 for\nKEY: <?xml?><Error><Code>Denied</Code><Token>from-a-role</Token>";
        assert_eq!(fit_to_show(text, ["KEY".to_owned()].into_iter()), "403 for ***: Denied");
    }
}
