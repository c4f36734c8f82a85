//! The flags of `arma init` for a network that serves Hyperledger Fabric.

use std::path::PathBuf;

use arma_fabric::{ClientTls, NewNetwork, Sources};

#[derive(clap::Args)]
#[command(next_help_heading = "Hyperledger Fabric")]
pub(super) struct FabricArgs {
    /// Serve the channel of this block, which configtxgen or armageddon wrote
    #[arg(long, value_name = "GENESIS_BLOCK", requires = "fabric_msp")]
    fabric: Option<PathBuf>,
    /// For each party, the MSP folder with its consenter's key
    #[arg(long, value_name = "MSP_DIR,...", value_delimiter = ',', requires = "fabric")]
    fabric_msp: Vec<PathBuf>,
    /// For each party, a folder with server.crt and server.key [default: MSP_DIR/../tls]
    #[arg(long, value_name = "DIR,...", value_delimiter = ',', requires = "fabric")]
    #[arg(conflicts_with = "plain_clients")]
    fabric_tls: Vec<PathBuf>,
    /// Clients must show a certificate from one of the channel's TLS authorities
    #[arg(long, requires = "fabric", conflicts_with = "plain_clients")]
    fabric_mutual_tls: bool,
    /// Where each party serves Fabric's clients [default: where the genesis block says]
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',', requires = "fabric")]
    fabric_addresses: Vec<String>,
}

impl FabricArgs {
    pub(super) fn read(self, client_tls: bool) -> anyhow::Result<Option<NewNetwork>> {
        let Some(genesis_block) = self.fabric else { return Ok(None) };
        let secured = if self.fabric_mutual_tls { ClientTls::Mutual } else { ClientTls::Server };
        Ok(Some(NewNetwork::read(Sources {
            genesis_block,
            msp_folders: self.fabric_msp,
            tls: if client_tls { secured } else { ClientTls::Off },
            tls_folders: self.fabric_tls,
            addresses: self.fabric_addresses,
        })?))
    }
}
