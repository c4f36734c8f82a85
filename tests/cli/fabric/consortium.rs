//! A channel's organisations and genesis block, and an Arma network that serves it.
//!
//! In `Shop`, an intermediate issues the members, and clients and admins may write. Peers and
//! admins may read. `Orderers` has the consenters, which may do both.

use std::fs;

use ring::digest::{SHA256, digest};

use super::identity::{Identity, Request};
use super::protobuf::{bytes, message, number};
use crate::cluster::Cluster;

pub(super) const CHANNEL: &str = "shop";
pub(super) const ABSOLUTE_MAX_BYTES: usize = 300_000;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Dialect {
    Classic,
    X,
}

pub(super) fn sha256(bytes: &[u8]) -> Vec<u8> {
    digest(&SHA256, bytes).as_ref().to_vec()
}

impl Dialect {
    pub(super) fn data_hash(self, envelopes: &[Vec<u8>]) -> Vec<u8> {
        let length = |envelope: &Vec<u8>| match self {
            Self::Classic => Vec::new(),
            Self::X => (envelope.len() as u32).to_be_bytes().to_vec(),
        };
        sha256(&Vec::from_iter(envelopes.iter().flat_map(|it| [length(it), it.clone()])).concat())
    }
}

pub(super) struct Consortium {
    pub(super) dialect: Dialect,
    /// Consenter ids count from 10, so that nothing can mistake them for parties.
    pub(super) consenters: Vec<Identity>,
    pub(super) shop_root: Identity,
    pub(super) shop: Identity,
    pub(super) tls_root: Identity,
    /// Writes and reads, and Fabric-X knows its certificate's id.
    pub(super) admin: Identity,
    pub(super) revoked: Identity,
    /// What the orderers' organisation lists.
    pub(super) endpoints: Vec<String>,
    /// The signatures that the policy for blocks asks for.
    pub(super) quorum: usize,
    orderers: Identity,
    pub(super) revocation_list: Vec<u8>,
}

impl Consortium {
    pub(super) fn new(dialect: Dialect, parties: usize) -> Self {
        let (orderers, shop_root) = (Identity::root("Orderers"), Identity::root("Shop"));
        let shop = shop_root.issue(Request::authority());
        let revoked = shop.issue(Request::in_unit("admin"));
        let consenter = |at| {
            let key = if at == 1 { &rcgen::PKCS_ED25519 } else { &rcgen::PKCS_ECDSA_P256_SHA256 };
            orderers.issue(Request::in_unit("orderer").with_key(key))
        };
        Self {
            dialect,
            consenters: (0..parties).map(consenter).collect(),
            tls_root: Identity::root(""),
            admin: shop.issue(Request::in_unit("admin")),
            revocation_list: shop.revocation_of(&revoked).into(),
            revoked,
            endpoints: Vec::new(),
            quorum: 2 * parties / 3 + 1,
            shop_root,
            shop,
            orderers,
        }
    }

    pub(super) fn genesis(&self) -> Vec<u8> {
        let header = message(1, &[message(1, &[number(1, 1), bytes(4, CHANNEL)])]);
        let config = message(2, &[message(1, &[message(2, &self.config())])]);
        let envelope = message(1, &[header, config]);
        let data_hash = self.dialect.data_hash(std::slice::from_ref(&envelope));
        [message(1, &[bytes(3, data_hash)]), message(2, &[bytes(1, envelope)]), bytes(3, "")]
            .concat()
    }

    fn config(&self) -> Vec<Vec<u8>> {
        let group = |name, parts: &[Vec<u8>]| message(2, &[bytes(1, name), message(2, parts)]);
        let value = |name, fields: &[Vec<u8>]| {
            message(3, &[bytes(1, name), message(2, &[message(2, fields)])])
        };
        let policy = |name, kind, fields: &[Vec<u8>]| {
            let policy = message(2, &[number(1, kind), message(2, fields)]);
            message(4, &[bytes(1, name), message(2, &[policy])])
        };
        let any = ["Writers", "Readers"].map(|name| policy(name, 3, &[bytes(1, name)])).concat();
        let out_of = |name, needed, principals: Vec<Vec<u8>>| {
            let rules = (0..principals.len() as u64).flat_map(|at| message(2, &[number(1, at)]));
            let rule = message(2, &[message(2, &[number(1, needed), rules.collect()])]);
            policy(name, 1, &[rule, principals.concat()])
        };
        let roles = |name, msp, roles: &[u64]| {
            let role = |role: &u64| message(3, &[message(2, &[bytes(1, msp), number(2, *role)])]);
            out_of(name, 1, roles.iter().map(role).collect())
        };
        let msp = |root: &Identity, more: &[Vec<u8>]| {
            let roots =
                [bytes(2, root.certificate.pem()), bytes(9, self.tls_root.certificate.pem())];
            value("MSP", &[message(2, &[bytes(1, root.msp), roots.concat(), more.concat()])])
        };

        let unit = |(field, name)| message(field, &[bytes(2, name)]);
        let units = [(2, "client"), (3, "peer"), (4, "admin"), (5, "orderer")].map(unit).concat();
        let shop_msp = [
            bytes(3, self.shop.certificate.pem()),
            bytes(5, &self.revocation_list),
            message(11, &[number(1, 1), units]),
            bytes(12, self.admin.certificate.pem()),
        ];
        let shop = [
            msp(&self.shop_root, &shop_msp),
            roles("Writers", "Shop", &[1, 2]),
            roles("Readers", "Shop", &[1, 3]),
        ];
        let orderers = [
            msp(&self.orderers, &[]),
            value("Endpoints", &Vec::from_iter(self.endpoints.iter().map(|it| bytes(1, it)))),
            roles("Writers", "Orderers", &[0]),
            roles("Readers", "Orderers", &[0]),
        ];
        let listed = (10..).zip(&self.consenters).map(|(id, consenter)| {
            let identity = [bytes(4, consenter.msp), bytes(5, consenter.certificate.pem())];
            message(1, &[number(1, id), bytes(2, "127.0.0.1"), identity.concat()])
        });
        let signers = self.consenters.iter();
        let signers = signers.map(|it| message(3, &[number(1, 2), bytes(2, it.creator())]));
        let orderer = [
            group("Orderers", &orderers),
            value("Orderers", &Vec::from_iter(listed)),
            value("BatchSize", &[number(2, ABSOLUTE_MAX_BYTES as u64)]),
            out_of("BlockValidation", self.quorum as u64, signers.collect()),
            any.clone(),
        ];
        let application = [group("Shop", &shop), any.clone()];
        vec![group("Orderer", &orderer), group("Application", &application), any]
    }

    /// Writes what Fabric's tools would, and gives the `arma init` that takes it.
    pub(super) fn write_in(&self, cluster: &Cluster) -> String {
        fs::write(cluster.path("genesis.block"), self.genesis()).unwrap();
        let mut msps = Vec::new();
        for (at, consenter) in (1..).zip(&self.consenters) {
            let server = self.tls_root.issue(Request::in_unit("tls"));
            for (name, text) in [
                ("msp/keystore/priv_sk", consenter.key.serialize_pem()),
                ("tls/server.crt", server.certificate.pem()),
                ("tls/server.key", server.key.serialize_pem()),
            ] {
                let path = cluster.path(&format!("orderer{at}/{name}"));
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(path, text).unwrap();
            }
            msps.push(format!("orderer{at}/msp"));
        }
        let (port, msps) = (cluster.base_port(), msps.join(","));
        format!("init net --base-port {port} --fabric genesis.block --fabric-msp {msps}")
    }

    #[track_caller]
    pub(super) fn init(&self, flags: &str) -> Cluster {
        let cluster = Cluster::empty();
        cluster.arma(&format!("{} {flags}", self.write_in(&cluster))).succeeds();
        cluster
    }
}
