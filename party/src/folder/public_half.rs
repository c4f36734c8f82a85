//! `public.toml`: what a party or a client hands to whoever puts the network config together.

use std::path::Path;

use arma_wire::{Party, PublicKey};
use serde::Deserialize;

use super::reading::{holds_secret_key, parse_versioned, read_file};
use super::templates::party_entry;
use super::{FolderError, NETWORK_FILE, PARTY_FILE};

pub(super) const PUBLIC_FILE: &str = "public.toml";
const VERSION: u32 = 1;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct PublicHalf {
    #[serde(rename = "version")]
    _version: u32,
    pub(super) clients: Vec<PublicKey>,
    #[serde(rename = "party")]
    pub(super) parties: Vec<Party>,
}

impl PublicHalf {
    pub(super) fn text_for_party(party: &Party) -> String {
        format!("{}\n{}", heading("party"), party_entry(party))
    }

    pub(super) fn text_for_client(key: &PublicKey) -> String {
        format!("{}clients = [\"{key}\"]\n", heading("client"))
    }

    /// Takes the file, or the folder that `arma keygen` put it in.
    pub(super) fn read(path: &Path) -> Result<Self, FolderError> {
        let path = &if path.is_dir() { path.join(PUBLIC_FILE) } else { path.to_owned() };
        let bytes = read_file(path)?;
        let wrong_file = |what: &str| {
            let remedy = format!("pass the {PUBLIC_FILE} that `arma keygen` wrote");
            Err(FolderError::new(path, format!("this is {what}; {remedy}")))
        };
        if holds_secret_key(&bytes) {
            return wrong_file("a secret key, which must stay with its owner");
        }
        if path.ends_with(PARTY_FILE) || path.ends_with(NETWORK_FILE) {
            return wrong_file("a config file");
        }
        let half: Self = parse_versioned(path, &bytes, VERSION)?;
        if half.clients.is_empty() && half.parties.is_empty() {
            return wrong_file("neither a party's nor a client's public half");
        }
        Ok(half)
    }
}

fn heading(owner: &str) -> String {
    format!(
        "# The public half of an Arma {owner}. It holds no secret: hand it to whoever runs\n\
         # `arma genesis` or `arma reconfigure`.\n\
         version = {VERSION}\n"
    )
}
