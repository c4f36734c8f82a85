//! A run: consecutive payloads of one session under one signature.
//!
//! It travels wherever a transaction does, and starts with a tag that no client's key may have.
//! Then come the signature, the head, the payloads, and the offset at which each ends.

use std::ops::Range;

use super::{Carried, Mark, SessionId, SessionName};
use crate::rules::ClientTag;
use crate::signing::Kind;
use crate::{
    Claim, Network, Refusal, SIGNED_OVERHEAD_BYTES, SecretKey, Signature, Statement, Transactions,
};

pub(crate) const RUN_TAG: ClientTag = *b"\0armarun";
const SEAL_BYTES: usize = RUN_TAG.len() + size_of::<Signature>();
/// The head less its name: kind, name length, client, epoch, nonce, first number and count.
const FIXED_BYTES: usize = 2 + 8 + 3 * 8 + 4;
const END_BYTES: usize = size_of::<u32>();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunKind {
    Payloads = 0,
    /// Opens a session that is not there, in the epoch after its key's floor.
    Create = 1,
    /// Takes a session over in its next epoch, however far it has come.
    Reopen = 2,
    Close = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RunHead {
    pub kind: RunKind,
    pub session: SessionId,
    pub epoch: u64,
    pub nonce: u64,
    /// The number of its first payload. For a closing it is the next number, and for an opening 0.
    pub first: u64,
    /// Only [`RunKind::Payloads`] has any.
    pub count: u32,
}

impl RunHead {
    /// The most bytes in front of the payloads.
    pub const MAX_BYTES: usize = SEAL_BYTES + FIXED_BYTES + SessionName::MAX_BYTES;

    /// Reads it from the start of a run.
    pub fn parse(entry: &[u8]) -> Option<Self> {
        let head = entry.strip_prefix(&RUN_TAG)?.get(size_of::<Signature>()..)?;
        let (&[kind, name_bytes], head) = head.split_first_chunk()?;
        let (&client, head) = head.split_first_chunk()?;
        let (numbers, head) = head.split_first_chunk::<24>()?;
        let [epoch, nonce, first] =
            std::array::from_fn(|at| u64::from_le_bytes(numbers.as_chunks().0[at]));
        let (&count, head) = head.split_first_chunk()?;
        let name = str::from_utf8(head.get(..name_bytes.into())?).ok()?.parse().ok()?;
        let kinds = [RunKind::Payloads, RunKind::Create, RunKind::Reopen, RunKind::Close];
        let (kind, count) = (*kinds.get(usize::from(kind))?, u32::from_le_bytes(count));
        let is_opening = matches!(kind, RunKind::Create | RunKind::Reopen);
        let is_sound = (count > 0) == (kind == RunKind::Payloads)
            && (first == 0) == is_opening
            && first.checked_add(count.into()).is_some();
        let session = SessionId { client, name };
        is_sound.then_some(Self { kind, session, epoch, nonce, first, count })
    }

    /// Whether it belongs to the mark's epoch.
    pub fn is_of(&self, mark: Mark) -> bool {
        (self.epoch, self.nonce) == (mark.epoch, mark.nonce)
    }

    /// The mark once it is ordered. A reopening leaves `last` as it was, and a closing leaves no mark.
    pub fn mark(&self) -> Mark {
        let last = (self.first + u64::from(self.count)).saturating_sub(1);
        Mark { epoch: self.epoch, nonce: self.nonce, last }
    }

    /// What a run of `run_bytes` counts for in the window: its payloads, but no more than plain
    /// transactions of as many bytes would. Tiny payloads could otherwise flush a window in one block.
    pub fn weight(&self, run_bytes: usize) -> u32 {
        let as_plain = run_bytes / Transactions::size_of_one(SIGNED_OVERHEAD_BYTES + 1);
        self.count.min(as_plain as u32).max(1)
    }

    /// Where the payloads start.
    pub fn size_bytes(&self) -> usize {
        SEAL_BYTES + FIXED_BYTES + self.session.name.as_str().len()
    }

    /// Where the offsets lie in a run of `run_bytes`.
    pub(crate) fn ends_in(&self, run_bytes: usize) -> Option<Range<usize>> {
        let start = run_bytes.checked_sub((self.count as usize).checked_mul(END_BYTES)?)?;
        (start >= self.size_bytes()).then_some(start..run_bytes)
    }

    /// Writes the run. `run` has [`Self::size_bytes`] and the payloads' sizes as a list counts them.
    ///
    /// # Panics
    /// If `run` has another length, or the payloads are not as many as `count`.
    pub fn write<'a>(
        &self,
        payloads: impl Iterator<Item = &'a [u8]>,
        (network, key): (&Network, &SecretKey),
        run: &mut [u8],
    ) {
        let (name, ends_at) = (self.session.name.as_str(), self.ends_in(run.len()));
        let head = [
            &[self.kind as u8, name.len() as u8][..],
            &self.session.client,
            [self.epoch, self.nonce, self.first].map(u64::to_le_bytes).as_flattened(),
            &self.count.to_le_bytes(),
            name.as_bytes(),
        ]
        .concat();
        let (front, ends) = run.split_at_mut(ends_at.expect("the run has room").start);
        let (front, body) = front.split_at_mut(self.size_bytes());
        front[SEAL_BYTES..].copy_from_slice(&head);
        let (mut ends, mut end) = (ends.as_chunks_mut().0.iter_mut(), 0);
        for payload in payloads {
            body[end..][..payload.len()].copy_from_slice(payload);
            end += payload.len();
            *ends.next().expect("the head counts each payload") = (end as u32).to_le_bytes();
        }
        assert!(end == body.len() && ends.next().is_none(), "the payloads fill the run");
        let signature = network.scheme.sign(key, &self.statement(run, network));
        run[..SEAL_BYTES].copy_from_slice(&[&RUN_TAG[..], &signature.0].concat());
    }

    /// A run with no payloads.
    pub fn sign(&self, network: &Network, key: &SecretKey) -> Vec<u8> {
        let mut run = vec![0; self.size_bytes()];
        self.write(std::iter::empty(), (network, key), &mut run);
        run
    }

    /// It has the payloads' digest in their place, as BLAKE3 is far faster than Ed25519's SHA-512.
    fn statement(&self, run: &[u8], network: &Network) -> Statement {
        let (front, body) = run.split_at(self.size_bytes());
        Statement::new(
            network.id(),
            Kind::Run,
            &[&front[SEAL_BYTES..], blake3::hash(body).as_bytes()],
        )
    }
}

/// A run whose head is sound. Whether its offsets are is for [`Self::is_well_formed`] to say.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    pub head: RunHead,
    bytes: &'a [u8],
    payloads: &'a [u8],
    ends: &'a [[u8; END_BYTES]],
}

impl<'a> Run<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let head = RunHead::parse(bytes)?;
        let (front, ends) = bytes.split_at(head.ends_in(bytes.len())?.start);
        Some(Self { head, bytes, payloads: &front[head.size_bytes()..], ends: ends.as_chunks().0 })
    }

    /// Empty if the offsets are wrong.
    ///
    /// # Panics
    /// If `index` is not below the head's count.
    #[inline]
    pub fn payload(&self, index: u32) -> &'a [u8] {
        let end_of = |index: u32| u32::from_le_bytes(self.ends[index as usize]) as usize;
        self.payloads.get(index.checked_sub(1).map_or(0, end_of)..end_of(index)).unwrap_or_default()
    }

    /// No payload is empty, and together they leave no byte over.
    pub fn is_well_formed(&self) -> bool {
        let ends = self.ends.iter().map(|end| u32::from_le_bytes(*end) as usize);
        ends.clone().next_back().unwrap_or(0) == self.payloads.len()
            && std::iter::once(0).chain(ends).is_sorted_by(|a, b| a < b)
    }

    pub(crate) fn claim(&self, network: &Network) -> Result<Claim, Refusal> {
        let key = *network.clients.get(&self.head.session.client).ok_or(Refusal::UnknownClient)?;
        let signature = Signature(std::array::from_fn(|at| self.bytes[RUN_TAG.len() + at]));
        Ok(Claim { signature, key, statement: self.head.statement(self.bytes, network) })
    }
}

/// How many of the ledger's positions an entry of a batch with runs takes.
pub(crate) fn payloads_in(entry: &[u8]) -> u32 {
    if Carried::is(entry) { 0 } else { Run::parse(entry).map_or(1, |run| run.head.count) }
}
