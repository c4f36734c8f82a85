//! Decides who has dialled, from the key that they proved and the `Hello` that they sent.
//!
//! Either end may have missed the config that lists the other's key. Steps prove themselves, so the
//! end that knows more first gives them to the other, whoever that turns out to be:
//!
//! ```text
//! dialler                       listener
//! Hello { config }  ────────►
//!                   ◄────────   Configs…      if it knows more, and the key was ever listed
//!                   ◄────────   AskConfigs    if it knows less, and a node has dialled
//! Configs…          ────────►                 if the listener's key was ever listed
//!                   ◄────────   Welcome or Goodbye, by the newest config
//! ```

use std::sync::Arc;

use arma_wire::message::Goodbye;
use arma_wire::message::{Hello, Version};
use arma_wire::{ConfigNumber, ConfigStep, Message, Network, NodeId, PublicKey, Role};

use super::connection::Connection;
use super::error::LinkError;
use crate::runtime::counters::Cause;
use crate::runtime::refusal::Refusal;
use crate::runtime::sockets;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Caller {
    Node(NodeId),
    Client(Option<PublicKey>),
}

pub(super) async fn give_configs(
    connection: &Connection,
    network: &Network,
    known: ConfigNumber,
) -> Result<(), LinkError> {
    for steps in network.steps_to_send(known) {
        connection.send(&Message::Configs(steps)).await?;
    }
    Ok(())
}

/// Steps that lead no further are refused too, so that a stranger cannot send them without end.
pub(super) fn take_configs(
    network: &Arc<Network>,
    steps: &[ConfigStep],
) -> Result<Arc<Network>, Refusal> {
    let reason = match network.follow(steps) {
        Ok(next) if next.config_number() > network.config_number() => return Ok(next),
        Ok(_) => "it sent no config that is new".to_owned(),
        Err(error) => format!("it sent a false config: {error}"),
    };
    Err(Refusal::new(Cause::ForbiddenMessage, reason))
}

/// Whether a key, or a plain link for `None`, may submit and read.
pub(super) fn serves_client(network: &Network, key: Option<PublicKey>) -> bool {
    let is_listed = |key| network.lists_client(&key) || network.party_of_admin(&key).is_some();
    key.map_or(!network.config().clients.tls, is_listed)
}

pub(super) fn unlisted(network: &Network, key: PublicKey) -> Refusal {
    let reason = match network.config_number() {
        ConfigNumber(0) => format!("the key {key} is not listed in network.toml"),
        config if network.has_listed(&key) => {
            format!("the key {key} is revoked in config {config}")
        }
        config => format!("the key {key} is not listed in config {config}"),
    };
    Refusal::new(Cause::UnknownKey, reason)
}

pub(super) fn check_hello(network: &Network, hello: &Hello) -> Result<(), Refusal> {
    let refuse = |cause, reason: String| Err(Refusal::new(cause, reason));
    if Version::from_number(hello.version).is_none() {
        let (start, newest) = (Goodbye::OTHER_VERSION, Version::NEWEST.number());
        let reason = format!("{start} {}, and this node 1 to {newest}", hello.version);
        return refuse(Cause::OtherVersion, reason);
    }
    if hello.network != network.id() {
        let reason = format!(
            "the caller belongs to another network, {:.8}, and this node to {:.8}; \
             both need the same network.toml",
            hello.network,
            network.id()
        );
        return refuse(Cause::OtherNetwork, reason);
    }
    Ok(())
}

/// `key` is `None` on a plain link.
pub(super) fn identify(
    network: &Network,
    listener: Role,
    key: Option<PublicKey>,
    hello: &Hello,
) -> Result<Caller, Refusal> {
    let refuse = |cause, reason: String| Err(Refusal::new(cause, reason));
    let node = key.and_then(|key| network.node_with(&key));
    match (key, node, hello.node) {
        (_, Some(node), Some(claimed)) if node == claimed => Ok(Caller::Node(node)),
        (_, Some(node), claimed) => {
            let claimed = claimed.map_or("a client".to_owned(), |claimed| claimed.to_string());
            refuse(Cause::NodeAsAnother, format!("the key of {node} claims to be {claimed}"))
        }
        (Some(listed), None, claimed) if !serves_client(network, key) => {
            let is_ahead = hello.config > network.config_number();
            let is_rotating = claimed.is_some()
                && hello.config < network.config_number()
                && network.has_listed(&listed);
            Err(unlisted(network, listed).passing_if(is_ahead || is_rotating))
        }
        (_, None, Some(claimed)) => {
            refuse(Cause::ClientAsNode, format!("a client claims to be {claimed}"))
        }
        _ if !sockets::serves_clients(listener) => {
            let reason = format!("{listener} serves no clients; use a router or an assembler");
            refuse(Cause::ForbiddenMessage, reason)
        }
        (None, ..) if !serves_client(network, key) => {
            let reason =
                "this network takes clients only over TLS, with a key listed in network.toml";
            refuse(Cause::PlainClient, reason.to_owned())
        }
        _ => Ok(Caller::Client(key)),
    }
}

#[cfg(test)]
mod tests {
    use arma_wire::{
        Clients, Endpoint, NetworkConfig, NetworkId, Party, PartyId, SecretKey, ShardId,
    };

    use super::*;

    const BATCHER: u8 = 3;
    const CLIENT: u8 = 5;
    const STRANGER: u8 = 6;
    const ADMIN: u8 = 7;

    fn key(seed: u8) -> PublicKey {
        SecretKey::from_seed([seed; 32]).public()
    }

    fn network(tls: bool) -> Network {
        let endpoint = |seed| Endpoint { address: format!("127.0.0.1:{seed}"), key: key(seed) };
        let party = Party {
            id: PartyId(1),
            admins: vec![key(ADMIN)],
            consenter: endpoint(1),
            routers: vec![endpoint(2)],
            batchers: vec![endpoint(BATCHER)],
            assemblers: vec![endpoint(4)],
        };
        let (limits, protocol, timeouts) = Default::default();
        let clients = Clients { signed: false, tls, keys: vec![key(CLIENT)] };
        let parties = vec![party];
        let config = NetworkConfig {
            version: 1,
            shards: 1,
            clients,
            limits,
            protocol,
            timeouts,
            parties,
            fabric: None,
        };
        Network::new(config).unwrap()
    }

    #[test]
    fn a_caller_is_only_ever_who_its_key_says() {
        let (batcher, consenter) = (PartyId(1).batcher(ShardId(0)), PartyId(1).consenter());
        let cases = [
            (true, Some(BATCHER), Some(batcher), Ok(Caller::Node(batcher))),
            (true, Some(CLIENT), None, Ok(Caller::Client(Some(key(CLIENT))))),
            (true, Some(ADMIN), None, Ok(Caller::Client(Some(key(ADMIN))))),
            (true, Some(ADMIN), Some(batcher), Err(Cause::ClientAsNode)),
            (false, None, None, Ok(Caller::Client(None))),
            (true, None, None, Err(Cause::PlainClient)),
            (false, None, Some(batcher), Err(Cause::ClientAsNode)),
            (true, Some(CLIENT), Some(batcher), Err(Cause::ClientAsNode)),
            (true, Some(BATCHER), Some(consenter), Err(Cause::NodeAsAnother)),
            (true, Some(BATCHER), None, Err(Cause::NodeAsAnother)),
            (true, Some(STRANGER), Some(batcher), Err(Cause::UnknownKey)),
            (false, Some(STRANGER), None, Err(Cause::UnknownKey)),
        ];
        for (tls, seed, node, expected) in cases {
            let network = network(tls);
            let hello = Hello {
                version: Version::V1.number(),
                network: network.id(),
                node,
                config: ConfigNumber(0),
            };
            let caller = identify(&network, Role::Router(0), seed.map(key), &hello);
            assert_eq!(caller.map_err(|refusal| refusal.cause), expected, "{seed:?} as {node:?}");
        }
    }

    #[test]
    fn a_listed_client_needs_the_right_version_network_and_role() {
        let network = network(true);
        let good = Hello {
            version: Version::V1.number(),
            network: network.id(),
            node: None,
            config: ConfigNumber(0),
        };
        for (role, hello, cause) in [
            (Role::Router(0), Hello { version: 0, ..good }, Cause::OtherVersion),
            (Role::Router(0), Hello { network: NetworkId([7; 32]), ..good }, Cause::OtherNetwork),
            (Role::Consenter, good, Cause::ForbiddenMessage),
        ] {
            let caller = identify(&network, role, Some(key(CLIENT)), &hello);
            let refusal = check_hello(&network, &hello).and(caller).unwrap_err();
            assert_eq!(refusal.cause, cause);
        }
    }
}
