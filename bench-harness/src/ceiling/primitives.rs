//! What each step costs one core, in nanoseconds, when nothing disturbs it.

use std::hint::black_box;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use arma_roles::Settings;
use arma_roles::measure::{Fingerprinter, Fingerprints, FullTable};
use arma_wire::{SecretKey, tls};
use rand::RngExt;
use rustls::Side;
use rustls::quic::Version;

use crate::Error;
use crate::sample_network::{FRAME_BYTES, SampleNetwork, fitting};

/// A step is timed in slices, of which the fastest counts: others on the host only add time.
const SLICES: usize = 30;
const SLICE: Duration = Duration::from_millis(8);
const RECORD_BYTES: usize = 16 << 10;

/// `round` does the step `units` times, and says how long that took.
fn fastest<E>(units: usize, mut round: impl FnMut() -> Result<Duration, E>) -> Result<f64, E> {
    let mut least_ns = f64::INFINITY;
    for _ in 0..SLICES {
        let (mut spent, mut done) = (Duration::ZERO, 0);
        while spent < SLICE {
            spent += round()?;
            done += units;
        }
        least_ns = least_ns.min(spent.as_nanos() as f64 / done as f64);
    }
    Ok(least_ns)
}

/// For a step that cannot fail. What `prepare` takes does not count.
fn fastest_on<I, O>(
    units: usize,
    mut prepare: impl FnMut() -> I,
    mut step: impl FnMut(&I) -> O,
) -> f64 {
    let Ok(ns) = fastest::<std::convert::Infallible>(units, || {
        let (input, started) = (prepare(), Instant::now());
        black_box(step(black_box(&input)));
        Ok(started.elapsed())
    });
    ns
}

pub(super) fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rand::rng().fill(&mut bytes[..]);
    bytes
}

/// One thread is both ends, so that the time is all work and no wake-up.
pub(super) fn tcp_per_byte() -> io::Result<f64> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut sender = TcpStream::connect(listener.local_addr()?)?;
    let (mut receiver, from) = listener.accept()?;
    if from != sender.local_addr()? {
        return Err(io::Error::other("another program connected to its port; try again"));
    }
    sender.set_nodelay(true)?;
    sender.set_nonblocking(true)?;
    let (frame, mut space) = (random_bytes(FRAME_BYTES), vec![0; FRAME_BYTES]);
    fastest(FRAME_BYTES, || {
        let (started, mut sent) = (Instant::now(), 0);
        while sent < FRAME_BYTES {
            let count = match sender.write(&frame[sent..]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
                other => other?,
            };
            receiver.read_exact(&mut space[sent..][..count])?;
            sent += count;
        }
        Ok(started.elapsed())
    })
}

/// Full records, encrypted and decrypted in place with the suite that links prefer. rustls copies
/// a record to encrypt it, and lends a suite's bare cipher only in the form of QUIC's keys.
pub(super) fn tls_per_byte() -> Result<f64, rustls::Error> {
    let config = tls::listener(&SecretKey::generate(&mut rand::rng()))?;
    let suite = config.crypto_provider().cipher_suites.first();
    let suite = suite.and_then(|suite| suite.tls13()?.quic_suite());
    let suite = suite.ok_or_else(|| rustls::Error::General("the suite lends no cipher".into()))?;
    let key = suite.keys(b"ceiling", Side::Client, Version::V1).local.packet;
    let (mut record, mut sequence) = (random_bytes(RECORD_BYTES + key.tag_len()), 0);
    fastest(FRAME_BYTES, || {
        let started = Instant::now();
        for _ in 0..FRAME_BYTES / RECORD_BYTES {
            sequence += 1;
            let tag = key.encrypt_in_place(sequence, &[0; 5], &mut record[..RECORD_BYTES])?;
            record[RECORD_BYTES..].copy_from_slice(tag.as_ref());
            key.decrypt_in_place(sequence, &[0; 5], &mut record)?;
        }
        Ok(started.elapsed())
    })
}

pub(super) fn crc_per_byte() -> f64 {
    let frame = random_bytes(FRAME_BYTES);
    fastest_on(frame.len(), || &frame, |frame| crc32fast::hash(frame))
}

pub(super) fn hash_per_byte() -> f64 {
    let batch = random_bytes(Settings::default().batch_size.bytes());
    fastest_on(batch.len(), || &batch, |batch| blake3::hash(batch))
}

pub(super) fn fingerprint(sample: &SampleNetwork, tx_bytes: usize) -> Result<f64, Error> {
    let frame = sample.list(tx_bytes, fitting(tx_bytes, FRAME_BYTES))?;
    let mut fingerprinter = Fingerprinter::default();
    Ok(fastest_on(frame.len(), || &frame, |frame| fingerprinter.of(frame)))
}

pub(super) fn table(window: u32) -> f64 {
    let mut table = FullTable::new(window as usize);
    fastest_on(FullTable::BATCH, Fingerprints::fresh, |prints| table.admit(prints))
}

/// In the largest frame that a router takes, as a larger batch is cheaper for each signature.
pub(super) fn signature(sample: &SampleNetwork, tx_bytes: usize) -> Result<f64, Error> {
    let network = &sample.network;
    let count = fitting(tx_bytes, network.max_frame_bytes()).min(network.max_frame_transactions());
    let frame = sample.list(tx_bytes, count)?;
    fastest(count, || {
        let started = Instant::now();
        match network.check_signatures(frame.iter(), &mut rand::rng()).first() {
            None => Ok(started.elapsed()),
            Some((_, why)) => Err(Error::Cluster(format!("a good transaction was refused: {why}"))),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_measured_table_remembers_one_window_and_no_more() {
        let (mut table, first) = (FullTable::new(2 * FullTable::BATCH), Fingerprints::fresh());
        let new = [(); 4].map(|()| table.admit(&first));
        assert_eq!(new, [FullTable::BATCH, 0, 0, FullTable::BATCH]);
    }
}
