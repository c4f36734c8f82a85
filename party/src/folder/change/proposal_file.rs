//! The file in which a change goes from one admin to the next. It holds no secret.

use std::path::{Path, PathBuf};

use arma_wire::{Approval, ConfigNumber, NetworkConfig, PublicKey, Reconfiguration, Signature};
use serde::{Deserialize, Serialize};

use super::AdminFolder;
use crate::folder::FolderError;
use crate::folder::draft::Draft;
use crate::folder::durable::replace_file;
use crate::folder::reading::{holds_secret_key, parse_versioned, read_file};

const VERSION: u32 = 1;
const HEADING: &str = "\
# A proposed change to an Arma network. `arma reconfigure sign` shows what it changes, and adds a
# signature. An edit to the base or the config voids all signatures.
";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ProposalFile {
    version: u32,
    network: String,
    base: ConfigNumber,
    #[serde(default, rename = "approval", skip_serializing_if = "Vec::is_empty")]
    approvals: Vec<WrittenApproval>,
    config: NetworkConfig,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenApproval {
    key: PublicKey,
    signature: String,
}

impl AdminFolder {
    /// Writes a file that must not exist.
    pub fn write_proposal(&self, path: &Path, change: &Reconfiguration) -> Result<(), FolderError> {
        Draft::publish_file(path, self.text_of(change))
    }

    pub fn rewrite_proposal(
        &self,
        path: &Path,
        change: &Reconfiguration,
    ) -> Result<(), FolderError> {
        let text = self.text_of(change);
        replace_file(path, text.as_bytes()).map_err(FolderError::cannot("write", path))
    }

    /// Reads copies of one proposal, and gathers their signatures, which it does not verify.
    pub fn read_proposal(
        &self,
        first: &Path,
        copies: &[PathBuf],
    ) -> Result<Reconfiguration, FolderError> {
        let mut change = self.read_copy(first)?;
        for path in copies {
            let copy = self.read_copy(path)?;
            if copy.id() != change.id() {
                let message = format!("this is not the change in {first:?}; apply one at a time");
                return Err(FolderError::new(path, message));
            }
            change.approvals.extend(copy.approvals);
        }
        change.approvals.sort_by_key(|approval| approval.key);
        change.approvals.dedup_by_key(|approval| approval.key);
        Ok(change)
    }

    fn read_copy(&self, path: &Path) -> Result<Reconfiguration, FolderError> {
        let bytes = read_file(path)?;
        let wrong = |message: &str| FolderError::new(path, message);
        if holds_secret_key(&bytes) {
            return Err(wrong("this is a secret key; name the file of `arma reconfigure propose`"));
        }
        let file: ProposalFile = parse_versioned(path, &bytes, VERSION)?;
        if file.network != self.network.id().to_string() {
            return Err(wrong(&format!("this is for another network than that of {:?}", self.dir)));
        }
        let approval = |WrittenApproval { key, signature: digits }| {
            let mut signature = Signature([0; 64]);
            hex::decode_to_slice(digits, &mut signature.0)
                .map_err(|_| wrong(&format!("the signature of {key} is not 128 hex digits")))?;
            Ok(Approval { key, signature })
        };
        let approvals = file.approvals.into_iter().map(approval).collect::<Result<_, _>>()?;
        Ok(Reconfiguration { base: file.base, config: file.config, approvals })
    }

    fn text_of(&self, change: &Reconfiguration) -> String {
        let written =
            |it: &Approval| WrittenApproval { key: it.key, signature: hex::encode(it.signature.0) };
        let file = ProposalFile {
            version: VERSION,
            network: self.network.id().to_string(),
            base: change.base,
            approvals: change.approvals.iter().map(written).collect(),
            config: change.config.clone(),
        };
        format!("{HEADING}{}", toml::to_string(&file).expect("a proposal is TOML"))
    }
}
