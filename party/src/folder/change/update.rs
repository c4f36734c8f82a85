//! New keys and nodes for a party that is running.

use arma_wire::{Endpoint, Party, Role};

use crate::folder::addresses::{Host, next_port};
use crate::folder::create::{CreateError, new_key};
use crate::folder::draft::Draft;
use crate::folder::keys::key_path;
use crate::folder::public_half::PublicHalf;
use crate::folder::{ADMIN_KEY, FolderError, PartyFolder};

#[derive(Clone, Debug, Default)]
pub struct Update {
    /// The nodes that get new keys.
    pub rotate: Vec<Role>,
    /// One new admin key takes the place of all.
    pub rotate_admin: bool,
    /// How many there are to be. They come and go at the end of the list.
    pub routers: Option<u16>,
    pub assemblers: Option<u16>,
}

impl PartyFolder {
    /// Writes the new keys beside the present ones, where they wait for a config that lists them.
    /// Gives the party's public half as it would then be.
    pub fn stage(&self, update: &Update) -> Result<String, CreateError> {
        let (network, id) = (self.network(), self.party());
        let mut party =
            network.party(id).filter(|_| network.is_member(id)).cloned().ok_or_else(|| {
                FolderError::new(self.dir(), format!("party {id} was removed from the network"))
            })?;
        let before = party.clone();
        for (count, role) in
            [(update.routers, Role::Router(0)), (update.assemblers, Role::Assembler(0))]
        {
            let Some(count) = count.map(usize::from) else { continue };
            list_of(&mut party, role).truncate(count);
            while list_of(&mut party, role).len() < count {
                let first = list_of(&mut party, role)[0].clone();
                let address = self.free_address(&first, &party)?;
                list_of(&mut party, role).push(Endpoint { address, ..first });
            }
        }

        let mut draft = Draft::default();
        let mut stage = |path: std::path::PathBuf| {
            let key = new_key();
            let staged = path.with_extension(format!("{:.8}.key", key.public()));
            draft.add_key(staged.file_name().unwrap_or_default(), &key);
            key.public()
        };
        for role in Vec::from_iter(party.nodes().map(|(node, _)| node.role)) {
            if update.rotate.contains(&role) || before.endpoint(role).is_none() {
                endpoint_of(&mut party, role).key = stage(key_path(self.dir(), role));
            }
        }
        if update.rotate_admin {
            party.admins = vec![stage(ADMIN_KEY.into())];
        }
        draft.publish(&self.dir().join("keys"))?;
        Ok(PublicHalf::text_for_party(&party))
    }

    /// The next port on the host of `neighbour`.
    fn free_address(&self, neighbour: &Endpoint, own: &Party) -> Result<String, CreateError> {
        let host = Host::of(neighbour).ok_or(CreateError::NoHost)?;
        let taken = Vec::from_iter(self.network().config().parties.iter().chain([own]));
        let port = next_port(&taken, &host);
        u16::try_from(port)
            .map(|port| format!("{host}:{port}"))
            .map_err(|_| CreateError::Ports(port))
    }
}

/// The routers for a router, and otherwise the assemblers.
fn list_of(party: &mut Party, role: Role) -> &mut Vec<Endpoint> {
    if matches!(role, Role::Router(_)) { &mut party.routers } else { &mut party.assemblers }
}

fn endpoint_of(party: &mut Party, role: Role) -> &mut Endpoint {
    match role {
        Role::Router(index) | Role::Assembler(index) => {
            &mut list_of(party, role)[usize::from(index)]
        }
        Role::Batcher(shard) => &mut party.batchers[shard.index()],
        Role::Consenter => &mut party.consenter,
    }
}
