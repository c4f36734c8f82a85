//! Watches the room on the disks of a process's nodes, from its main thread.
//!
//! A write that finds the disk full stops the process, which then gives up its nodes' reserves. The
//! next start finds them gone. Its nodes only prune, until there is room enough to take them again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use arma_party::folder::PartyFolder;
use arma_tuning::DiskRoom;
use arma_wire::Role;
use arma_wire::health::Space;
use arma_wire::units::Size;
use crossbeam::atomic::AtomicCell;

pub(super) const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// The least time that nodes get to prune, before they may fill the disk again by catching up.
const PRUNING: Duration = Duration::from_secs(2);
/// A disk that was full needs a tenth of its size free, or this much if that is less.
const AMPLE_BYTES: u64 = 1 << 30;
const AMPLE_INODES: u64 = 64;

pub(super) struct Disks {
    spaces: BTreeMap<Role, AtomicCell<Space>>,
    is_full: AtomicCell<bool>,
    started: Instant,
}

impl Disks {
    /// Takes the reserves, unless a disk is full. The caller has locked the roles' data.
    pub(super) fn open(folder: &PartyFolder, roles: &[Role]) -> Self {
        let spaces = roles.iter().map(|role| (*role, AtomicCell::default())).collect();
        let disks = Self { spaces, is_full: false.into(), started: Instant::now() };
        let is_spent = |role: &Role| {
            room_of(folder, *role)
                .is_some_and(|room| room.free_bytes == 0 || room.free_inodes == Some(0))
        };
        if roles.iter().any(|role| folder.is_reserve_released(*role))
            || !disks.take_reserves(folder)
            || roles.iter().any(is_spent)
        {
            disks.release_reserves(folder);
            disks.is_full.store(true);
            tracing::warn!(
                "a disk has run full, so this process only prunes and serves reads until there is room; \
                 free some space, or set a lower engine.ledger_size and restart it"
            );
        }
        disks.look(folder);
        disks
    }

    pub(super) fn of(&self, role: Role) -> &AtomicCell<Space> {
        &self.spaces[&role]
    }

    pub(super) fn is_full(&self) -> bool {
        self.is_full.load()
    }

    pub(super) fn release_reserves(&self, folder: &PartyFolder) {
        self.spaces.keys().for_each(|role| folder.release_reserve(*role));
    }

    /// False if they do not fit. Any other fault is for the logs to report.
    fn take_reserves(&self, folder: &PartyFolder) -> bool {
        use std::io::ErrorKind::{QuotaExceeded, StorageFull};
        let mut errors = self.spaces.keys().filter_map(|role| folder.take_reserve(*role).err());
        !errors.any(|error| matches!(error.kind(), StorageFull | QuotaExceeded))
    }

    pub(super) fn look(&self, folder: &PartyFolder) {
        let rooms = Vec::from_iter(
            self.spaces.keys().filter_map(|role| Some((*role, room_of(folder, *role)?))),
        );
        let reserved: u64 = self.spaces.keys().map(|role| folder.reserve_bytes(*role)).sum();
        let is_ample = |(_, room): &(Role, DiskRoom)| {
            room.free_bytes >= reserved + AMPLE_BYTES.min(room.size_bytes / 10)
                && room.free_inodes.is_none_or(|free| free >= AMPLE_INODES)
        };
        if self.is_full() && self.started.elapsed() >= PRUNING && rooms.iter().all(is_ample) {
            match self.take_reserves(folder) {
                true => {
                    tracing::warn!("the disk has room again");
                    self.is_full.store(false);
                }
                false => self.release_reserves(folder),
            }
        }
        for (role, room) in rooms {
            let space = match (self.is_full(), room.is_low()) {
                (true, _) => Space::Full,
                (false, true) => Space::Low,
                (false, false) => Space::Enough,
            };
            if self.of(role).swap(space) != space && space == Space::Low {
                let inodes =
                    room.free_inodes.map_or(String::new(), |free| format!(" and {free} inodes"));
                tracing::warn!(
                    "the disk of {role} is low: {}{inodes} are free",
                    Size(room.free_bytes >> 20 << 20)
                );
            }
        }
    }
}

/// `None` for a router, which stores nothing.
fn room_of(folder: &PartyFolder, role: Role) -> Option<DiskRoom> {
    (folder.reserve_bytes(role) > 0).then(|| DiskRoom::of(&folder.node_dir(role)).ok())?
}
