//! A replica's folder. Each snapshot is one file with its bookmark, which appears whole or not at all.
//! `docs/formats.md` has the bytes.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use arma_wire::{BlockNumber, HeaderHash, NetworkId};
use bytes::Buf;

use crate::{Bookmark, Error};

const MAGIC: &[u8; 12] = b"ARMA-SNAPSHT";
const VERSION: u32 = 1;
const HEAD_BYTES: u64 = 104;
const HASH_BYTES: u64 = 32;
const KEPT: usize = 3;
const DRAFT: &str = "draft";

pub(super) struct Snapshots {
    folder: PathBuf,
    network: NetworkId,
    /// A bit for each shard that the replica reads.
    shards: u128,
    /// They are none of those that are kept.
    unsound: Vec<PathBuf>,
    _lock: File,
}

struct Hashing(File, blake3::Hasher);

impl Write for Hashing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|count| _ = self.1.update(&bytes[..*count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn failed(path: &Path, problem: impl Display) -> Error {
    Error::File { path: path.to_owned(), problem: problem.to_string() }
}

impl Snapshots {
    pub(super) fn open(folder: &Path, network: NetworkId, shards: u128) -> Result<Self, Error> {
        let folder = std::path::absolute(folder).map_err(|error| failed(folder, error))?;
        let lock = fs::create_dir_all(&folder).and_then(|()| File::create(folder.join("lock")));
        let lock = lock.map_err(|error| failed(&folder, error))?;
        lock.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => failed(&folder, "another replica is using it"),
            other => failed(&folder, other),
        })?;
        Ok(Self { folder, network, shards, unsound: Vec::new(), _lock: lock })
    }

    /// A sound snapshot of another network or of a later format is an error, as the folder is then a mistake.
    pub(super) fn load_newest<S>(
        &mut self,
        load: impl Fn(&mut dyn Read) -> io::Result<S>,
        passed_over: &mut Vec<Error>,
    ) -> Result<Option<(Bookmark, S)>, Error> {
        for path in self.newest_first().map_err(|error| failed(&self.folder, error))? {
            let loaded = match open_checked(&path) {
                Ok((head, body)) => {
                    let bookmark =
                        self.bookmark_in(&head).map_err(|problem| failed(&path, problem))?;
                    load(&mut BufReader::new(body)).map(|service| (bookmark, service))
                }
                Err(error) => Err(error),
            };
            match loaded {
                Ok(loaded) => return Ok(Some(loaded)),
                Err(error) => passed_over.push(failed(&path, error)),
            }
            self.unsound.push(path);
        }
        Ok(None)
    }

    pub(super) fn write(
        &self,
        bookmark: Bookmark,
        save: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<(), Error> {
        let (draft, path) = (
            self.folder.join(DRAFT),
            self.folder.join(format!("{:020}.snapshot", bookmark.block.0)),
        );
        let write = || {
            let mut to = BufWriter::with_capacity(
                1 << 20,
                Hashing(File::create(&draft)?, blake3::Hasher::new()),
            );
            let (version, block) = (VERSION.to_le_bytes(), bookmark.block.0.to_le_bytes());
            to.write_all(
                &[
                    &MAGIC[..],
                    &version,
                    &self.network.0,
                    &self.shards.to_le_bytes(),
                    &block,
                    &bookmark.hash.0,
                ]
                .concat(),
            )?;
            save(&mut to)?;
            let Hashing(mut file, hasher) = to.into_inner()?;
            file.write_all(hasher.finalize().as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            File::open(&self.folder)?.sync_all()?;
            self.prune(&path)
        };
        write().inspect_err(|_| drop(fs::remove_file(&draft))).map_err(|error| failed(&path, error))
    }

    fn prune(&self, newest: &Path) -> io::Result<()> {
        let older = self.newest_first()?.into_iter().filter(|path| path.as_path() < newest);
        let (unsound, sound): (Vec<_>, Vec<_>) =
            older.partition(|path| self.unsound.contains(path));
        unsound.iter().chain(sound.iter().skip(KEPT - 1)).try_for_each(fs::remove_file)
    }

    fn newest_first(&self) -> io::Result<Vec<PathBuf>> {
        let is_snapshot = |name: &str| {
            name.strip_suffix(".snapshot")
                .is_some_and(|it| it.len() == 20 && it.parse::<u64>().is_ok())
        };
        let mut paths = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            paths.extend(entry.file_name().to_str().is_some_and(is_snapshot).then(|| entry.path()));
        }
        paths.sort_unstable_by(|a, b| b.cmp(a));
        Ok(paths)
    }

    fn bookmark_in(&self, head: &[u8; HEAD_BYTES as usize]) -> Result<Bookmark, String> {
        let mut rest = head.strip_prefix(MAGIC).ok_or("it is no replica's snapshot")?;
        let version = rest.get_u32_le();
        if version != VERSION {
            return Err(format!(
                "it has format version {version}, and this release knows {VERSION}"
            ));
        }
        if NetworkId(std::array::from_fn(|_| rest.get_u8())) != self.network {
            return Err("it is a snapshot of another network".to_owned());
        }
        if rest.get_u128_le() != self.shards {
            return Err("it is a snapshot of a replica that reads other shards".to_owned());
        }
        let block = BlockNumber(rest.get_u64_le());
        Ok(Bookmark { block, hash: HeaderHash(std::array::from_fn(|_| rest.get_u8())) })
    }
}

/// Gives the head and the body, once the whole file has matched its hash.
fn open_checked(path: &Path) -> io::Result<([u8; HEAD_BYTES as usize], io::Take<File>)> {
    let (mut file, damaged) = (File::open(path)?, || io::Error::other("the snapshot is damaged"));
    let body_bytes =
        file.metadata()?.len().checked_sub(HEAD_BYTES + HASH_BYTES).ok_or_else(damaged)?;
    let found =
        blake3::Hasher::new().update_reader((&mut file).take(HEAD_BYTES + body_bytes))?.finalize();
    let (mut hash, mut head) = ([0; HASH_BYTES as usize], [0; HEAD_BYTES as usize]);
    file.read_exact(&mut hash)?;
    if found != hash {
        return Err(damaged());
    }
    file.seek(SeekFrom::Start(0))?;
    file.read_exact(&mut head)?;
    Ok((head, file.take(body_bytes)))
}
