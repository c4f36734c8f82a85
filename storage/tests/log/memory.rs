//! A disk in memory that can fail at any operation and lose what was not synced.

use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use arma_storage::{BLOCK_BYTES, Disk, ReadDisk};
use futures_lite::future::yield_now;
use rand::RngExt;
use rand::rngs::SmallRng;

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Debug, Default)]
pub(crate) struct MemoryDisk(Rc<RefCell<Contents>>);

#[derive(Clone, Debug, Default)]
pub(crate) struct Contents {
    pub(crate) files: BTreeMap<String, File>,
    unsynced: Vec<Undo>,
    /// Every change fails once this has counted down.
    pub(crate) changes_left: Option<usize>,
    pub(crate) reuses: usize,
    pub(crate) reads: usize,
    pub(crate) read_bytes: usize,
}

/// What a power cut may do about an unsynced change of a name.
#[derive(Clone, Debug)]
enum Undo {
    Restore(String, Option<File>),
    /// With the file that the renaming replaced.
    Rename(String, String, Option<File>),
    Swap(String, String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct File {
    pub(crate) bytes: Vec<u8>,
    /// What it held at its last sync, if it has changed since.
    synced: Option<Vec<u8>>,
    /// It has had the name of a spare, so its blocks may be written again.
    was_spare: bool,
}

impl MemoryDisk {
    pub(crate) fn contents(&self) -> RefMut<'_, Contents> {
        self.0.borrow_mut()
    }

    pub(crate) fn copy(&self) -> Self {
        Self(Rc::new(RefCell::new(self.contents().clone())))
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.contents().files.keys().cloned().collect()
    }

    pub(crate) fn edit<T>(&self, name: &str, edit: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        edit(&mut self.contents().files.get_mut(name).unwrap().bytes)
    }

    /// The newest file that holds `needle`, and the offset of it.
    pub(crate) fn find(&self, needle: &[u8]) -> (String, usize) {
        let place_in = |(name, file): (&String, &File)| {
            Some((name.clone(), file.bytes.windows(needle.len()).position(|w| w == needle)?))
        };
        self.contents().files.iter().rev().find_map(place_in).unwrap()
    }

    /// Flips a bit this far from the start of `needle`.
    pub(crate) fn flip_near(&self, needle: &[u8], distance: isize) {
        let (name, offset) = self.find(needle);
        self.edit(&name, |bytes| bytes[offset.strict_add_signed(distance)] ^= 1);
    }

    /// Each unsynced name, size and sector is kept or lost on its own. A new sector may be garbled.
    pub(crate) fn cut_power(&self, rng: &mut SmallRng) {
        let Contents { files, unsynced, .. } = &mut *self.contents();
        for undo in unsynced.drain(..).rev().filter(|_| rng.random()) {
            match undo {
                Undo::Restore(name, before) => {
                    files.remove(&name);
                    files.extend(before.map(|file| (name, file)));
                }
                Undo::Rename(from, to, replaced) => {
                    let moved = files.remove(&to);
                    files.extend(
                        moved
                            .map(|file| (from, file))
                            .into_iter()
                            .chain(replaced.map(|file| (to, file))),
                    );
                }
                Undo::Swap(one, other) => swap(files, &one, &other),
            }
        }
        let kept = [0.0, 0.5, 0.9, 1.0][rng.random_range(0..4)];
        for file in files.values_mut() {
            let Some(mut durable) = file.synced.take() else { continue };
            if rng.random() {
                durable.resize(file.bytes.len(), 0);
            }
            for (old, new) in durable.chunks_mut(SECTOR_BYTES).zip(file.bytes.chunks(SECTOR_BYTES))
            {
                if old.len() != new.len() || old == new {
                    continue;
                } else if rng.random_bool(kept) {
                    old.copy_from_slice(new);
                } else if rng.random_bool(0.2) {
                    rng.fill(old);
                }
            }
            file.bytes = durable;
        }
    }

    async fn start_change(&self) -> io::Result<RefMut<'_, Contents>> {
        yield_now().await;
        let mut contents = self.contents();
        if let Some(left) = &mut contents.changes_left {
            *left = left.checked_sub(1).ok_or(io::ErrorKind::StorageFull)?;
        }
        Ok(contents)
    }

    async fn change(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        let mut contents = self.start_change().await?;
        let file = contents.file(name)?;
        file.synced.get_or_insert_with(|| file.bytes.clone());
        change(&mut file.bytes);
        Ok(())
    }
}

fn swap(files: &mut BTreeMap<String, File>, one: &str, other: &str) {
    let moved = [(other, files.remove(one)), (one, files.remove(other))];
    files.extend(moved.into_iter().filter_map(|(name, file)| Some((name.to_owned(), file?))));
}

impl Contents {
    fn file(&mut self, name: &str) -> io::Result<&mut File> {
        self.files.get_mut(name).ok_or(io::ErrorKind::NotFound.into())
    }
}

impl ReadDisk for MemoryDisk {
    fn path_of(&self, name: &str) -> String {
        name.to_owned()
    }

    async fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.names().into_iter().rev().collect())
    }

    async fn size(&self, name: &str) -> io::Result<u64> {
        Ok(self.contents().file(name)?.bytes.len() as u64)
    }

    async fn read_at(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        assert_eq!((offset as usize % BLOCK_BYTES, into.len() % BLOCK_BYTES), (0, 0));
        yield_now().await;
        let mut contents = self.contents();
        contents.reads += 1;
        contents.read_bytes += into.len();
        let mut rest = contents.file(name)?.bytes.get(offset as usize..).unwrap_or_default();
        io::Read::read(&mut rest, into)
    }
}

impl Disk for MemoryDisk {
    type Buffer = Vec<u8>;

    fn buffer(&self, len: usize) -> Vec<u8> {
        vec![0xee; len]
    }

    async fn create(&self, name: &str) -> io::Result<()> {
        let mut contents = self.start_change().await?;
        assert!(contents.files.insert(name.to_owned(), File::default()).is_none());
        contents.unsynced.push(Undo::Restore(name.to_owned(), None));
        Ok(())
    }

    async fn preallocate(&self, name: &str, size: u64) -> io::Result<()> {
        self.change(name, |bytes| {
            assert!(size as usize >= bytes.len());
            bytes.extend_from_slice(&vec![0; size as usize - bytes.len()]);
        })
        .await
    }

    async fn write_at(&self, name: &str, offset: u64, buffer: Vec<u8>) -> io::Result<()> {
        assert_eq!((offset as usize % BLOCK_BYTES, buffer.len() % BLOCK_BYTES), (0, 0));
        let was_spare = self.contents().file(name)?.was_spare;
        self.change(name, |bytes| {
            let target = &mut bytes[offset as usize..][..buffer.len()];
            assert!(
                was_spare || *target == vec![0; buffer.len()],
                "a block of {name} is written twice"
            );
            target.copy_from_slice(&buffer);
        })
        .await
    }

    async fn truncate(&self, name: &str, size: u64) -> io::Result<()> {
        self.change(name, |bytes| bytes.truncate(size as usize)).await
    }

    async fn sync(&self, name: &str) -> io::Result<()> {
        self.start_change().await?.file(name)?.synced = None;
        Ok(())
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        self.contents().file(name)?;
        let mut contents = self.start_change().await?;
        let before = contents.files.remove(name).ok_or(io::ErrorKind::NotFound)?;
        contents.unsynced.push(Undo::Restore(name.to_owned(), Some(before)));
        Ok(())
    }

    async fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut contents = self.start_change().await?;
        let mut file = contents.files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        file.was_spare |= to.starts_with("spare");
        contents.reuses += usize::from(to.starts_with("spare"));
        let replaced = contents.files.insert(to.to_owned(), file);
        contents.unsynced.push(Undo::Rename(from.to_owned(), to.to_owned(), replaced));
        Ok(())
    }

    async fn swap(&self, one: &str, other: &str) -> io::Result<()> {
        let mut contents = self.start_change().await?;
        swap(&mut contents.files, one, other);
        contents.unsynced.push(Undo::Swap(one.to_owned(), other.to_owned()));
        Ok(())
    }

    async fn sync_folder(&self) -> io::Result<()> {
        self.start_change().await?.unsynced.clear();
        Ok(())
    }
}
