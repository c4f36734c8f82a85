//! `arma completions`

use std::io::{self, Write};

use clap::CommandFactory;
use clap_complete::Shell;

const EXAMPLE: &str = "\
Examples:
  source <(arma completions bash)
  arma completions zsh >~/.zfunc/_arma
  arma completions fish >~/.config/fish/completions/arma.fish";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The shell to print them for
    shell: Shell,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    // The generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut crate::Cli::command(), "arma", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
