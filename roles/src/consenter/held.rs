//! What may not be seen until the journal is synced: this party's votes, also within a certificate.
//!
//! A slow disk need not hold up the party's other nodes. Once a further party's precommit has come, it
//! takes the place of this party's in the certificate, and the header leaves at once.

use std::collections::VecDeque;
use std::sync::Arc;

use arma_wire::{CertifiedHeader, Endorsement, Message, PartyId, Signer, Time, Vote, VoteKind};

use crate::node::{Halt, Ticket};

pub(super) struct Decided {
    pub(super) certified: Arc<CertifiedHeader>,
    /// When the consenter started on the block, unless it took it from others.
    pub(super) since: Option<Time>,
}

/// Each with the write that it waits for.
#[derive(Default)]
pub(super) struct Held {
    /// The last write that anything waits for, and the last that is durable.
    pub(super) written: Ticket,
    pub(super) synced: Ticket,
    messages: VecDeque<(Ticket, Message)>,
    headers: VecDeque<(Ticket, Decided)>,
    halt: Option<(Ticket, Halt)>,
}

impl Held {
    pub(super) fn add_message(&mut self, message: Message) {
        self.messages.push_back((self.written, message));
    }

    pub(super) fn add_header(&mut self, decided: Decided, own: PartyId) {
        let is_own = decided.certified.certificate.precommits.iter().any(|it| it.party == own);
        self.headers.push_back((if is_own { self.written } else { Ticket::default() }, decided));
    }

    pub(super) fn add_halt(&mut self, halt: Halt) {
        self.halt.get_or_insert((self.written, halt));
    }

    /// Says whether the vote's signature holds, if it was of use and so was verified.
    pub(super) fn handle_vote(&mut self, vote: &Vote, signer: &Signer) -> Option<bool> {
        let (ticket, Decided { certified, .. }) =
            (self.headers.iter_mut()).find(|(ticket, it)| {
                *ticket > self.synced && it.certified.header.number == vote.block
            })?;
        let CertifiedHeader { header, certificate } = &**certified;
        let network = signer.network().at(header.config)?;
        let is_of_use = (vote.kind, vote.round) == (VoteKind::Precommit, certificate.round)
            && network.is_voter(vote.signer)
            && certificate.precommits.iter().all(|it| it.party != vote.signer)
            && vote.value == Some(header.hash());
        let holds = is_of_use.then(|| network.holds(vote.claim(network)))?;
        if holds {
            let precommits = &mut Arc::make_mut(certified).certificate.precommits;
            precommits.retain(|it| it.party != signer.party());
            precommits.push(Endorsement { party: vote.signer, signature: vote.signature });
            precommits.sort_by_key(|it| it.party);
            *ticket = Ticket::default();
        }
        Some(holds)
    }

    pub(super) fn pop_message(&mut self) -> Option<Message> {
        self.messages.pop_front_if(|(ticket, _)| *ticket <= self.synced).map(|(_, it)| it)
    }

    pub(super) fn pop_header(&mut self) -> Option<Decided> {
        self.headers.pop_front_if(|(ticket, _)| *ticket <= self.synced).map(|(_, it)| it)
    }

    pub(super) fn pop_halt(&mut self) -> Option<Halt> {
        self.halt.take_if(|(ticket, _)| *ticket <= self.synced).map(|(_, it)| it)
    }
}
