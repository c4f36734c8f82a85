//! A channel, as its genesis block describes it.

mod access;
mod certificate;
mod endpoints;
mod msp;
mod policy;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;

pub(crate) use self::access::{Access, unix_seconds};
use self::msp::{Member, Msp};
use self::policy::Policy;
use crate::block::{self, Dialect, Hash};
use crate::envelope::{self, Envelope};
use crate::keys::VerifyingKey;
use crate::proto::config::{self, Group, Identity, MspConfig, Typed, decode};
use crate::proto::{self, BlockHeader};

#[derive(Debug)]
pub(crate) struct Channel {
    pub(crate) id: String,
    pub(crate) dialect: Dialect,
    /// Of the whole file.
    pub(crate) genesis_digest: Hash,
    pub(crate) genesis_header_hash: Hash,
    pub(crate) genesis_delivery: Bytes,
    pub(crate) consenters: Vec<Consenter>,
    /// 0 if the config sets none.
    pub(crate) absolute_max_bytes: usize,
    /// In PEM: every organisation's roots and intermediates for TLS.
    pub(crate) tls_authorities: Vec<Vec<u8>>,
    /// Organisations whose MSP is of a kind that is not checked here, so that none of their
    /// members is let in.
    pub(crate) unsupported: Vec<String>,
    msps: Vec<Msp>,
    writers: Policy,
    readers: Policy,
}

#[derive(Debug)]
pub(crate) struct Consenter {
    pub(crate) id: u32,
    /// Where the channel's peers and clients look for it, as `host:port`.
    pub(crate) endpoints: Vec<String>,
    member: Member,
}

impl Consenter {
    pub(crate) fn key(&self) -> &VerifyingKey {
        &self.member.key
    }
}

impl Channel {
    /// The error goes on from the file's name.
    pub(crate) fn from_genesis(file: &[u8]) -> Result<Self, String> {
        let (header, dialect, id, root) = open_genesis(file)?;
        let orderer = root.groups.get("Orderer").ok_or("its config has no Orderer group")?;

        let (mut msps, mut tls_authorities, mut unsupported) = (Vec::new(), Vec::new(), Vec::new());
        let mut addresses = BTreeMap::new();
        for (name, organisation) in root.groups.values().flat_map(|section| &section.groups) {
            let Some(config) = x509_msp_of(organisation)? else {
                unsupported.push(name.clone());
                continue;
            };
            msps.push(Msp::new(&config)?);
            tls_authorities.extend([config.tls_root_certs, config.tls_intermediate_certs].concat());
            let listed: config::Addresses = organisation.value("Endpoints")?;
            addresses.entry(config.name).or_insert_with(Vec::new).extend(listed.addresses);
        }

        let listed = orderer.value::<config::Orderers>("Orderers")?.consenters;
        let consenter = |consenter: &config::Consenter| {
            let config::Consenter { id, msp_id, identity, .. } = consenter;
            if listed.iter().filter(|other| other.id == *id).count() > 1 {
                return Err(format!("it lists consenter {id} twice"));
            }
            let identity = Identity {
                msp_id: msp_id.clone(),
                certificate: identity.clone(),
                certificate_id: String::new(),
            };
            let member = member_among(&msps, &identity).map_err(|reason| {
                format!("no peer would accept a signature of consenter {id}: {reason}")
            })?;
            let addresses = addresses.get(msp_id).map_or(&[][..], Vec::as_slice);
            Ok(Consenter {
                id: *id,
                endpoints: endpoints::of(consenter, &listed, addresses),
                member,
            })
        };
        let size: config::BatchSize = orderer.value("BatchSize")?;
        let channel = Self {
            id,
            dialect,
            genesis_digest: block::sha256(file),
            genesis_header_hash: block::header_hash(&header),
            genesis_delivery: block::delivery_of_file(file),
            consenters: listed.iter().map(consenter).collect::<Result<_, _>>()?,
            absolute_max_bytes: size.absolute_max_bytes as usize,
            tls_authorities,
            unsupported,
            writers: Policy::new(&root, "Writers", &msps)?,
            readers: Policy::new(&root, "Readers", &msps)?,
            msps,
        };
        channel.check_quorums(&Policy::new(orderer, "BlockValidation", &channel.msps)?)?;
        Ok(channel)
    }

    /// The signatures that a block carries: ⌈(N+F+1)/2⌉, which is what `configtxgen` asks for.
    pub(crate) fn quorum(&self) -> usize {
        let size = self.consenters.len();
        (size + (size - 1) / 3 + 1).div_ceil(2)
    }

    pub(crate) fn consenter(&self, id: u32) -> Option<&Consenter> {
        self.consenters.iter().find(|consenter| consenter.id == id)
    }

    /// A gateway takes the first quorum that it gets. Trying each run of neighbours finds a policy
    /// that wants more signatures, or those of some one consenter.
    fn check_quorums(&self, validation: &Policy) -> Result<(), String> {
        if self.consenters.is_empty() {
            let remedy = "make it with OrdererType BFT or arma, and a ConsenterMapping";
            return Err(format!("it lists no consenters; {remedy}"));
        }
        let (size, quorum) = (self.consenters.len(), self.quorum());
        let members = self.consenters.iter().map(|consenter| &consenter.member).cycle();
        let passes =
            |first| validation.is_met_by(&Vec::from_iter(members.clone().skip(first).take(quorum)));
        if !(0..size).all(passes) {
            return Err(format!(
                "its BlockValidation policy is not met by any {quorum} of its {size} consenters; \
                 leave that policy to configtxgen"
            ));
        }
        Ok(())
    }
}

/// The header, the dialect that its data hash shows, the channel's id and its config.
fn open_genesis(file: &[u8]) -> Result<(BlockHeader, Dialect, String, Group), String> {
    const REMEDY: &str = "name the file that `configtxgen -outputBlock` wrote";
    let block = proto::Block::decode(file).ok().and_then(|block| block.header.zip(block.data));
    let (header, data) = block.ok_or(format!("this is not a Fabric block; {REMEDY}"))?;
    if header.number != 0 {
        return Err(format!("this is block {}, and not a genesis block; {REMEDY}", header.number));
    }
    let entries = || data.entries.iter().map(Vec::as_slice);
    let dialect = [Dialect::Classic, Dialect::X]
        .into_iter()
        .find(|dialect| header.data_hash == dialect.data_hash(entries()))
        .ok_or("its data does not match its hash in either dialect, so the file is damaged")?;
    let envelope = entries().next().and_then(Envelope::parse_leniently);
    let envelope = (envelope.filter(|envelope| envelope.kind == envelope::CONFIG))
        .ok_or(format!("this block holds no channel config; {REMEDY}"))?;
    let config = decode::<config::ConfigEnvelope>(envelope.data, "config")?.config;
    let root = config.and_then(|config| config.channel_group).ok_or("its config is empty")?;
    Ok((header, dialect, envelope.channel.to_owned(), root))
}

/// `None` for Idemix, and for signatures over SHA-3.
fn x509_msp_of(organisation: &Group) -> Result<Option<MspConfig>, String> {
    let Typed { kind: 0, value } = organisation.value("MSP")? else { return Ok(None) };
    let config: MspConfig = decode(&value, "MSP")?;
    let family = config.crypto.as_ref().map_or("", |crypto| &crypto.signature_hash_family);
    Ok(matches!(family, "" | "SHA2").then_some(config))
}

fn member_among(msps: &[Msp], identity: &Identity) -> Result<Member, &'static str> {
    let msp = msps.iter().find(|msp| msp.id == identity.msp_id);
    let msp = msp.ok_or("the creator's MSP is not among the channel's")?;
    msp.member(msp.certificate_of(identity)?)
}
