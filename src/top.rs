//! `arma top`

mod screen;
mod view;

pub(crate) use view::meaning;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use arma_engine::monitor::{self, Activity, Snapshot};
use arma_party::folder::PartyFolder;
use arma_wire::units::parse_duration;

use self::view::View;
use crate::exit::wrong_usage;

const EXAMPLE: &str = "\
It shows the party's processes on this host. The arrow keys scroll, and q quits. When the output is
not a terminal it prints once.

Examples:
  arma top net/party-1
  arma top net/party-1 --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The party's folder
    #[arg(value_name = "DIR/party-N")]
    dir: PathBuf,
    /// The time that each view covers
    #[arg(long, value_name = "D", default_value = "1s", value_parser = parse_duration)]
    interval: Duration,
    /// Print one view as text, and end
    #[arg(long)]
    once: bool,
    /// Print one view as a JSON object, and end
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    if !(Duration::from_millis(100)..=Duration::from_secs(3600)).contains(&args.interval) {
        return Err(wrong_usage("--interval must be between 100ms and 1h"));
    }
    let folder = PartyFolder::load(&args.dir)?;
    let mut watch = Watch { folder, last: Vec::new(), troubles: Vec::new() };
    watch.look();
    ensure!(!watch.last.is_empty(), watch.absence());
    if !args.once && !args.json && io::stdout().is_terminal() {
        return screen::show(args.interval, || {
            watch.look().map(|it| watch.view(&it)).ok_or_else(|| watch.absence())
        });
    }
    std::thread::sleep(args.interval);
    let activity = watch.look().ok_or_else(|| anyhow!(watch.absence()))?;
    let mut out = io::stdout().lock();
    if args.json {
        let mut json = serde_json::to_value(&activity)?;
        (json["version"], json["troubles"]) = (1.into(), watch.troubles.into());
        return Ok(writeln!(out, "{json}")?);
    }
    let View { title, bottleneck, rows, .. } = watch.view(&activity);
    writeln!(out, "{title}\n{bottleneck}\n\n{}", view::HEADING)?;
    Ok(rows.iter().try_for_each(|row| writeln!(out, "{}", row.text))?)
}

struct Watch {
    folder: PartyFolder,
    last: Vec<Snapshot>,
    /// Why some processes were not heard the last time.
    troubles: Vec<String>,
}

impl Watch {
    /// What happened since the last look.
    fn look(&mut self) -> Option<Activity> {
        let before = std::mem::take(&mut self.last);
        self.troubles.clear();
        for answer in monitor::snapshots(&self.folder) {
            match answer {
                Ok(snapshot) => self.last.push(snapshot),
                Err(trouble) => self.troubles.push(trouble),
            }
        }
        Activity::between(&before, &self.last)
    }

    fn view(&self, activity: &Activity) -> View {
        let roles = Vec::from_iter(self.folder.roles().iter().map(ToString::to_string));
        View::of(activity, &roles, &self.troubles)
    }

    fn absence(&self) -> String {
        let (party, dir) = (self.folder.party(), self.folder.dir().display());
        match self.troubles.first() {
            Some(trouble) => trouble.clone(),
            None if !self.last.is_empty() => format!("party {party} has only just started"),
            None if self.folder.monitor().enabled => {
                format!("party {party} is not running on this host; start it with `arma run {dir}`")
            }
            None => {
                "monitor.enabled is false in party.toml; remove it, and restart the party".into()
            }
        }
    }
}
