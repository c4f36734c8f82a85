//! TLS records in and out, through rustls's unbuffered interface.
//!
//! The buffered one reads 4 KiB at a time and keeps buffers for each connection. Here one system
//! call fills or empties a [`Scratch`], records are decrypted where they lie, and an idle link
//! holds nothing but its keys.

use std::collections::VecDeque;
use std::io::{Read as _, Write as _};
use std::sync::Arc;

use arma_wire::{PublicKey, tls};
use rustls::client::UnbufferedClientConnection;
use rustls::server::UnbufferedServerConnection;
use rustls::unbuffered::{ConnectionState, UnbufferedStatus};
use rustls::{ClientConfig, CommonState, ServerConfig};

use super::error::LinkError;
use super::scratch::Scratch;

enum End {
    Dialler(UnbufferedClientConnection),
    Listener(UnbufferedServerConnection),
}

pub(super) struct TlsState {
    end: End,
    pub(super) incoming: Scratch,
    pub(super) outgoing: Scratch,
    /// Plaintext that the reader had no room for.
    surplus: VecDeque<u8>,
    /// rustls is not called again after an error.
    failure: Option<LinkError>,
}

impl TlsState {
    pub(super) fn dialler(config: Arc<ClientConfig>) -> Result<Self, LinkError> {
        let end = UnbufferedClientConnection::new(config, tls::any_name());
        Ok(Self::new(End::Dialler(end.map_err(LinkError::tls)?)))
    }

    pub(super) fn listener(config: Arc<ServerConfig>) -> Result<Self, LinkError> {
        let end = UnbufferedServerConnection::new(config);
        Ok(Self::new(End::Listener(end.map_err(LinkError::tls)?)))
    }

    fn new(end: End) -> Self {
        let (incoming, outgoing, surplus) = Default::default();
        Self { end, incoming, outgoing, surplus, failure: None }
    }

    /// `None` until the handshake is over.
    pub(super) fn peer_key(&self) -> Option<PublicKey> {
        let state: &CommonState = match &self.end {
            End::Dialler(connection) => connection,
            End::Listener(connection) => connection,
        };
        tls::peer_key(state)
    }

    /// Works through all whole records that have come in, and queues what they call for.
    pub(super) fn advance(&mut self) -> Result<(), LinkError> {
        self.encrypt(&[])
    }

    /// Appends `plaintext` to `outgoing`, which must have room.
    pub(super) fn encrypt(&mut self, plaintext: &[u8]) -> Result<(), LinkError> {
        while self.step(&mut &mut [][..], plaintext)? {}
        Ok(())
    }

    /// Fills the start of `space`. Gives 0 if more must come in first.
    pub(super) fn decrypt(&mut self, space: &mut [u8]) -> Result<usize, LinkError> {
        let from_surplus = self.surplus.read(space)?;
        let (size, mut rest) = (space.len(), &mut space[from_surplus..]);
        while !rest.is_empty() && self.surplus.is_empty() {
            match self.step(&mut rest, &[]) {
                Ok(true) => {}
                // What came before an error is read first. The next call meets it again.
                Err(error) if rest.len() == size => return Err(error),
                Ok(false) | Err(_) => break,
            }
        }
        Ok(size - rest.len())
    }

    /// Lets go of the reading side's spare memory, before a wait.
    pub(super) fn park(&mut self) {
        self.incoming.park();
        self.surplus.shrink_to_fit();
    }

    /// Says whether there may be more to do. The last step encrypts `plaintext`.
    fn step(&mut self, sink: &mut &mut [u8], plaintext: &[u8]) -> Result<bool, LinkError> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let step =
            Step { sink, surplus: &mut self.surplus, plaintext, outgoing: &mut self.outgoing };
        // rustls keeps offsets into these bytes, so it must see them on every call.
        let records = self.incoming.bytes();
        let (used, outcome) = match &mut self.end {
            End::Dialler(connection) => step.take(connection.process_tls_records(records)),
            End::Listener(connection) => step.take(connection.process_tls_records(records)),
        };
        match &outcome {
            Ok(_) => self.incoming.consume(used),
            Err(error) => self.failure = Some(error.clone()),
        }
        outcome
    }
}

/// All that one of rustls's states may need.
struct Step<'a, 'b> {
    sink: &'a mut &'b mut [u8],
    surplus: &'a mut VecDeque<u8>,
    plaintext: &'a [u8],
    outgoing: &'a mut Scratch,
}

impl Step<'_, '_> {
    fn take<D>(self, status: UnbufferedStatus<'_, '_, D>) -> (usize, Result<bool, LinkError>) {
        let UnbufferedStatus { discard: mut used, state } = status;
        let outcome = state.map_err(LinkError::tls).and_then(|state| self.act(state, &mut used));
        (used, outcome)
    }

    fn act<D>(
        self,
        state: ConnectionState<'_, '_, D>,
        used: &mut usize,
    ) -> Result<bool, LinkError> {
        match state {
            ConnectionState::ReadTraffic(mut traffic) => {
                while let Some(record) = traffic.next_record() {
                    let record = record.map_err(LinkError::tls)?;
                    *used += record.discard;
                    let fitted = self.sink.write(record.payload)?;
                    self.surplus.extend(&record.payload[fitted..]);
                }
            }
            ConnectionState::EncodeTlsData(mut data) => {
                let count = data.encode(self.outgoing.space()).map_err(LinkError::tls)?;
                self.outgoing.filled(count);
            }
            ConnectionState::TransmitTlsData(data) => data.done(),
            ConnectionState::WriteTraffic(_) | ConnectionState::BlockedHandshake
                if self.plaintext.is_empty() =>
            {
                return Ok(false);
            }
            ConnectionState::WriteTraffic(mut traffic) => {
                let count = traffic.encrypt(self.plaintext, self.outgoing.space());
                self.outgoing.filled(count.map_err(LinkError::tls)?);
                return Ok(false);
            }
            ConnectionState::PeerClosed | ConnectionState::Closed => return Err(LinkError::Closed),
            other => return Err(LinkError::tls(format!("it is in the state {other:?}"))),
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use arma_wire::SecretKey;

    use super::*;

    fn key(seed: u8) -> SecretKey {
        SecretKey::from_seed([seed; 32])
    }

    /// Moves up to `most` bytes, and parks both ends as a wait would.
    fn carry(from: &mut TlsState, to: &mut TlsState, most: usize) {
        let count = from.outgoing.len().min(most);
        to.incoming.space()[..count].copy_from_slice(&from.outgoing.bytes()[..count]);
        to.incoming.filled(count);
        from.outgoing.consume(count);
        to.park();
    }

    fn handshake(pinned: &SecretKey, most: usize) -> Result<(TlsState, TlsState), LinkError> {
        let mut dialler = TlsState::dialler(tls::dialler(&key(1), pinned.public()).unwrap())?;
        let mut listener = TlsState::listener(tls::listener(&key(2)).unwrap())?;
        while listener.peer_key().is_none() {
            dialler.advance()?;
            carry(&mut dialler, &mut listener, most);
            listener.advance()?;
            carry(&mut listener, &mut dialler, most);
        }
        Ok((dialler, listener))
    }

    #[test]
    fn bytes_arrive_whole_and_hidden_however_the_stream_is_cut() {
        let text = b"sell 10 ".repeat(9000);
        for (most, room) in [(7, 4096), (1500, 13), (100_000, 4096), (100_000, 100_000)] {
            let (mut dialler, mut listener) = handshake(&key(2), most).unwrap();
            assert_eq!(listener.peer_key(), Some(key(1).public()));
            dialler.encrypt(&text).unwrap();
            assert!(!dialler.outgoing.bytes().windows(7).any(|bytes| bytes == b"sell 10"));
            let (mut read, mut space) = (Vec::new(), vec![0; room]);
            while read.len() < text.len() {
                carry(&mut dialler, &mut listener, most);
                // An answer in between must not disturb the reading.
                listener.encrypt(b"!").unwrap();
                listener.outgoing = Scratch::default();
                let count = listener.decrypt(&mut space).unwrap();
                read.extend_from_slice(&space[..count]);
            }
            assert_eq!(read, text);
        }
    }

    #[test]
    fn a_changed_record_ends_the_link_after_the_good_ones() {
        let (mut dialler, mut listener) = handshake(&key(2), 4096).unwrap();
        dialler.encrypt(b"good").unwrap();
        dialler.encrypt(b"changed").unwrap();
        *dialler.outgoing.bytes().last_mut().unwrap() ^= 1;
        carry(&mut dialler, &mut listener, 4096);
        assert_eq!(listener.decrypt(&mut [0; 64]).unwrap(), 4);
        assert!(listener.decrypt(&mut [0; 64]).is_err());
    }

    #[test]
    fn a_dialler_accepts_only_the_pinned_key() {
        let error = handshake(&key(3), 4096).err().unwrap();
        assert!(error.to_string().contains("another key"), "{error}");
    }
}
