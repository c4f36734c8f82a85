//! The flags that say what is to change.

use std::path::PathBuf;

use arma_party::folder::change::{EditError, Edits, Setting};
use arma_wire::{PartyId, PublicKey};

use crate::exit::wrong_usage;

#[derive(clap::Args)]
#[command(next_help_heading = "What changes")]
pub(super) struct EditArgs {
    /// Remove these parties
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    remove_party: Vec<u16>,
    /// Add the client or party of this public.toml; a party replaces the one with its number
    #[arg(long, value_name = "FILE")]
    include: Vec<PathBuf>,
    /// Take this public key off the list of clients
    #[arg(long, value_name = "KEY")]
    revoke_client: Vec<PublicKey>,
    /// Set one value, such as timeouts.forward=1s or party.3.routers.0.address=10.0.0.9:7100
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Setting>,
    /// Take the whole next config from this file, which `show` wrote and you edited
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl EditArgs {
    /// `has_others`: a flag from elsewhere asks for a change.
    pub(super) fn into_edits(self, has_others: bool) -> anyhow::Result<Edits> {
        let Self { remove_party, include, revoke_client, set, config } = self;
        let lists = [remove_party.len(), include.len(), revoke_client.len(), set.len()];
        if lists == [0; 4] && config.is_none() && !has_others {
            return Err(wrong_usage("no flag asks for a change; --help lists what can change"));
        }
        Ok(Edits {
            config,
            include,
            add_parties: Vec::new(),
            remove_parties: remove_party.into_iter().map(PartyId).collect(),
            revoke_clients: revoke_client,
            settings: set,
        })
    }
}

pub(super) fn explain(error: EditError) -> anyhow::Error {
    match error {
        EditError::Mistaken(_) => wrong_usage(error),
        EditError::File(_) | EditError::Refused(_) => anyhow::Error::msg(error),
    }
}
