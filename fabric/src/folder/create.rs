//! Turns a new network into one that serves a Fabric channel.

use std::path::{Path, PathBuf};

use arma_party::folder::{Extension, PartyExtra};
use arma_wire::units::Size;
use arma_wire::{
    ConfigError, Endpoint, Fabric, Gateway, Network, NetworkConfig, SecretKey, Transactions,
};

use super::addresses::{self, Taken};
use super::{
    ClientTls, DIR, GATEWAY_KEY, GENESIS, SETTINGS, SIGNER_KEY, Settings, TLS_CERTIFICATE, TLS_KEY,
    read, tls,
};
use crate::Error;
use crate::channel::Channel;
use crate::keys::SigningKey;

/// With its offset it fits the largest batch that a network may have.
const MOST_ENVELOPE_BYTES: usize = 15 << 20;
/// What an envelope has besides the payload and the signature that Fabric's limit counts.
const FRAMING_BYTES: usize = 8;

/// What Fabric's tools have made. Each list is by party.
#[derive(Clone, Debug)]
pub struct Sources {
    pub genesis_block: PathBuf,
    /// Each has a consenter's key in `keystore`.
    pub msp_folders: Vec<PathBuf>,
    pub tls: ClientTls,
    /// Each has `server.crt` and `server.key`. If empty, the `tls` beside each MSP folder.
    pub tls_folders: Vec<PathBuf>,
    /// Where the gateways serve clients. If empty, where the genesis block says, if that is on the
    /// party's host and free, and else on the next free port.
    pub addresses: Vec<String>,
}

/// The Fabric side of a network that is yet to be written.
pub struct NewNetwork {
    channel: Channel,
    members: Vec<Member>,
    addresses: Vec<String>,
    tls: ClientTls,
}

struct Member {
    consenter: u32,
    key: SecretKey,
    /// With their names.
    files: Vec<(&'static str, Vec<u8>)>,
}

impl NewNetwork {
    /// Reads and checks every file.
    pub fn read(sources: Sources) -> Result<Self, Error> {
        let Sources { genesis_block: path, msp_folders, tls, tls_folders, addresses } = sources;
        let genesis = read(&path)?;
        let channel = Channel::from_genesis(&genesis).map_err(|why| Error::in_file(&path, why))?;
        let size = channel.consenters.len();
        let counts = [
            ("MSP folders", Some(msp_folders.len())),
            ("TLS folders", Some(tls_folders.len()).filter(|count| *count > 0)),
            ("addresses", Some(addresses.len()).filter(|count| *count > 0)),
        ];
        for (what, count) in counts {
            if let Some(count) = count.filter(|count| *count != size) {
                let fault = format!("it lists {size} consenters, and {count} {what} were named");
                return Err(Error::in_file(&path, format_args!("{fault}; name one for each")));
            }
        }

        let mut members: Vec<Member> = Vec::new();
        for (at, msp) in msp_folders.iter().enumerate() {
            let (consenter, signer) = consenter_in(msp, &channel)?;
            if let Some(other) = members.iter().position(|other| other.consenter == consenter) {
                let other = &msp_folders[other];
                let fault = format_args!("this is consenter {consenter}'s, and so is {other:?}");
                return Err(Error::in_file(msp, format_args!("{fault}; each party needs its own")));
            }
            let key = SecretKey::generate(&mut rand::rng());
            let mut files = vec![
                (GENESIS, genesis.clone()),
                (SETTINGS, Settings::template(tls).into()),
                (GATEWAY_KEY, key.to_file().into()),
                (SIGNER_KEY, signer),
            ];
            if tls != ClientTls::Off {
                let folder = tls_folders.get(at).cloned().unwrap_or_else(|| msp.join("../tls"));
                files.extend(tls_files_in(&folder, tls, &channel)?);
            }
            members.push(Member { consenter, key, files });
        }
        Ok(Self { channel, members, addresses, tls })
    }

    pub fn parties(&self) -> usize {
        self.members.len()
    }

    /// What was made, in lines that go under the network's own.
    pub fn describe(&self, network: &Network) -> String {
        let (channel, tls) = (&self.channel, self.tls);
        let mut text =
            format!("  channel  {:?}, for {}, {tls}", channel.id, channel.dialect.name());
        for gateway in network.config().fabric.iter().flat_map(|fabric| &fabric.gateways) {
            let Gateway { party, consenter, addresses, .. } = gateway;
            let addresses = addresses.join(" and ");
            text += &format!("\n  gateway  {addresses}: party {party}, consenter {consenter}");
        }
        text
    }

    /// What will not work as the genesis block leads one to expect.
    pub fn warnings(&self, network: &Network) -> Vec<String> {
        let (channel, config, mut warnings) = (&self.channel, network.config(), Vec::new());
        for gateway in config.fabric.iter().flat_map(|fabric| &fabric.gateways) {
            let listed = channel.consenter(gateway.consenter).into_iter();
            let is_served =
                |at: &&String| gateway.addresses.iter().any(|it| addresses::are_same(it, at));
            for missed in listed.flat_map(|it| &it.endpoints).filter(|at| !is_served(at)) {
                warnings.push(format!(
                    "peers will look for party {} at {missed:?}, and its gateway is at {}; lead \
                     them there, or see --hosts, --base-port and --fabric-addresses",
                    gateway.party, gateway.addresses[0],
                ));
            }
        }
        for (party, member) in config.parties.iter().zip(&self.members) {
            let chain = member.files.iter().find(|(name, _)| *name == TLS_CERTIFICATE);
            if let Some(Err(cause)) = chain.map(|(_, chain)| tls::check_issuer(chain, channel)) {
                warnings.push(format!(
                    "no TLS authority of the channel vouches for the certificate of party {} \
                     ({cause}), so peers may refuse its gateway; see --fabric-tls",
                    party.id
                ));
            }
        }
        if channel.absolute_max_bytes > MOST_ENVELOPE_BYTES {
            warnings.push("envelopes are limited to 15MiB, which is below AbsoluteMaxBytes".into());
        }
        for name in channel.unsupported.iter().filter(|_| config.clients.signed) {
            warnings.push(format!("{name:?} uses Idemix or SHA-3, so its clients will be refused"));
        }
        warnings
    }

    fn gateways(&self, config: &NetworkConfig) -> Option<Vec<Gateway>> {
        let mut taken = Taken::by_nodes(config);
        // Wanted addresses go first, so that no port that is merely next takes one of them.
        let mut wanted = Vec::new();
        for (at, (party, member)) in config.parties.iter().zip(&self.members).enumerate() {
            let mut addresses = self.channel.consenter(member.consenter)?.endpoints.clone();
            match self.addresses.get(at) {
                Some(given) => {
                    taken.take(given);
                    addresses = vec![given.clone()];
                }
                None => {
                    addresses.retain(|it| addresses::is_on_host_of(party, it) && taken.take(it))
                }
            }
            wanted.push((party, member, addresses));
        }
        let mut gateways = Vec::new();
        for (party, Member { consenter, key, .. }, mut addresses) in wanted {
            if addresses.is_empty() {
                addresses.push(taken.take_next(party)?);
            }
            let link = Endpoint { address: taken.take_next(party)?, key: key.public() };
            gateways.push(Gateway { party: party.id, consenter: *consenter, addresses, link });
        }
        Some(gateways)
    }
}

impl Extension for NewNetwork {
    fn amend(&self, config: &mut NetworkConfig) -> Result<(), ConfigError> {
        let gateways = self.gateways(config).ok_or_else(|| {
            ConfigError::Invalid("no ports are left for the gateways; lower the base port".into())
        })?;
        // The gateways are the nodes' clients. TLS keeps others from going round the channel's
        // policy for readers.
        config.clients.keys.extend(gateways.iter().map(|gateway| gateway.link.key));
        config.clients.tls = true;
        if self.channel.absolute_max_bytes > 0 {
            let bytes = MOST_ENVELOPE_BYTES.min(self.channel.absolute_max_bytes + FRAMING_BYTES);
            let limits = &mut config.limits;
            limits.transaction_size = Size(bytes as u64);
            limits.batch_size =
                limits.batch_size.max(Size(Transactions::size_of_one(bytes) as u64));
        }
        config.fabric =
            Some(Fabric { genesis: hex::encode(self.channel.genesis_digest), gateways });
        Ok(())
    }

    fn files(&self, party_index: usize) -> Vec<PartyExtra> {
        let extra = |(name, bytes): &(&str, Vec<u8>)| PartyExtra {
            path: Path::new(DIR).join(name),
            bytes: bytes.clone(),
            is_secret: name.ends_with(".key"),
        };
        self.members.get(party_index).iter().flat_map(|it| &it.files).map(extra).collect()
    }
}

/// The consenter whose key is in an MSP folder, and that key's file.
fn consenter_in(msp: &Path, channel: &Channel) -> Result<(u32, Vec<u8>), Error> {
    let keystore = msp.join("keystore");
    let entries = keystore.read_dir().map_err(|cause| {
        let remedy = "name an orderer's own MSP folder, and not its organisation's";
        Error::in_file(&keystore, format_args!("cannot read it: {cause}; {remedy}"))
    })?;
    let mut fault = format!("nothing here is {}", SigningKey::FORMS);
    for path in entries.flatten().map(|entry| entry.path()).filter(|path| path.is_file()) {
        let file = read(&path)?;
        let Some(key) = SigningKey::from_pem(&file).map(|key| key.public()) else { continue };
        match channel.consenters.iter().find(|consenter| *consenter.key() == key) {
            Some(consenter) => return Ok((consenter.id, file)),
            None => fault = "no key here is that of a consenter in the genesis block".to_owned(),
        }
    }
    Err(Error::in_file(&keystore, fault))
}

fn tls_files_in(
    folder: &Path,
    mode: ClientTls,
    channel: &Channel,
) -> Result<[(&'static str, Vec<u8>); 2], Error> {
    let read = |name| {
        let remedy = "name the folders with --fabric-tls, or go without TLS with --plain-clients";
        read(&folder.join(name)).map_err(|error| Error::new(format_args!("{error}; {remedy}")))
    };
    let (chain, key) = (read("server.crt")?, read("server.key")?);
    tls::acceptor(mode, &chain, &key, channel).map_err(|fault| Error::in_file(folder, fault))?;
    Ok([(TLS_CERTIFICATE, chain), (TLS_KEY, key)])
}
