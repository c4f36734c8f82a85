//! Making keys, folders and network configs.
//!
//! Parties that share no secrets each call [`keygen_party`], clients call [`keygen_client`], and
//! anyone gives their public halves to [`genesis`]. [`init`] does all of that in one place.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use arma_wire::{
    Clients, ConfigError, Endpoint, Network, NetworkConfig, Party, PartyId, Protocol, PublicKey,
    SecretKey,
};

use super::addresses::{Host, first_ports};
use super::draft::Draft;
use super::keys::key_path;
use super::public_half::{PUBLIC_FILE, PublicHalf};
use super::{ADMIN_KEY, FolderError, NETWORK_FILE, PARTY_FILE, templates};

#[derive(Debug, thiserror::Error)]
pub enum CreateError {
    #[error(transparent)]
    File(#[from] FolderError),
    #[error("these do not make a network: {0}")]
    Config(#[from] ConfigError),
    #[error("the nodes need ports up to {0}, and there are only 65535; lower the base port")]
    Ports(usize),
    #[error("the parties are not on this machine, so name the new one's host with --host")]
    NoHost,
}

/// How many nodes a party has, besides its consenter, and where their ports start.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub shards: u16,
    pub routers: u16,
    pub assemblers: u16,
    /// Every assembler serves from the batchers' logs, and not only the first.
    pub all_share_logs: bool,
    pub base_port: u16,
}

/// What a new network asks of clients and transactions.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub signed: bool,
    pub client_tls: bool,
    pub window: u32,
}

/// Where the parties of a new network run.
#[derive(Clone, Debug)]
pub enum Sites {
    /// This many, all on this machine.
    Loopback(u8),
    /// One party on each.
    Hosts(Vec<Host>),
}

/// What a service on top of the engine adds to a new network.
pub trait Extension {
    fn amend(&self, config: &mut NetworkConfig) -> Result<(), ConfigError>;

    /// For the party at this place in the config.
    fn files(&self, party_index: usize) -> Vec<PartyExtra>;
}

/// A further file in a party's folder.
pub struct PartyExtra {
    pub path: PathBuf,
    pub bytes: Vec<u8>,
    pub is_secret: bool,
}

/// Writes a network config, a folder for each party, and one with this many clients' keys.
pub fn init(
    dir: &Path,
    sites: Sites,
    shape: Shape,
    rules: Rules,
    clients: u16,
    extension: Option<&dyn Extension>,
) -> Result<Network, CreateError> {
    let hosts = match sites {
        Sites::Loopback(parties) => Host::loopbacks(parties, shape.nodes()),
        Sites::Hosts(hosts) => hosts,
    };
    let ports = first_ports(&hosts, shape.base_port, shape.nodes());
    let parties = (1..).map(PartyId).zip(hosts.iter().zip(ports));
    let parties = parties.map(|(id, (host, port))| NewParty::generate(id, host, port, shape));
    let parties: Vec<NewParty> = parties.collect::<Result<_, _>>()?;
    let clients: Vec<SecretKey> = (0..clients).map(|_| new_key()).collect();
    let mut network = assemble(
        parties.iter().map(|party| party.public.clone()).collect(),
        clients.iter().map(SecretKey::public).collect(),
        rules,
    )?;
    if let Some(extension) = extension {
        let mut config = network.config().clone();
        extension.amend(&mut config)?;
        network = Network::new(config)?;
    }

    let network_text = templates::network_file(network.config());
    let mut draft = Draft::default();
    for (index, party) in parties.iter().enumerate() {
        let folder = PathBuf::from(format!("party-{}", party.public.id));
        party.add_to(&mut draft, &folder);
        for extra in extension.iter().flat_map(|extension| extension.files(index)) {
            draft.add_bytes(folder.join(extra.path), extra.bytes, extra.is_secret);
        }
        draft.add(folder.join(NETWORK_FILE), network_text.clone());
    }
    for (number, key) in (1..).zip(&clients) {
        draft.add_key(Path::new("client").join(client_key_name(number)), key);
    }
    draft.add(Path::new("client").join(NETWORK_FILE), network_text.clone());
    draft.add(NETWORK_FILE, network_text);
    draft.publish(dir)?;
    Ok(network)
}

/// Writes a party's folder, all but its network config. Gives the path of its public half.
pub fn keygen_party(
    dir: &Path,
    id: PartyId,
    host: &Host,
    shape: Shape,
) -> Result<PathBuf, CreateError> {
    let party = NewParty::generate(id, host, shape.base_port.into(), shape)?;
    let mut draft = Draft::default();
    party.add_to(&mut draft, Path::new(""));
    draft.add(PUBLIC_FILE, PublicHalf::text_for_party(&party.public));
    draft.publish(dir)?;
    Ok(dir.join(PUBLIC_FILE))
}

/// Writes a client's folder, all but its network config. Gives the path of its public half.
pub fn keygen_client(dir: &Path) -> Result<PathBuf, CreateError> {
    let key = new_key();
    let mut draft = Draft::default();
    draft.add_key(client_key_name(1), &key);
    draft.add(PUBLIC_FILE, PublicHalf::text_for_client(&key.public()));
    draft.publish(dir)?;
    Ok(dir.join(PUBLIC_FILE))
}

/// Writes the network config of these public halves. Their order makes no difference, so anyone
/// who has them can check the result.
pub fn genesis(out: &Path, halves: &[PathBuf], rules: Rules) -> Result<Network, CreateError> {
    let mut parties = BTreeMap::<PartyId, (Party, &Path)>::new();
    let mut clients = BTreeMap::<PublicKey, &Path>::new();
    for path in halves {
        let half = PublicHalf::read(path)?;
        let clash = |message: String| Err(FolderError::new(path, message).into());
        for key in half.clients {
            if let Some(other) = clients.insert(key, path) {
                return clash(format!("this client is also in {other:?}; name each file once"));
            }
        }
        for party in half.parties {
            let (id, shards) = (party.id, party.batchers.len());
            if let Some((_, other)) = parties.get(&id) {
                return clash(format!("party {id} is also in {other:?}; each needs its own --id"));
            }
            if let Some((first, other)) = parties.values().find(|p| p.0.batchers.len() != shards) {
                return clash(format!(
                    "party {id} has keys for {shards} shards, but {other:?} has them for {}; all \
                     must pass the same --shards to `arma keygen party`",
                    first.batchers.len()
                ));
            }
            parties.insert(id, (party, path));
        }
    }
    let missing = |what: &str| {
        let message = format!("no file is a {what}'s; add one made by `arma keygen {what}`");
        Err(ConfigError::Invalid(message).into())
    };
    if parties.is_empty() {
        return missing("party");
    }
    if clients.is_empty() && (rules.signed || rules.client_tls) {
        return missing("client");
    }
    let parties = parties.into_values().map(|(party, _)| party).collect();
    let network = assemble(parties, clients.into_keys().collect(), rules)?;

    Draft::publish_file(out, templates::network_file(network.config()))?;
    Ok(network)
}

fn assemble(
    parties: Vec<Party>,
    keys: Vec<PublicKey>,
    rules: Rules,
) -> Result<Network, ConfigError> {
    let shards = parties.first().map_or(1, |party| party.batchers.len());
    Network::new(NetworkConfig {
        version: NetworkConfig::VERSION,
        shards: u16::try_from(shards).unwrap_or(u16::MAX),
        clients: Clients { signed: rules.signed, tls: rules.client_tls, keys },
        limits: Default::default(),
        protocol: Protocol { window: rules.window, ..Protocol::default() },
        timeouts: Default::default(),
        parties,
        fabric: None,
    })
}

impl Shape {
    pub(super) fn nodes(self) -> usize {
        1 + [self.shards, self.routers, self.assemblers].map(usize::from).iter().sum::<usize>()
    }
}

pub(super) struct NewParty {
    sharing_assemblers: u16,
    pub(super) public: Party,
    /// In the order of [`Party::nodes`].
    secrets: Vec<SecretKey>,
    admin: SecretKey,
}

impl NewParty {
    pub(super) fn generate(
        id: PartyId,
        host: &Host,
        first_port: usize,
        shape: Shape,
    ) -> Result<Self, CreateError> {
        let last_port = first_port + shape.nodes() - 1;
        if u16::try_from(last_port).is_err() {
            return Err(CreateError::Ports(last_port));
        }
        let mut secrets = Vec::new();
        let mut next_node = || {
            let (key, port) = (new_key(), first_port + secrets.len());
            let endpoint = Endpoint { address: format!("{host}:{port}"), key: key.public() };
            secrets.push(key);
            endpoint
        };
        let routers = (0..shape.routers).map(|_| next_node()).collect();
        let batchers = (0..shape.shards).map(|_| next_node()).collect();
        let consenter = next_node();
        let assemblers = (0..shape.assemblers).map(|_| next_node()).collect();
        let admin = new_key();
        let admins = vec![admin.public()];
        Ok(Self {
            sharing_assemblers: if shape.all_share_logs { shape.assemblers } else { 1 },
            public: Party { id, admins, consenter, routers, batchers, assemblers },
            secrets,
            admin,
        })
    }

    pub(super) fn add_to(&self, draft: &mut Draft, folder: &Path) {
        for ((node, _), key) in self.public.nodes().zip(&self.secrets) {
            draft.add_key(key_path(folder, node.role), key);
        }
        draft.add_key(folder.join("keys").join(ADMIN_KEY), &self.admin);
        draft.add(
            folder.join(PARTY_FILE),
            templates::party_file(self.public.id, self.sharing_assemblers),
        );
    }
}

pub(super) fn new_key() -> SecretKey {
    SecretKey::generate(&mut rand::rng())
}

fn client_key_name(number: u16) -> String {
    if number == 1 { "client.key".to_owned() } else { format!("client-{number}.key") }
}
