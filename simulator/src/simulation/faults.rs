//! The faults that a test can script.

use std::time::Duration;

use arma_wire::{NodeId, PartyId};

use super::Simulation;
use crate::world::{Cut, Net, Sent, Target, Weather};

/// The messages that [`Simulation::watch`] or [`Simulation::hold`] picks.
#[derive(Clone, Copy, Debug)]
pub struct Catch(usize);

impl Simulation {
    /// Like `kill -9`: what was written stays in the disk's cache.
    pub fn crash(&mut self, target: impl Into<Target>) {
        self.world.crash(target.into());
    }

    /// Unsynced sectors and folder entries are lost or kept one by one, and no peer is told.
    pub fn cut_power(&mut self, target: impl Into<Target>) {
        self.world.cut_power(target.into());
    }

    /// Starts the target's nodes that are down.
    pub fn restart(&mut self, target: impl Into<Target>) {
        self.world.restart(target.into(), Duration::ZERO);
    }

    /// Its links stay open, and fill up.
    pub fn freeze(&mut self, target: impl Into<Target>) {
        self.world.freeze(target.into());
    }

    pub fn thaw(&mut self, target: impl Into<Target>) {
        self.world.thaw(target.into());
    }

    /// Stops the party and empties its disks. From then on it counts toward F.
    pub fn wipe(&mut self, party: PartyId) {
        self.world.wipe(party);
    }

    /// Starts the party on empty disks, as `arma rejoin` allows.
    pub fn rejoin(&mut self, party: PartyId) {
        self.world.rejoin(party);
    }

    /// Flips a bit in the middle of one of its logs. From then on its party counts toward F.
    pub fn flip_bit(&mut self, node: NodeId) {
        self.world.flip_bit(node);
    }

    /// Writes fail until [`Self::settle`]. A node that stops for it is started again and again.
    pub fn fill_disk(&mut self, target: impl Into<Target>) {
        self.world.set_disk_full(target.into(), true);
    }

    pub fn fail_next_sync(&mut self, target: impl Into<Target>) {
        self.world.fail_next_sync(target.into());
    }

    /// Each of the party's syncs takes up to this long.
    pub fn slow_disk(&mut self, party: PartyId, sync: Duration) {
        let processes = self.world.processes.iter().filter(|it| it.node.party == party);
        processes.for_each(|process| process.disk.set_slowest_sync(sync));
    }

    /// Messages between the party and any other take this much longer.
    pub fn move_away(&mut self, party: PartyId, delay: Duration) {
        self.world.links.distances.insert(party, delay);
    }

    pub fn weather(&mut self, weather: Weather) {
        self.world.links.weather = weather;
    }

    /// Breaks the party's links to and from all others. Clients still reach it.
    pub fn isolate(&mut self, party: PartyId) {
        for other in self.world.all_parties().into_iter().filter(|other| *other != party) {
            self.world
                .links
                .cuts
                .extend([((party, other), Cut::Loud), ((other, party), Cut::Loud)]);
        }
    }

    pub fn reconnect(&mut self) {
        self.world.links.cuts.clear();
    }

    /// Keeps a copy of each message between nodes that `picks` picks.
    pub fn watch(&mut self, picks: impl FnMut(&Sent) -> bool + 'static) -> Catch {
        self.cast(Net { picks: Some(Box::new(picks)), takes: false, caught: Vec::new() })
    }

    /// Takes each message between nodes that `picks` picks off the network.
    pub fn hold(&mut self, picks: impl FnMut(&Sent) -> bool + 'static) -> Catch {
        self.cast(Net { picks: Some(Box::new(picks)), takes: true, caught: Vec::new() })
    }

    pub fn caught(&self, catch: Catch) -> &[Sent] {
        &self.world.links.nets[catch.0].caught
    }

    /// Runs until there are `count` messages in the catch.
    #[track_caller]
    pub fn run_until_caught(&mut self, catch: Catch, count: usize) {
        self.run_until(|net| net.caught(catch).len() >= count);
    }

    /// Catches no more. What was held stays lost.
    pub fn lift(&mut self, catch: Catch) {
        self.world.links.nets[catch.0].picks = None;
    }

    /// Catches no more, and delivers all that was caught: late if held, again if watched.
    pub fn deliver(&mut self, catch: Catch) {
        self.lift(catch);
        self.caught(catch).to_vec().into_iter().for_each(|sent| self.world.redeliver(sent));
    }

    fn cast(&mut self, net: Net) -> Catch {
        self.world.links.nets.push(net);
        Catch(self.world.links.nets.len() - 1)
    }
}
