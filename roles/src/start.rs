//! Makes the state machine of a node's role. This is the only module that knows all four.

use arma_wire::{Claim, Message, Network, Role};

use crate::assembler::Assembler;
use crate::batcher::Batcher;
use crate::consenter::Consenter;
use crate::member::Member;
use crate::node::{Halt, Node, Start};
use crate::router::Router;

/// Makes the state machine of the signer's role. A consenter's first [`Synced`](crate::node::Input::Synced) makes its
/// log show that it has run: only after it may the driver remember [`HasRun`](crate::node::Past::HasRun).
pub fn start(start: Start) -> Result<Box<dyn Node>, Halt> {
    let (signer, now) = (start.signer.clone(), start.now);
    Ok(match signer.node().role {
        Role::Router(_) => Box::new(Member::new(now, signer, Router::start(start))),
        Role::Batcher(shard) => Box::new(Member::new(now, signer, Batcher::start(shard, start)?)),
        Role::Consenter => Box::new(Member::new(now, signer, Consenter::start(start)?)),
        Role::Assembler(_) => Box::new(Member::new(now, signer, Assembler::start(start)?)),
    })
}

/// Verifies the signatures in a message to a consenter, so that its own core need not.
pub fn vouch(network: &Network, message: &Message) -> Vec<Claim> {
    let claims = arma_consensus::claims_in(network, message);
    claims.into_iter().take_while(|claim| network.verify(claim)).collect()
}
