//! `arma up`

mod child;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use arma_party::folder::{PartyFolder, party_dirs};
use arma_wire::{PartyId, Role};
use signal_hook::iterator::Signals;

use crate::exit::printable;
use child::PartyProcess;

const EXAMPLE: &str = "\
Each party is an `arma run` process. If one dies the others go on, and `arma run` brings it back.
A party that `arma reconfigure` adds is started, and one that it removes stops by itself.

Example:
  arma init net
  arma up net";

/// How long the parties get to stop by themselves.
const GRACE: Duration = Duration::from_secs(20);
/// How often the folder is searched for new parties. One starts at the second sighting, which gives
/// way to an `arma run` that follows straight on `arma reconfigure`.
const SEARCH_GAP: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// A folder that `arma init` wrote
    dir: PathBuf,
}

enum Event {
    Logged(PartyId, String),
    /// Comes after the party's last line.
    Ended(PartyId),
    Interrupted,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    crate::logging::never_wait()?;
    let folders = party_folders(&args.dir)?;
    let (sender, events) = sync_channel(1024);
    forward_signals(sender.clone())?;
    let sightings = folders.iter().map(|folder| (folder.dir().to_owned(), u8::MAX)).collect();
    let mut parties =
        Parties { dir: args.dir, sightings, running: BTreeMap::new(), sender, events };
    // One that was removed may still hold batches that the others need, and stops once it has
    // handed them over. Nothing waits for it, nor for a folder whose keys were replaced.
    let is_current = |folder: &&PartyFolder| {
        let is_removed = folders.iter().any(|it| it.network().left_at(folder.party()).is_some());
        let is_replaced =
            folder.network().step().is_some() && folder.signer(Role::Consenter).is_err();
        !is_removed && !is_replaced
    };
    folders.iter().try_for_each(|folder| parties.start(folder))?;
    let watched =
        parties.watch(folders.iter().filter(is_current).map(PartyFolder::party).collect());
    let stopped = parties.stop();
    watched.and(stopped)
}

struct Parties {
    dir: PathBuf,
    /// How many searches have found each party's folder.
    sightings: BTreeMap<PathBuf, u8>,
    running: BTreeMap<PartyId, PartyProcess>,
    sender: SyncSender<Event>,
    events: Receiver<Event>,
}

impl Parties {
    fn start(&mut self, folder: &PartyFolder) -> anyhow::Result<()> {
        let party = folder.party();
        ensure!(!self.running.contains_key(&party), "party {party} is running already");
        let process = PartyProcess::start(folder, self.sender.clone())?;
        say(party, format_args!("started as process {}", process.id()));
        self.running.insert(party, process);
        Ok(())
    }

    fn start_newcomers(&mut self) {
        for dir in party_dirs(&self.dir).unwrap_or_default() {
            let sightings = self.sightings.entry(dir.clone()).or_default();
            *sightings = sightings.saturating_add(1);
            if *sightings == 2 {
                let folder = PartyFolder::load(&dir).map_err(anyhow::Error::from);
                if let Err(error) = folder.and_then(|folder| self.start(&folder)) {
                    announce(format_args!("{} is not started: {error:#}", dir.display()));
                }
            }
        }
    }

    /// Passes on the parties' logs until it is time to stop them. It fails if one of `starting`
    /// ends before all of those are ready.
    fn watch(&mut self, mut starting: BTreeSet<PartyId>) -> anyhow::Result<()> {
        let needed = starting.clone();
        let (mut errors, mut have_ended) = (BTreeMap::new(), false);
        let ready = |have_ended| match have_ended {
            true => "the other parties are ready",
            false => "all parties are ready",
        };
        let mut searched_at = Instant::now();
        loop {
            if searched_at.elapsed() >= SEARCH_GAP {
                self.start_newcomers();
                searched_at = Instant::now();
            }
            let left = SEARCH_GAP.saturating_sub(searched_at.elapsed());
            let Ok(event) = self.events.recv_timeout(left) else { continue };
            match event {
                Event::Interrupted => return Ok(()),
                Event::Logged(party, line) => {
                    say(party, &line);
                    if let Some(error) = line.strip_prefix("error: ") {
                        errors.insert(party, error.to_owned());
                    }
                    if line.ends_with(" ready") && starting.remove(&party) && starting.is_empty() {
                        announce(ready(have_ended));
                    }
                }
                Event::Ended(party) => {
                    let Some(process) = self.running.remove(&party) else { continue };
                    let dir = process.dir.clone();
                    let status = process.wait()?;
                    let is_removed = |it: PartyFolder| it.network().left_at(party).is_some();
                    if status.success() && PartyFolder::load(&dir).is_ok_and(is_removed) {
                        announce(format_args!("party {party} has left the network"));
                        if self.running.is_empty() {
                            return Ok(());
                        }
                        if starting.remove(&party) && starting.is_empty() {
                            announce(ready(have_ended));
                        }
                        continue;
                    }
                    if !starting.is_empty() && needed.contains(&party) {
                        let cause = errors.remove(&party).unwrap_or_else(|| status.to_string());
                        bail!("party {party} could not start, so all are stopped: {cause}");
                    }
                    ensure!(!self.running.is_empty(), "no party is left; their logs are above");
                    have_ended = true;
                    announce(format_args!("party {party} has ended ({status}); the others go on"));
                }
            }
        }
    }

    /// A second interrupt, or the end of the grace period, kills those that are left.
    fn stop(mut self) -> anyhow::Result<()> {
        self.running.values().for_each(PartyProcess::ask_to_stop);
        let deadline = Instant::now() + GRACE;
        let mut failures = Vec::new();
        while !self.running.is_empty() {
            match self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(Event::Logged(party, line)) => say(party, line),
                Ok(Event::Ended(party)) => {
                    let Some(process) = self.running.remove(&party) else { continue };
                    let status = process.wait()?;
                    if !child::is_clean_stop(status) {
                        failures.push(format!("party {party} did not stop cleanly ({status})"));
                    }
                }
                Ok(Event::Interrupted) | Err(_) => break,
            }
        }
        failures.extend(self.running.keys().map(|party| format!("party {party} had to be killed")));
        ensure!(failures.is_empty(), "{}", failures.join("; "));
        Ok(())
    }
}

/// Loading them all first finds a mistyped config before anything has started.
fn party_folders(dir: &Path) -> anyhow::Result<Vec<PartyFolder>> {
    let hint = || format!("{} holds no network; `arma init` makes one", dir.display());
    let dirs = party_dirs(dir).with_context(hint)?;
    let folders = dirs.iter().map(|path| PartyFolder::load(path));
    let folders: Vec<PartyFolder> = folders.collect::<Result<_, _>>()?;
    let Some(first) = folders.first() else {
        let is_one_party = dir.join("party.toml").exists();
        ensure!(!is_one_party, "{0} is one party; use `arma run {0}`", dir.display());
        bail!(hint());
    };
    let mut seen = BTreeMap::new();
    for folder in &folders {
        let (this, party) = (folder.dir().display(), folder.party());
        ensure!(
            folder.network().id() == first.network().id(),
            "the network.toml of {this} differs from that of {}; give all parties the same one",
            first.dir().display()
        );
        if let Some(other) = seen.insert(party, folder.dir().display()) {
            bail!("{other} and {this} are both party {party}; move one of them away");
        }
    }
    Ok(folders)
}

fn forward_signals(events: SyncSender<Event>) -> io::Result<()> {
    let mut signals = Signals::new(crate::signals::of_a_server())?;
    let forward = move || signals.forever().try_for_each(|_| events.send(Event::Interrupted));
    std::thread::Builder::new().spawn(forward).map(drop)
}

fn say(party: PartyId, line: impl Display) {
    write_line(format_args!("party {party:<2}| {line}"));
}

fn announce(news: impl Display) {
    write_line(format_args!("up      | {news}"));
}

fn write_line(line: impl Display) {
    // Losing the terminal is no reason to stop a network.
    let _ = crate::logging::stderr().write_all(printable(&format!("{line}\n")).as_bytes());
}
