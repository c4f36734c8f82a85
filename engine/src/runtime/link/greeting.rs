//! Decides who has dialled, from the key that they proved and the `Hello` that they sent.

use arma_wire::message::{Hello, PROTOCOL_VERSION};
use arma_wire::{Network, NodeId, PublicKey, Role};

use super::error::Refusal;
use crate::runtime::counters::Cause;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Caller {
    Node(NodeId),
    Client(Option<PublicKey>),
}

/// `key` is `None` on a plain link.
pub(super) fn identify(
    network: &Network,
    listener: Role,
    key: Option<PublicKey>,
    hello: &Hello,
) -> Result<Caller, Refusal> {
    let refuse = |cause, reason: String| Err(Refusal::new(cause, reason));
    if hello.version != PROTOCOL_VERSION {
        let reason = format!(
            "the caller speaks protocol version {}, and this node {PROTOCOL_VERSION}",
            hello.version
        );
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
    let node = key.and_then(|key| network.node_with(&key));
    match (key, node, hello.node) {
        (_, Some(node), Some(claimed)) if node == claimed => Ok(Caller::Node(node)),
        (_, Some(node), claimed) => {
            let claimed = claimed.map_or("a client".to_owned(), |claimed| claimed.to_string());
            refuse(Cause::NodeAsAnother, format!("the key of {node} claims to be {claimed}"))
        }
        (Some(key), None, _) if !network.lists_client(&key) => {
            refuse(Cause::UnknownKey, format!("the key {key} is not listed in network.toml"))
        }
        (_, None, Some(claimed)) => {
            refuse(Cause::ClientAsNode, format!("a client claims to be {claimed}"))
        }
        _ if !matches!(listener, Role::Router(_) | Role::Assembler(_)) => {
            let reason = format!("{listener} serves no clients; use a router or an assembler");
            refuse(Cause::ForbiddenMessage, reason)
        }
        (None, ..) if network.config().clients.tls => {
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

    fn key(seed: u8) -> PublicKey {
        SecretKey::from_seed([seed; 32]).public()
    }

    fn network(tls: bool) -> Network {
        let endpoint = |seed| Endpoint { address: format!("127.0.0.1:{seed}"), key: key(seed) };
        let party = Party {
            id: PartyId(1),
            consenter: endpoint(1),
            routers: vec![endpoint(2)],
            batchers: vec![endpoint(BATCHER)],
            assemblers: vec![endpoint(4)],
        };
        let (limits, protocol, timeouts) = Default::default();
        let clients = Clients { signed: false, tls, keys: vec![key(CLIENT)] };
        let parties = vec![party];
        let config =
            NetworkConfig { version: 1, shards: 1, clients, limits, protocol, timeouts, parties };
        Network::new(config).unwrap()
    }

    #[test]
    fn a_caller_is_only_ever_who_its_key_says() {
        let (batcher, consenter) = (PartyId(1).batcher(ShardId(0)), PartyId(1).consenter());
        let cases = [
            (true, Some(BATCHER), Some(batcher), Ok(Caller::Node(batcher))),
            (true, Some(CLIENT), None, Ok(Caller::Client(Some(key(CLIENT))))),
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
            let hello = Hello { version: PROTOCOL_VERSION, network: network.id(), node };
            let caller = identify(&network, Role::Router(0), seed.map(key), &hello);
            assert_eq!(caller.map_err(|refusal| refusal.cause), expected, "{seed:?} as {node:?}");
        }
    }

    #[test]
    fn a_listed_client_needs_the_right_version_network_and_role() {
        let network = network(true);
        let good = Hello { version: PROTOCOL_VERSION, network: network.id(), node: None };
        for (role, hello, cause) in [
            (Role::Router(0), Hello { version: 0, ..good }, Cause::OtherVersion),
            (Role::Router(0), Hello { network: NetworkId([7; 32]), ..good }, Cause::OtherNetwork),
            (Role::Consenter, good, Cause::ForbiddenMessage),
        ] {
            let refusal = identify(&network, role, Some(key(CLIENT)), &hello).unwrap_err();
            assert_eq!(refusal.cause, cause);
        }
    }
}
