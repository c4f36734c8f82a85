//! The way from one node to each other: an inbox, a mailbox or a link.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::rc::Rc;
use std::sync::Arc;

use arma_roles::node::{Input, Peer, may_send};
use arma_wire::message::Version;
use arma_wire::{Message, NodeId, Signer};

use super::counters::Count;
use super::link::Outbound;
use super::mailbox::{Allowance, Letter, Mailbox};
use super::refusal::Refusal;
use super::site::Site;

/// A node in this process, as one core sees it.
#[derive(Clone)]
pub(super) enum Neighbour {
    SameCore(Rc<Site>),
    OtherCore(Arc<Mailbox>),
}

impl Neighbour {
    /// Whether a config has removed it, or moved it to another process.
    fn is_gone(&self) -> bool {
        match self {
            Self::SameCore(site) => site.mailbox.is_closed(),
            Self::OtherCore(mailbox) => mailbox.is_closed(),
        }
    }
}

enum Route {
    Local(Neighbour, Allowance),
    Remote(Rc<Outbound>),
}

impl Drop for Route {
    fn drop(&mut self) {
        if let Self::Remote(link) = self {
            link.close();
        }
    }
}

pub(super) struct Routes {
    site: Rc<Site>,
    neighbours: Rc<BTreeMap<NodeId, Neighbour>>,
    /// Each is made for its first message.
    routes: BTreeMap<NodeId, Route>,
    was_congested: bool,
}

impl Routes {
    pub(super) fn new(site: Rc<Site>, neighbours: Rc<BTreeMap<NodeId, Neighbour>>) -> Self {
        Self { site, neighbours, routes: BTreeMap::new(), was_congested: false }
    }

    /// Ends the links that were made with a key or an address of `earlier` that has changed since.
    pub(super) fn adopt(&mut self, earlier: &Signer) {
        let network = self.site.network();
        let has_same_key = earlier.is_listed_in(&network);
        self.routes.retain(|to, route| {
            let stays = matches!(route, Route::Local(..))
                || (has_same_key && network.endpoint(*to) == earlier.network().endpoint(*to));
            if !stays {
                self.site.inbox.report(Input::LinkDown(*to));
            }
            stays
        });
    }

    pub(super) fn send(&mut self, to: NodeId, message: Message) {
        let (site, from) = (&self.site, self.site.node());
        let route = match self.routes.entry(to) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => match (
                self.neighbours.get(&to).filter(|neighbour| !neighbour.is_gone()),
                site.network().endpoint(to),
            ) {
                (Some(neighbour), _) => {
                    site.inbox.report(Input::LinkUp(to, Version::NEWEST));
                    let allowance = Allowance::new(site.limits.node_queue.bytes());
                    new.insert(Route::Local(neighbour.clone(), allowance))
                }
                (None, Some(endpoint)) => {
                    new.insert(Route::Remote(Outbound::start(site, to, endpoint.clone())))
                }
                (None, None) => return site.core.count(Count::DroppedMessages, 1),
            },
        };
        let (neighbour, allowance) = match route {
            Route::Remote(link) => return link.send(&message),
            Route::Local(neighbour, _) if neighbour.is_gone() => {
                self.routes.remove(&to);
                return self.send(to, message);
            }
            Route::Local(neighbour, allowance) => (neighbour, allowance),
        };
        // Held to the same rules as a link, so that moving a role away changes nothing.
        if !may_send(Peer::Node(from), to, &message) {
            return site.record(format_args!("to send to {to}"), &Refusal::forbidden(&message));
        }
        let Some(_postage) = allowance.pay_for(&message) else {
            return site.core.count(Count::DroppedMessages, 1);
        };
        self.was_congested |= allowance.is_half_used();
        let letter = Letter { from, message, vouched: None, _postage };
        match neighbour {
            Neighbour::SameCore(site) => site.inbox.post(letter),
            Neighbour::OtherCore(mailbox) => mailbox.post(letter),
        }
    }

    /// Whether a node in this process is so far behind that its messages may soon be dropped.
    pub(super) fn is_congested(&mut self) -> bool {
        let is_behind = |route: &Route| matches!(route, Route::Local(to, it) if it.is_half_used() && !to.is_gone());
        self.was_congested = self.was_congested && self.routes.values().any(is_behind);
        self.was_congested
    }
}
