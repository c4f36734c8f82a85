//! One gRPC call, and who made it.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use super::grpc::Requests;
use super::quota::Quota;
use crate::block::Hash;
use crate::seats::Seat;
use crate::shared::Shared;

#[derive(Clone)]
pub(super) struct Caller {
    pub(super) seat: Arc<Seat>,
    pub(super) partial_messages: Rc<Quota>,
    pub(super) address: SocketAddr,
    pub(super) tls_certificate_hash: Option<Hash>,
}

pub(super) struct Call {
    pub(super) shared: Arc<Shared>,
    pub(super) caller: Caller,
    pub(super) requests: Requests,
}
