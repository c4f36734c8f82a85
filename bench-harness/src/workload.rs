//! A run's transactions. Each follows from its sequence number, so none is stored or hashed.
//!
//! A payload starts with a little-endian `u64`: the run's id in the top 24 bits, the sequence
//! number in the rest. Then comes a stretch of the run's random bytes, or a given payload.

use std::ops::ControlFlow;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arma_wire::{Network, SIGNED_OVERHEAD_BYTES, SecretKey};

use crate::{Error, Payloads};

const TAG_BYTES: usize = size_of::<u64>();
const SEQUENCE_BITS: u32 = 40;
/// The places at which a stretch of random bytes may start. Few, so that they stay in the cache.
const STRETCHES: usize = 4096;

type Seal = [u8; SIGNED_OVERHEAD_BYTES];

enum Bodies {
    Random { bytes: Vec<u8>, len: usize },
    Given(Vec<Vec<u8>>),
}

pub(crate) struct Workload {
    run: u64,
    bodies: Bodies,
    overhead_bytes: usize,
    /// On a signed network, what stands in front of each payload.
    seals: Vec<Seal>,
    /// How many sessions have the sequence numbers in turn, if any do.
    pub(crate) sessions: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Identity {
    Own(u64),
    Altered,
    Foreign,
}

impl Workload {
    pub(crate) fn new(payloads: &Payloads, network: &Network) -> Result<Self, Error> {
        let least = network.overhead_bytes() + TAG_BYTES;
        let most = network.config().limits.transaction_size.bytes();
        let bodies = match payloads {
            Payloads::Generated(size) if (least..=most).contains(size) => {
                let len = size - least;
                Bodies::Random {
                    bytes: (0..len + STRETCHES).map(|_| rand::random()).collect(),
                    len,
                }
            }
            Payloads::Generated(_) => {
                return Err(Error::Plan(format!(
                    "--tx-size must be {least} to {most} bytes, to hold a sequence number and any \
                     signature, and to fit the network's limit"
                )));
            }
            Payloads::Given(lines) if lines.is_empty() => {
                return Err(Error::Plan("the file of --input has no lines".into()));
            }
            Payloads::Given(lines) if lines.iter().any(|line| least + line.len() > most) => {
                let room = most.saturating_sub(least);
                return Err(Error::Plan(format!(
                    "the file of --input has a line of over {room} bytes"
                )));
            }
            Payloads::Given(lines) => Bodies::Given(lines.clone()),
        };
        let run = rand::random::<u64>() >> SEQUENCE_BITS;
        Ok(Self {
            run,
            bodies,
            overhead_bytes: network.overhead_bytes(),
            seals: Vec::new(),
            sessions: None,
        })
    }

    /// The clients sign runs as they go, so a payload has no seal and takes all of the size.
    pub(crate) fn through_sessions(
        mut self,
        clients: u16,
        payloads: &Payloads,
        network: &Network,
    ) -> Result<Self, Error> {
        if let (Payloads::Generated(_), Bodies::Random { bytes, len }) =
            (payloads, &mut self.bodies)
        {
            *len += self.overhead_bytes;
            bytes.resize_with(*len + STRETCHES, rand::random);
        }
        let workload = Self { overhead_bytes: 0, sessions: Some(clients.into()), ..self };
        let most = arma_client::longest_session_payload(network);
        match workload.mean_bytes() <= most {
            true => Ok(workload),
            false => Err(Error::Plan(format!("with --sessions a payload is at most {most} bytes"))),
        }
    }

    /// How many transactions there are.
    pub(crate) fn stock(&self) -> u64 {
        if self.overhead_bytes == 0 { 1 << SEQUENCE_BITS } else { self.seals.len() as u64 }
    }

    pub(crate) fn mean_bytes(&self) -> usize {
        let body_bytes = match &self.bodies {
            Bodies::Random { len, .. } => *len,
            Bodies::Given(lines) => lines.iter().map(Vec::len).sum::<usize>() / lines.len(),
        };
        self.overhead_bytes + TAG_BYTES + body_bytes
    }

    #[inline]
    fn body(&self, sequence: u64) -> &[u8] {
        match &self.bodies {
            Bodies::Random { bytes, len } => &bytes[sequence as usize % STRETCHES..][..*len],
            Bodies::Given(lines) => &lines[sequence as usize % lines.len()],
        }
    }

    #[inline]
    fn seal(&self, sequence: u64) -> &[u8] {
        self.seals.get(sequence as usize).map_or(&[], |seal| seal)
    }

    #[inline]
    fn tag(&self, sequence: u64) -> [u8; TAG_BYTES] {
        (self.run << SEQUENCE_BITS | sequence).to_le_bytes()
    }

    #[inline]
    pub(crate) fn len_of(&self, sequence: u64) -> usize {
        self.overhead_bytes + TAG_BYTES + self.body(sequence).len()
    }

    /// Fills [`Self::len_of`] bytes with a transaction of the stock.
    #[inline]
    pub(crate) fn write(&self, sequence: u64, transaction: &mut [u8]) {
        let (seal, payload) = transaction.split_at_mut(self.overhead_bytes);
        if !seal.is_empty() {
            seal.copy_from_slice(self.seal(sequence));
        }
        payload[..TAG_BYTES].copy_from_slice(&self.tag(sequence));
        payload[TAG_BYTES..].copy_from_slice(self.body(sequence));
    }

    /// Compares every byte with what was sent, which is the sequence numbers below `issued`.
    #[inline]
    pub(crate) fn identify(&self, transaction: &[u8], issued: u64) -> Identity {
        let parts = transaction.split_at_checked(self.overhead_bytes);
        let Some((seal, Some((tag, body)))) =
            parts.map(|(seal, rest)| (seal, rest.split_first_chunk()))
        else {
            return Identity::Foreign;
        };
        let tag = u64::from_le_bytes(*tag);
        let sequence = tag & ((1 << SEQUENCE_BITS) - 1);
        if tag >> SEQUENCE_BITS != self.run {
            Identity::Foreign
        } else if sequence < issued
            && body == self.body(sequence)
            && (seal.is_empty() || seal == self.seal(sequence))
        {
            Identity::Own(sequence)
        } else {
            Identity::Altered
        }
    }

    fn signed(&self, sequence: u64, network: &Network, keys: &[SecretKey]) -> Vec<u8> {
        let payload = [&self.tag(sequence), self.body(sequence)].concat();
        network.make_transaction(&payload, &keys[sequence as usize % keys.len()])
    }

    /// What one transaction takes to sign, and to verify in a large batch: the best of a few tries.
    pub(crate) fn time_signatures(
        &self,
        network: &Network,
        keys: &[SecretKey],
    ) -> (Duration, Duration) {
        let count = ((1 << 20) / self.mean_bytes()).clamp(16, 1024) as u32;
        let time = || {
            let started = Instant::now();
            let sample = Vec::from_iter((0..count).map(|at| self.signed(at.into(), network, keys)));
            let signing = started.elapsed();
            network.check_signatures(sample.iter().map(Vec::as_slice), &mut rand::rng());
            (signing / count, (started.elapsed() - signing) / count)
        };
        (0..3).map(|_| time()).fold(time(), |a, b| (a.0.min(b.0), a.1.min(b.1)))
    }

    /// Signs the stock on `threads` threads, by the keys in turn. `watch` hears how many are done,
    /// and may say that those are enough.
    pub(crate) fn sign(
        &mut self,
        count: usize,
        threads: usize,
        (network, keys): (&Network, &[SecretKey]),
        mut watch: impl FnMut(u64) -> Result<ControlFlow<()>, Error>,
    ) -> Result<(), Error> {
        const STEP: usize = 256;
        let mut seals = vec![[0; SIGNED_OVERHEAD_BYTES]; count];
        let (done, is_enough) = (AtomicU64::new(0), AtomicBool::new(false));
        // Steps are taken in order and always finished, so what is done has no gap.
        let steps = Mutex::new((0..).step_by(STEP).zip(seals.chunks_mut(STEP)));
        let next_step = || steps.lock().ok()?.next();
        let sign = || {
            while !is_enough.load(Relaxed)
                && let Some((first, step)) = next_step()
            {
                for (sequence, seal) in (first..).zip(&mut *step) {
                    seal.copy_from_slice(
                        &self.signed(sequence, network, keys)[..SIGNED_OVERHEAD_BYTES],
                    );
                }
                done.fetch_add(step.len() as u64, Relaxed);
            }
        };
        std::thread::scope(|scope| {
            let signers = Vec::from_iter((0..threads).map(|_| scope.spawn(sign)));
            let mut verdict = Ok(ControlFlow::Continue(()));
            while matches!(verdict, Ok(ControlFlow::Continue(())))
                && !signers.iter().all(|signer| signer.is_finished())
            {
                std::thread::sleep(Duration::from_millis(20));
                verdict = watch(done.load(Relaxed));
            }
            is_enough.store(true, Relaxed);
            verdict.map(drop)
        })?;
        seals.truncate(done.into_inner() as usize);
        self.seals = seals;
        Ok(())
    }
}
