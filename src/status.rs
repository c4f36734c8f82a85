//! `arma status`

mod offences;
mod troubles;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::Duration;

use self::troubles::{Diagnosis, Trouble};
use anyhow::ensure;
use arma_client::PartyHealth;
use arma_client::{NetworkStatus, PartyStatus};
use arma_wire::PartyId;
use arma_wire::health::ArchiveHealth;
use arma_wire::units::parse_duration;
use indicatif::BinaryBytes;
use serde_json::{Value, json};

use crate::client_folder::ClientFolder;
use crate::clocks::{Clocks, OFF_MS, describe};

const EXAMPLE: &str = "\
Exits with 0 while any party answers.

Example:
  arma status net/client";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    #[command(flatten)]
    client: ClientFolder,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// How long to wait for a silent party
    #[arg(long, value_name = "D", default_value = "2s", value_parser = parse_duration)]
    timeout: Duration,
}

type Archives = BTreeMap<PartyId, ArchiveHealth>;

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let client = args.client.open()?;
    let status = client.status(args.timeout)?;
    let up = status.parties.iter().filter(|party| party.answer.is_ok()).map(|party| party.id);
    let answers = client.health(&Vec::from_iter(up), args.timeout)?;
    let (clocks, diagnosis) = (Clocks::of(&answers), troubles::diagnose(&status, &answers));
    let archive_of = |(party, health): (&PartyId, &PartyHealth)| match health {
        PartyHealth::Told(health, _) => Some((*party, health.archive?)),
        PartyHealth::Old => None,
    };
    let archives = Archives::from_iter(answers.iter().filter_map(archive_of));
    let mut out = io::stdout().lock();
    if args.json {
        writeln!(out, "{}", as_json(&status, &clocks, &archives, &diagnosis))?;
    } else {
        print_tables(&mut out, &status)?;
        print_archives(&mut out, &archives)?;
        for trouble in &diagnosis.troubles {
            writeln!(out, "\n{}", trouble.advice)?;
        }
        for (party, ms) in clocks.offsets_ms.iter().filter(|(_, ms)| ms.unsigned_abs() >= OFF_MS) {
            writeln!(out, "\nThe clock of party {party} is {}.", describe(*ms))?;
        }
    }
    let is_any_up = status.parties.iter().any(|party| party.answer.is_ok());
    ensure!(
        is_any_up,
        "no party answers; if they are not running, start them with `arma up` or `arma run`. \
         If all of config {} have left the network, copy configs/ from a party's folder into this one",
        status.config
    );
    Ok(())
}

fn gateways(status: &NetworkStatus) -> impl Iterator<Item = &arma_wire::Gateway> {
    status.network.config().fabric.iter().flat_map(|fabric| &fabric.gateways)
}

fn as_json(
    status: &NetworkStatus,
    clocks: &Clocks,
    archives: &Archives,
    diagnosis: &Diagnosis,
) -> Value {
    let network = &status.network;
    let party = |party: &PartyStatus| {
        let answer = party.answer.as_ref();
        let mut entry = json!({
            "id": party.id,
            "up": answer.is_ok(),
            "voting": answer.is_ok_and(|answer| answer.voting),
            "learner": network.is_learner(party.id),
            "height": answer.ok().map(|answer| answer.block),
            "transactions": answer.ok().map(|answer| answer.transactions),
            "first_block": answer.ok().map(|answer| answer.first_block),
            "clock_offset_ms": clocks.offsets_ms.get(&party.id),
            "error": answer.err(),
        });
        if let Some(ArchiveHealth { block, backlog_bytes, is_failing }) = archives.get(&party.id) {
            entry["archive"] =
                json!({ "block": block, "backlog_bytes": backlog_bytes, "failing": is_failing });
        }
        if let Some(gateway) = gateways(status).find(|gateway| gateway.party == party.id) {
            entry["fabric"] = json!(gateway.addresses.first());
        }
        entry
    };
    let shards = network.shards().map(|shard| {
        let term = status.terms.get(shard.index());
        json!({ "id": shard, "term": term, "primary": term.map(|term| network.primary(shard, *term)) })
    });
    let trouble =
        |it: &Trouble| json!({ "kind": it.kind, "parties": it.parties, "advice": it.advice });
    json!({
        "can_order": diagnosis.can_order,
        "troubles": Vec::from_iter(diagnosis.troubles.iter().map(trouble)),
        "config": status.config,
        "faults_tolerated": status.faults_tolerated,
        "parties": Vec::from_iter(status.parties.iter().map(party)),
        "shards": Vec::from_iter(shards),
    })
}

fn print_tables(out: &mut impl Write, status: &NetworkStatus) -> io::Result<()> {
    let network = &status.network;
    let up = status.parties.iter().filter(|party| party.answer.is_ok()).count();
    let (config, parties, faults) = (status.config, status.parties.len(), status.faults_tolerated);
    writeln!(out, "{up} of {parties} parties are up. Config {config} tolerates {faults} faulty.")?;
    let voting = status.parties.iter().filter(|p| p.answer.as_ref().is_ok_and(|it| it.voting));
    if voting.count() < network.quorum() {
        writeln!(out, "Nothing is ordered until {} are voting.", network.quorum())?;
    }
    writeln!(out)?;
    writeln!(out, "PARTY  STATE           HEIGHT  TRANSACTIONS")?;
    for party in &status.parties {
        let id = party.id;
        match &party.answer {
            Ok(answer) => {
                let state = match answer.voting {
                    true => "voting",
                    false if network.is_learner(id) => "learner",
                    false => "not voting",
                };
                writeln!(
                    out,
                    "{id:>5}  {state:<10}  {:>10}  {:>12}",
                    answer.block, answer.transactions
                )?;
            }
            Err(reason) if network.is_learner(id) => {
                writeln!(out, "{id:>5}  learner, down: {reason}")?
            }
            Err(reason) => writeln!(out, "{id:>5}  down: {reason}")?,
        }
    }
    if gateways(status).next().is_some() {
        writeln!(out, "\nPARTY  FABRIC")?;
    }
    for gateway in gateways(status) {
        writeln!(out, "{:>5}  {}", gateway.party, gateway.addresses.join(" "))?;
    }
    if !status.terms.is_empty() {
        writeln!(out, "\nSHARD  TERM  PRIMARY")?;
    }
    for (shard, term) in network.shards().zip(&status.terms) {
        writeln!(out, "{shard:>5}  {term:>4}  {:>7}", network.primary(shard, *term))?;
    }
    Ok(())
}

fn print_archives(out: &mut impl Write, archives: &Archives) -> io::Result<()> {
    if !archives.is_empty() {
        writeln!(out, "\nPARTY    ARCHIVED       BACKLOG")?;
    }
    for (party, archive) in archives {
        let backlog = BinaryBytes(archive.backlog_bytes).to_string();
        writeln!(out, "{party:>5}  {:>10}  {backlog:>12}", archive.block)?;
    }
    Ok(())
}
