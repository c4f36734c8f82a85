//! What a Fabric network adds to a party's folder.
//!
//! ```text
//! fabric/genesis.block      block 0, which every role needs
//! fabric/gateway.toml       the gateway's settings
//! fabric/gateway.key        its key toward its party's nodes and the other gateways
//! fabric/signer.key         the MSP key with which it signs blocks
//! fabric/tls.crt, tls.key   what it shows to clients
//! data/gateway/             the signed headers
//! ```

mod addresses;
mod create;
mod settings;
mod tls;

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arma_party::folder::PartyFolder;
use arma_wire::{Gateway, Network, PartyId, SecretKey};
use tokio_rustls::TlsAcceptor;

pub use self::create::{NewNetwork, Sources};
pub use self::settings::ClientTls;
pub(crate) use self::settings::Settings;
use crate::Error;
use crate::channel::{Access, Channel};
use crate::keys::SigningKey;

const DIR: &str = "fabric";
const GENESIS: &str = "genesis.block";
const SETTINGS: &str = "gateway.toml";
const GATEWAY_KEY: &str = "gateway.key";
const SIGNER_KEY: &str = "signer.key";
const TLS_CERTIFICATE: &str = "tls.crt";
const TLS_KEY: &str = "tls.key";

/// Far above the genesis block of the largest channel.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// The Fabric part of a party's folder, with its genesis block read and checked.
#[derive(Debug)]
pub struct FabricFolder {
    dir: PathBuf,
    network: Arc<Network>,
    pub(crate) access: Arc<Access>,
}

/// If the party belongs to a Fabric network, gives its nodes the channel's rules for transactions.
pub fn attach(party: &mut PartyFolder) -> Result<Option<FabricFolder>, Error> {
    let (network, dir) = (party.network().clone(), party.dir().join(DIR));
    let Some(fabric) = &network.config().fabric else { return Ok(None) };
    let path = dir.join(GENESIS);
    let file = read(&path)?;
    if hex::encode(crate::block::sha256(&file)) != fabric.genesis {
        let fault = "this is not the genesis block that network.toml names; restore that one";
        return Err(Error::in_file(&path, fault));
    }
    let channel = Channel::from_genesis(&file).map_err(|fault| Error::in_file(&path, fault))?;
    let is_signed = network.config().clients.signed;
    let access = Arc::new(Access { channel: Arc::new(channel), is_signed });
    party.set_validator(access.clone());
    Ok(Some(FabricFolder { dir, network, access }))
}

impl FabricFolder {
    /// The party's own, and the others.
    pub(crate) fn gateways(&self, party: PartyId) -> Result<(Gateway, Vec<Gateway>), Error> {
        let all = self.network.config().fabric.iter().flat_map(|fabric| &fabric.gateways).cloned();
        let (mut own, others): (Vec<_>, _) = all.partition(|gateway| gateway.party == party);
        let own =
            own.pop().ok_or_else(|| Error::new("network.toml gives this party no gateway"))?;
        Ok((own, others))
    }

    pub(crate) fn settings(&self) -> Result<Settings, Error> {
        let path = self.dir.join(SETTINGS);
        Settings::parse(&read(&path)?, self.network.config().timeouts.forward)
            .map_err(|fault| Error::in_file(&path, fault))
    }

    pub(crate) fn gateway_key(&self, own: &Gateway) -> Result<SecretKey, Error> {
        let path = self.dir.join(GATEWAY_KEY);
        let key = SecretKey::from_file(&read_secret(&path)?);
        key.ok().filter(|key| key.public() == own.link.key).ok_or_else(|| {
            Error::in_file(
                &path,
                "this is not the key that network.toml gives the gateway; restore it",
            )
        })
    }

    pub(crate) fn signing_key(&self, own: &Gateway) -> Result<SigningKey, Error> {
        let (path, id) = (self.dir.join(SIGNER_KEY), own.consenter);
        let expected = self.access.channel.consenter(id).map(|consenter| consenter.key());
        let key = SigningKey::from_pem(&read_secret(&path)?);
        key.filter(|key| Some(&key.public()) == expected).ok_or_else(|| {
            let fault = format_args!("this is not the key of the genesis block's consenter {id}");
            Error::in_file(&path, format_args!("{fault}; copy it from that consenter's MSP folder"))
        })
    }

    pub(crate) fn tls(&self, mode: ClientTls) -> Result<Option<TlsAcceptor>, Error> {
        if mode == ClientTls::Off {
            return Ok(None);
        }
        let chain = read(&self.dir.join(TLS_CERTIFICATE))?;
        let key = read_secret(&self.dir.join(TLS_KEY))?;
        let acceptor = tls::acceptor(mode, &chain, &key, &self.access.channel);
        acceptor.map(Some).map_err(|fault| Error::in_file(&self.dir, fault))
    }
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let (file, mut bytes) = (File::open(path).map_err(Error::cannot("read", path))?, Vec::new());
    match file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).map_err(Error::cannot("read", path))? {
        size if size as u64 == MAX_FILE_BYTES => {
            Err(Error::in_file(path, "this is too large to be a genesis block, a key or a config"))
        }
        _ => Ok(bytes),
    }
}

fn read_secret(path: &Path) -> Result<Vec<u8>, Error> {
    if path.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o007 != 0) {
        let remedy = format_args!("run `chmod 600 {}`", path.display());
        return Err(Error::in_file(path, format_args!("every user can get at this key; {remedy}")));
    }
    read(path)
}
