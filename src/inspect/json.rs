//! Each view of `arma inspect` as JSON. The text is printed from the same object.

use arma_party::folder::{OffenceFile, PartyFolder};
use arma_party::ledger::{Ledger, LedgerError, PartyData, StoredLog};
use arma_wire::{BlockNumber, CertifiedHeader, Header, Height, Network, OrderedBatch};
use serde_json::{Value, json};

pub(super) fn overview(
    folder: &PartyFolder,
    data: &PartyData,
    ledger: Option<&Ledger>,
) -> Result<Value, LedgerError> {
    let network = folder.network();
    let (mut changes, mut faults, mut head) = (Vec::new(), Vec::new(), None);
    let (mut batches, mut unreadable) = (0, 0u64);
    for header in ledger.into_iter().flat_map(Ledger::headers) {
        match header {
            Ok(CertifiedHeader { header, .. }) => {
                changes.extend(term_changes(&header, network));
                batches += header.batches.len();
                head = Some(header);
            }
            Err(fault) => {
                faults.extend((unreadable == 0).then(|| fault.to_string()));
                unreadable += 1;
            }
        }
    }
    faults.extend(data.logs().iter().flat_map(StoredLog::damage).map(ToString::to_string));
    let ledger = ledger.map(|ledger| {
        json!({
            "assembler": ledger.assembler().to_string(),
            "first_block": ledger.blocks().map(|blocks| *blocks.start()),
            "last_block": ledger.blocks().map(|blocks| *blocks.end()),
            "unreadable_headers": unreadable,
            "batches": batches,
            "total_transactions": head.as_ref().map_or(0, |head| head.total_transactions),
            "head": head.as_ref().map(|head| head.hash().to_string()),
            "shards": head.as_ref().map_or(Vec::new(), |head| shards(head, network)),
        })
    });
    Ok(json!({
        "party": folder.party(),
        "network": network.id().to_string(),
        "logs": data.logs().iter().map(log).collect::<Result<Vec<_>, _>>()?,
        "ledger": ledger,
        "term_changes": changes,
        "offences": Vec::from_iter(folder.offence_files().iter().map(offence)),
        "faults": faults,
    }))
}

fn offence(OffenceFile { party, offence, path }: &OffenceFile) -> Value {
    json!({
        "party": party,
        "offence": offence.name(),
        "text": format!("Party {party} {}", offence.deed()),
        "file": path.to_string_lossy(),
    })
}

fn log(log: &StoredLog) -> Result<Value, LedgerError> {
    let files = log.files()?;
    let listed = files.iter().map(|file| {
        json!({
            "name": file.name,
            "first_key": file.keys.as_ref().map(|keys| keys.start()),
            "last_key": file.keys.as_ref().map(|keys| keys.end()),
            "bytes": file.size_bytes,
        })
    });
    Ok(json!({
        "name": format!("{}/{}", log.role().file_name(), log.id().folder_name()),
        "first_key": log.keys().map(|keys| *keys.start()),
        "last_key": log.keys().map(|keys| *keys.end()),
        "bytes": files.iter().map(|file| file.size_bytes).sum::<u64>(),
        "files": Vec::from_iter(listed),
    }))
}

pub(super) fn block(
    ledger: &Ledger,
    number: BlockNumber,
    network: &Network,
) -> Result<Value, LedgerError> {
    let CertifiedHeader { header, certificate } = ledger.header(number)?;
    let batch = |ordered: &OrderedBatch| {
        let stored = ledger.batch(ordered);
        json!({
            "shard": ordered.shard,
            "height": ordered.height,
            "id": ordered.id.to_string(),
            "transactions": ordered.count,
            "term": stored.as_ref().ok().map(|batch| batch.place().term),
            "bytes": stored.as_ref().ok().map(|batch| batch.header().size_bytes),
            "fault": stored.err().map(|fault| fault.to_string()),
        })
    };
    let skipped = header.skipped.iter().map(|s| json!({ "party": s.party, "until": s.until }));
    Ok(json!({
        "block": header.number,
        "hash": header.hash().to_string(),
        "previous": header.previous.to_string(),
        "config": header.config,
        "time": header.time().map(|time| time.to_string()),
        "proposer": header.proposer,
        "round": header.round,
        "certified_round": certificate.round,
        "signers": Vec::from_iter(certificate.precommits.iter().map(|precommit| precommit.party)),
        "skipped": Vec::from_iter(skipped),
        "total_transactions": header.total_transactions,
        "total_bytes": header.total_bytes,
        "batches": Vec::from_iter(header.batches.iter().map(batch)),
        "shards": shards(&header, network),
        "term_changes": Vec::from_iter(term_changes(&header, network)),
    }))
}

pub(super) fn batch(
    log: &StoredLog,
    height: Height,
    network: &Network,
) -> Result<Value, LedgerError> {
    let batch = log.batch(height)?;
    let (header, place, stored_at) = (batch.header(), batch.place(), log.place_of(height.0));
    let transaction = |item: arma_wire::Item<'_>| {
        let payload = item.payload(network);
        let mut entry = match str::from_utf8(payload) {
            Ok(text) => json!({ "payload": text }),
            Err(_) => json!({ "hex": hex::encode(payload) }),
        };
        if let Some((session, number)) = item.in_session() {
            (entry["session"], entry["number"]) = (session.into(), number.into());
        }
        entry
    };
    let run = |run: arma_wire::RunHead| {
        json!({
            "kind": format!("{:?}", run.kind).to_lowercase(),
            "client": hex::encode(run.session.client),
            "session": run.session.name.as_str(),
            "epoch": run.epoch,
            "first": run.first,
            "count": run.count,
        })
    };
    Ok(json!({
        "shard": place.shard,
        "height": place.height,
        "id": batch.id().to_string(),
        "previous": place.previous.to_string(),
        "config": place.config,
        "term": place.term,
        "primary": network.primary(place.shard, place.term),
        "digest": header.digest.to_string(),
        "matches_digest": batch.is_intact(),
        "bytes": header.size_bytes,
        "file": stored_at.as_ref().map(|place| &place.file),
        "offset": stored_at.as_ref().map(|place| place.offset),
        "transactions": Vec::from_iter(batch.items().map(transaction)),
        "runs": Vec::from_iter(batch.runs().map(run)),
        "carried_marks": batch.carried().map_or(0, |it| arma_wire::Carried::marks_in(it).len()),
    }))
}

fn shards(header: &Header, network: &Network) -> Vec<Value> {
    let states = network.shards().zip(&header.shards).map(|(shard, state)| {
        json!({
            "id": shard,
            "term": state.term,
            "primary": network.primary(shard, state.term),
            "height": state.height,
            "head": state.head.to_string(),
        })
    });
    states.collect()
}

fn term_changes(header: &Header, network: &Network) -> impl Iterator<Item = Value> {
    header.term_changes.iter().map(|change| {
        let complaints = (change.complaints.iter())
            .map(|(party, grievance)| json!({ "party": party, "reason": grievance.to_string() }));
        json!({
            "block": header.number,
            "shard": change.shard,
            "term": change.ended,
            "primary": network.primary(change.shard, change.ended),
            "next_primary": network.primary(change.shard, change.ended.next()),
            "complaints": Vec::from_iter(complaints),
        })
    })
}
