//! `arma check`

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::ensure;
use arma_archive::Location;
use arma_engine::runtime::{Selector, open_files_wanted};
use arma_fabric::Gateway;
use arma_party::LinkLimits;
use arma_party::folder::PartyFolder;
use arma_tuning::check::{Finding, Level, Subject, script};
use arma_tuning::{CoreMap, Topology};
use arma_wire::Role;

use crate::exit::{printable, wrong_usage};

const EXAMPLE: &str = "\
It needs no privilege and changes nothing. Run it as the party's user. It fails only for what would
stop a party; a warning is for what would slow one.

Examples:
  arma check
  arma check net/party-1 --script > remedies.sh";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// Also check this party's core map and disks [default: the disk of the current folder]
    #[arg(value_name = "DIR/party-N")]
    dir: Option<PathBuf>,
    /// Check for just these nodes, named as for `arma run`
    #[arg(long, value_name = "ROLE,...", value_delimiter = ',', requires = "dir")]
    only: Vec<Selector>,
    /// Do not time the disks, which writes up to 320MiB to each, in files with no name
    #[arg(long)]
    no_disk: bool,
    /// Print the remedies as a shell script
    #[arg(long, conflicts_with = "json")]
    script: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let topology = Topology::of_this_host()?;
    let usual_roles = [Role::Router(0), Role::Consenter, Role::Assembler(0)];
    let mut subject = Subject {
        root: Path::new("/"),
        topology: &topology,
        map: None,
        signed: false,
        open_files: open_files_wanted(&LinkLimits::default(), &usual_roles) as u64,
        data_dirs: vec![std::env::current_dir()?],
        time_disks: !args.no_disk,
    };
    let (mut map, mut of_party) = (None, Vec::new());
    let loaded = args.dir.as_deref().map(PartyFolder::load).transpose();
    let loaded = loaded.unwrap_or_else(|error| {
        of_party.push(Finding::from_message("config", Level::Fail, error));
        None
    });
    if let Some(mut folder) = loaded {
        let roles = Selector::select(&args.only, &folder.roles()).map_err(wrong_usage)?;
        subject.signed = folder.network().config().clients.signed;
        subject.open_files = open_files_wanted(folder.links(), &roles) as u64;
        subject.data_dirs = roles.iter().map(|role| folder.disk_of(*role)).collect();
        (map, of_party) = party_findings(&folder, &roles, &topology);
        of_party.extend(crate::clocks::finding(folder.dir()));
        let gateway = arma_fabric::attach(&mut folder).and_then(|fabric| {
            let runs = fabric.filter(|_| args.only.is_empty());
            runs.map_or(Ok(()), |fabric| Gateway::check(&folder, &fabric))
        });
        of_party.extend(gateway.err().map(|it| Finding::from_message("fabric", Level::Fail, it)));
    }
    let mut findings = Subject { map: map.as_ref(), ..subject }.findings();
    findings.extend(of_party);

    let count = |level| findings.iter().filter(|finding| finding.level == level).count();
    let (failures, warnings) = (count(Level::Fail), count(Level::Warn));
    let mut out = io::stdout().lock();
    if args.json {
        let report =
            serde_json::json!({"version": 1, "passed": failures == 0, "findings": findings});
        writeln!(out, "{report}")?;
    } else if args.script {
        write!(out, "{}", script(&findings))?;
    } else {
        findings.iter().try_for_each(|finding| print(&mut out, finding))?;
        writeln!(out, "\nFailures: {failures}. Warnings: {warnings}.")?;
    }
    let failed = findings.iter().filter(|finding| finding.level == Level::Fail);
    let failed = Vec::from_iter(failed.map(|finding| finding.check)).join(", ");
    ensure!(failures == 0, "a party would not run here; see the remedy for {failed}");
    Ok(())
}

fn party_findings(
    folder: &PartyFolder,
    roles: &[Role],
    topology: &Topology,
) -> (Option<CoreMap>, Vec<Finding>) {
    let map = folder.core_map(roles, topology);
    let warning = |check| move |error| Finding::from_message(check, Level::Warn, error);
    let mut findings = match &map {
        Ok(map) if map.clashes().is_empty() => vec![Finding::ok("core map", map.origin())],
        Ok(map) => folder.clashes(map).into_iter().map(warning("core map")).collect(),
        Err(error) => vec![Finding::from_message("core map", Level::Fail, error)],
    };
    let left_behind = roles.iter().filter_map(|role| folder.check_disk(*role).err());
    findings.extend(left_behind.map(|error| Finding::from_message("disks", Level::Fail, error)));
    let unshared = roles.iter().find_map(|role| folder.check_sharing(*role).err());
    findings.extend(unshared.map(|error| Finding::from_message("shared logs", Level::Fail, error)));
    let bad_url = folder.archive().url.as_ref().and_then(|url| url.parse::<Location>().err());
    let bad_url = bad_url.map(|error| folder.archive_error(format!("is wrong: {error}")));
    findings.extend(bad_url.map(|error| Finding::from_message("archive", Level::Fail, error)));
    findings.extend(folder.fit_warning().map(warning("settings")));
    findings.extend(folder.ledger_warning().map(warning("ledger size")));
    (map.ok(), findings)
}

fn print(out: &mut impl Write, finding: &Finding) -> io::Result<()> {
    let level = match finding.level {
        Level::Ok => "ok",
        Level::Unknown => "?",
        Level::Warn => "WARN",
        Level::Fail => "FAIL",
    };
    writeln!(out, "{level:<6}{:<16}{}", finding.check, printable(&finding.found))?;
    finding.remedy.iter().try_for_each(|remedy| writeln!(out, "{:22}-> {}", "", printable(remedy)))
}
