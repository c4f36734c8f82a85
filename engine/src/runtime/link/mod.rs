//! Links: TCP connections that carry frames, under TLS unless a client may go without.
//!
//! A link between nodes runs one way. The sender dials when it first has a message, and the
//! listener sends nothing but `Welcome` or `Goodbye`. A client's link runs both ways. One task
//! owns each connection, and nothing that it waits for holds up any other.
//!
//! From the bottom up: [`tls`] and [`stream`] move bytes, [`connection`] moves frames,
//! [`greeting`] decides who the other end is, and [`outbound`], [`listener`] and [`clients`]
//! run the connections of one node.

mod budget;
mod clients;
mod connection;
mod error;
mod greeting;
mod listener;
mod lobby;
mod outbound;
mod queue;
mod scratch;
mod stream;
mod tls;

pub(super) use clients::Clients;
pub(super) use listener::Listener;
pub(super) use outbound::Outbound;
