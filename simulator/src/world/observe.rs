//! Shows the checks everything that leaves a node, for a link or for its disk.

use arma_roles::node::{LogId, Write};
use arma_storage::{Entry, Span};
use arma_wire::Role;
use arma_wire::Round;
use arma_wire::archive::Archivable;
use arma_wire::{Batch, CertifiedHeader, Header, Message, Share, Signature};
use bytes::Bytes;

use super::{ProcessId, World};
use crate::check::{Fault, Verdict, ensure};

impl World {
    pub(super) fn observe_message(&mut self, id: ProcessId, message: &Message) -> Verdict {
        let party = self.processes[id].node.party;
        let fault = self.checks.fault_of(party);
        match message {
            Message::Batch(batch) => self.checks.ledger.note_batch(batch),
            Message::Proposal(proposal) => self.checks.evidence.note(proposal),
            Message::Share(share) => {
                self.checks.evidence.shared.insert((share.batch.id(), party));
            }
            Message::Header(certified) => self.observe_header(id, certified)?,
            Message::Headers(answer) => {
                answer
                    .headers
                    .iter()
                    .try_for_each(|certified| self.observe_header(id, certified))?;
            }
            Message::Submit(_, transactions) if fault == Some(Fault::Byzantine) => {
                self.checks.ledger.note_byzantine_forward(transactions);
            }
            _ => {}
        }
        if fault >= Some(Fault::Damaged) {
            return Ok(());
        }
        let speaks_in = match message {
            Message::Share(share) => Some(self.checks.configs.get(share.batch.place.config)?),
            Message::Complaint(complaint) => Some(self.checks.configs.get(complaint.config)?),
            Message::Vote(vote) => Some(self.checks.configs.of_block(vote.block)),
            _ => None,
        };
        ensure!(
            speaks_in.is_none_or(|epoch| epoch.voters.contains(&party)),
            "party {party} sends a {}, though it has no vote",
            message.name()
        );
        let is_new = self.checks.signings.note(party, message)?;
        match message {
            Message::Share(share) => self.check_share(id, share),
            // `signings` still sees to it that no second value follows these.
            Message::Vote(vote) if vote.is_first_prevote() && vote.value.is_some() => Ok(()),
            Message::Proposal(proposal) if proposal.round == Round(0) => Ok(()),
            Message::Vote(vote) if is_new => self.check_journalled(id, &vote.signature),
            Message::Proposal(proposal) if is_new => self.check_journalled(id, &proposal.signature),
            _ => Ok(()),
        }
    }

    pub(super) fn observe_write(&mut self, id: ProcessId, log: LogId, write: &Write) -> Verdict {
        match write {
            Write::Append(Entry::Record { key, bytes }) => {
                self.observe_record(id, log, *key, bytes)
            }
            Write::Mend { first, records } => (*first..)
                .zip(records)
                .try_for_each(|(key, bytes)| self.observe_record(id, log, key, bytes)),
            Write::Append(Entry::Note(_)) | Write::Prune { .. } => Ok(()),
        }
    }

    /// A batcher reads to the end of its log only as it rebuilds its window. Under a ledger limit
    /// that may be because it skipped history, which costs it its pool.
    pub(super) fn observe_read(&mut self, id: ProcessId, span: Span) {
        if span.last == u64::MAX && self.settings.ledger_size.is_some() {
            self.processes[id].pooling_since = self.now;
        }
    }

    fn observe_record(&mut self, id: ProcessId, log: LogId, key: u64, bytes: &Bytes) -> Verdict {
        let node = self.processes[id].node;
        let misfiled = || format!("{node} stores something else under key {key} of {log:?}");
        match log {
            LogId::Batches(shard) => {
                let fits = |batch: &Batch| (batch.place().shard, batch.height().0) == (shard, key);
                let batch = Batch::parse(bytes.clone()).ok().filter(fits).ok_or_else(misfiled)?;
                ensure!(batch.is_intact(), "{node} stores a batch that does not match its digest");
                self.checks.ledger.note_batch(&batch);
                Ok(())
            }
            LogId::Headers => {
                let certified = CertifiedHeader::from_archive(bytes).ok();
                let certified =
                    certified.filter(|c| c.header.number.0 == key).ok_or_else(misfiled)?;
                self.observe_header(id, &certified)
            }
            LogId::Consensus => Ok(()),
        }
    }

    /// A Byzantine party's header counts as well if its certificate holds, for anyone who sees it
    /// will believe it.
    pub(super) fn observe_header(&mut self, id: ProcessId, certified: &CertifiedHeader) -> Verdict {
        let node = self.processes[id].node;
        if let Err(reason) = self.checks.evidence.check_certificate(certified, &self.checks.configs)
        {
            ensure!(
                !self.checks.is_honest(node.party),
                "{node} vouches for a header, but {reason}"
            );
            return Ok(());
        }
        let header = &certified.header;
        let first = self.checks.ledger.header(header.number);
        let first = first.unwrap_or_else(|| {
            self.checks.latest_round = self.checks.latest_round.max(certified.certificate.round);
            self.checks.ahead.entry(header.number).or_insert_with(|| header.clone())
        });
        ensure!(first == header, "block {} is both {first:?} and {header:?}", header.number);
        while let Some(next) = self.checks.ahead.remove(&self.checks.ledger.newest().number.next())
        {
            self.check_decision(&next)?;
        }
        Ok(())
    }

    fn check_decision(&mut self, header: &Header) -> Verdict {
        self.trace.line(self.now, format_args!("DECIDED {header:?}"));
        header.hash().0.into_iter().take(8).for_each(|byte| self.trace.mix(byte.into()));
        self.checks.extend_ledger(header)?;
        let epoch = self.checks.configs.get(header.config)?;
        self.checks.evidence.check_sets(header, epoch)?;
        let correct = epoch.voters.iter().filter(|party| self.checks.fault_of(**party).is_none());
        let needed = (epoch.copies() + correct.clone().count()).saturating_sub(epoch.voters.len());
        for batch in
            header.batches.iter().filter_map(|ordered| self.checks.ledger.batch(ordered.id))
        {
            let shard = batch.place().shard;
            let disks = correct
                .clone()
                .map(|party| &self.processes[self.process_of(party.batcher(shard))].disk);
            let held =
                disks.filter(|disk| disk.durably_holds(batch.archive())).take(needed).count();
            ensure!(
                held == needed,
                "block {} orders batch {:?}, which is durable at {held} correct parties of {needed}",
                header.number,
                batch.id()
            );
        }
        Ok(())
    }

    fn check_share(&mut self, id: ProcessId, share: &Share) -> Verdict {
        let node = self.processes[id].node;
        // A consenter only relays what its batcher has sent.
        if node.role == Role::Consenter {
            return Ok(());
        }
        let process = &mut self.processes[id];
        // The same share goes to each consenter in turn.
        if process.last_share.replace(share.signature) != Some(share.signature) {
            let batch = self.checks.ledger.batch(share.batch.id());
            ensure!(
                batch.is_some_and(|batch| process.disk.durably_holds(batch.archive())),
                "{} sent its share for batch {:?} before that was durable",
                process.node,
                share.batch.id()
            );
        }
        Ok(())
    }

    fn check_journalled(&self, id: ProcessId, signature: &Signature) -> Verdict {
        let process = &self.processes[id];
        ensure!(
            process.disk.durably_holds(&signature.0),
            "{} sent a vote or a proposal before it was durable",
            process.node
        );
        Ok(())
    }
}
