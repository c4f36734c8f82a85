//! A node's disk: a folder for each log, under the real [`arma_storage::Log`].
//!
//! Each operation takes a seeded time and has its effect at the end of it, so a crash can land
//! between any two.

mod file;
mod folder;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use arma_roles::node::LogId;
use arma_wire::Time;
use memchr::memmem::Finder;

use file::File;
pub(crate) use folder::Folder;

use crate::dice::Dice;

#[derive(Clone, Debug)]
pub(crate) struct Drive(Rc<RefCell<State>>);

#[derive(Debug)]
struct State {
    folders: BTreeMap<LogId, Entries>,
    dice: Dice,
    now: Time,
    /// When the operations end that began since the last [`Drive::take_endings`].
    endings: Vec<Time>,
    slowest_sync: Duration,
    is_full: bool,
    next_sync_fails: bool,
}

#[derive(Debug, Default)]
struct Entries {
    files: BTreeMap<String, File>,
    unsynced: Vec<Undo>,
}

/// What a power cut may do about an unsynced change of a name.
#[derive(Debug)]
enum Undo {
    Create(String),
    Remove(String, File),
    /// With the file that had the second name.
    Rename(String, String, Option<File>),
    Swap(String, String),
}

impl Entries {
    fn rename(&mut self, from: &str, to: &str) -> Option<File> {
        self.files.remove(from).and_then(|file| self.files.insert(to.to_owned(), file))
    }

    fn swap(&mut self, one: &str, other: &str) {
        let displaced = self.rename(one, other);
        self.files.extend(displaced.map(|file| (one.to_owned(), file)));
    }

    fn undo(&mut self, undo: Undo) {
        match undo {
            Undo::Create(name) => drop(self.files.remove(&name)),
            Undo::Remove(name, file) => drop(self.files.insert(name, file)),
            Undo::Rename(from, to, replaced) => {
                self.rename(&to, &from);
                self.files.extend(replaced.map(|file| (to, file)));
            }
            Undo::Swap(one, other) => self.swap(&one, &other),
        }
    }

    /// Whether a start would find a file of the log under this name after any power cut.
    fn is_listed(&self, name: &str) -> bool {
        let is_new = |undo: &Undo| matches!(undo, Undo::Create(new) | Undo::Rename(_, new, None) if new == name);
        name.contains('.') && !self.unsynced.iter().any(is_new)
    }
}

impl Drive {
    pub(crate) fn new(mut dice: Dice) -> Self {
        Self(Rc::new(RefCell::new(State {
            folders: BTreeMap::new(),
            slowest_sync: Duration::from_micros(dice.pick(&[200, 1000, 4000])),
            dice,
            now: Time::START,
            endings: Vec::new(),
            is_full: false,
            next_sync_fails: false,
        })))
    }

    pub(crate) fn folder(&self, log: LogId) -> Folder {
        Folder { drive: self.clone(), log }
    }

    /// Operations that end by `now` do so when they are next polled.
    pub(crate) fn set_time(&self, now: Time) {
        self.0.borrow_mut().now = now;
    }

    pub(crate) fn set_slowest_sync(&self, span: Duration) {
        self.0.borrow_mut().slowest_sync = span;
    }

    pub(crate) fn take_endings(&self) -> Vec<Time> {
        std::mem::take(&mut self.0.borrow_mut().endings)
    }

    /// Whether these bytes would be in some file after the worst power cut.
    pub(crate) fn durably_holds(&self, bytes: &[u8]) -> bool {
        let finder = Finder::new(bytes);
        self.0.borrow().folders.values().any(|entries| {
            let mut files = entries.files.iter().rev().filter(|(name, _)| entries.is_listed(name));
            files.any(|(_, file)| finder.find(&file.durable.bytes).is_some())
        })
    }

    pub(crate) fn size_bytes(&self, log: LogId) -> usize {
        self.0
            .borrow()
            .folders
            .get(&log)
            .map_or(0, |entries| entries.files.values().map(File::size).sum())
    }

    pub(crate) fn cut_power(&self) {
        let State { folders, dice, .. } = &mut *self.0.borrow_mut();
        for entries in folders.values_mut() {
            let unsynced = std::mem::take(&mut entries.unsynced).into_iter().rev();
            unsynced.filter(|_| dice.chance(0.5)).for_each(|undo| entries.undo(undo));
            entries.files.values_mut().for_each(|file| file.lose_cache(dice));
        }
    }

    pub(crate) fn wipe(&self) {
        self.0.borrow_mut().folders.clear();
    }

    /// Picks among the bytes that are not zero, which leaves out the padding.
    pub(crate) fn flip_bit(&self) {
        let State { folders, dice, .. } = &mut *self.0.borrow_mut();
        let files = folders.values_mut().flat_map(|entries| entries.files.values_mut());
        let mut bytes: Vec<_> =
            files.flat_map(|file| &mut file.durable.bytes).filter(|byte| **byte != 0).collect();
        if !bytes.is_empty() {
            let at = dice.below(bytes.len());
            *bytes[at] ^= 1 << dice.below(8);
        }
    }

    pub(crate) fn set_full(&self, is_full: bool) {
        self.0.borrow_mut().is_full = is_full;
    }

    pub(crate) fn set_sync_fails(&self, fails: bool) {
        self.0.borrow_mut().next_sync_fails = fails;
    }
}
