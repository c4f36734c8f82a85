//! A batch's payloads in ledger order, whether they stand alone or in runs.

use crate::{Batch, Carried, Network, PublicKey, Run, RunHead};

/// One position of the ledger.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    /// The plain transaction, or the payload out of a run.
    pub bytes: &'a [u8],
    /// The run that holds it, and its index there.
    run: Option<(&'a [u8], u32)>,
}

impl<'a> Item<'a> {
    #[inline]
    pub fn payload(&self, network: &Network) -> &'a [u8] {
        if self.run.is_some() { self.bytes } else { network.payload_of(self.bytes) }
    }

    /// `network` is the config of its block.
    pub fn signer(&self, network: &Network) -> Option<PublicKey> {
        network.client_of(self.run.map_or(self.bytes, |(run, _)| run))
    }

    /// Its session's name, and its number there.
    pub fn in_session(&self) -> Option<(&'a str, u64)> {
        let (run, index) = self.run?;
        let head = RunHead::parse(run)?;
        let name = &run[head.size_bytes() - head.session.name.as_str().len()..head.size_bytes()];
        Some((str::from_utf8(name).ok()?, head.first + u64::from(index)))
    }
}

impl Batch {
    /// As many as the header's `count`.
    pub fn items(&self) -> impl Iterator<Item = Item<'_>> {
        let (mut entries, has_runs) = (self.transactions().iter(), self.has_runs());
        let mut current: Option<(&[u8], Run<'_>, u32)> = None;
        std::iter::from_fn(move || {
            loop {
                if let Some((entry, run, next)) = &mut current
                    && *next < run.head.count
                {
                    let index = std::mem::replace(next, *next + 1);
                    return Some(Item { bytes: run.payload(index), run: Some((entry, index)) });
                }
                let entry = entries.next()?;
                match has_runs.then(|| Run::parse(entry)).flatten() {
                    Some(run) => current = Some((entry, run, 0)),
                    None if has_runs && Carried::is(entry) => {}
                    None => return Some(Item { bytes: entry, run: None }),
                }
            }
        })
    }

    pub fn runs(&self) -> impl Iterator<Item = RunHead> {
        let entries = self.has_runs().then(|| self.transactions().iter());
        entries.into_iter().flatten().filter_map(|entry| Some(Run::parse(entry)?.head))
    }

    /// Its last entry, if that carries marks forward.
    pub fn carried(&self) -> Option<&[u8]> {
        let last = self.transactions().len().checked_sub(1).filter(|_| self.has_runs())?;
        Some(self.transactions().get(last)).filter(|entry| Carried::is(entry))
    }

    /// What it counts for in the window: one for each plain transaction, and each run's weight.
    pub fn weight(&self) -> u32 {
        if !self.has_runs() {
            return self.header().count;
        }
        let entries = self.transactions().iter().filter(|entry| !Carried::is(entry));
        entries.map(|entry| RunHead::parse(entry).map_or(1, |run| run.weight(entry.len()))).sum()
    }
}
