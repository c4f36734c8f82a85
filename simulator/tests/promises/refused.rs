//! Changes that must not apply, and words that must not count.

use std::sync::Arc;

use arma_simulator::Setup;
use arma_simulator::byzantine::Usurper;
use arma_wire::message::Verdict;
use arma_wire::{
    Change, ChangeError, Complaint, ConfigNumber, Endorsement, NetworkConfig, Reconfiguration, Set,
    Share, Vote, VoteKind,
};

use crate::*;

/// Why a router refuses it. A consenter that gets it past the router must refuse it too.
#[track_caller]
fn refusal(net: &mut Simulation, change: &Reconfiguration) -> ChangeError {
    let (config, petition) = (net.network().config_number(), net.petition(P2, change));
    let change = Change::Reconfiguration(Box::new(change.clone()));
    net.inject(P2.router(0), P2.consenter(), Message::Change(Arc::new(change.clone())));
    net.inject(P2.consenter(), P3.consenter(), Message::Sets(vec![Set::Change(change)]));
    let verdict = net.verdict(petition);
    order_frames(net, 5);
    assert_eq!(net.network().config_number(), config);
    let reason = if let Verdict::Refused(reason) = verdict { Some(reason) } else { None };
    reason.expect("the router refuses it")
}

#[track_caller]
fn reason_against(edit: impl FnOnce(&mut NetworkConfig)) -> String {
    let mut net = Setup::new(SEED).start();
    let mut draft = net.draft(&[]);
    edit(&mut draft.config);
    let change = net.approved(draft);
    refusal(&mut net, &change).to_string()
}

#[test]
fn change_with_too_few_signatures_is_refused() {
    let mut net = Setup::new(SEED).start();
    let change = net.approved_by(&[P1, P2], net.draft(&[Edit::RemoveParty(P4)]));
    assert_eq!(refusal(&mut net, &change), ChangeError::TooFewApprovals { signed: 2, needed: 3 });

    let mut twice = change.clone();
    twice.approvals.push(change.approvals[0]);
    assert!(refusal(&mut net, &twice).to_string().contains("twice"));

    let other = net.approved_by(&[P3], net.draft(&[Edit::AddParty]));
    let borrowed = Reconfiguration {
        approvals: [change.approvals.clone(), other.approvals].concat(),
        ..change
    };
    assert!(matches!(refusal(&mut net, &borrowed), ChangeError::FalseSignature(_)));
}

#[test]
fn admins_of_learners_and_of_removed_parties_sign_for_nothing() {
    let mut net = Setup::new(SEED).parties(5).start();
    net.reconfigure(&[Edit::RemoveParty(P5), Edit::AddParty]);
    net.run_for(ms(20));
    for outsider in [P5, PartyId(6)] {
        let change = net.approved_by(&[P1, P2, outsider], net.draft(&[Edit::RemoveParty(P4)]));
        assert!(matches!(refusal(&mut net, &change), ChangeError::NotAnAdmin(_)));
    }
}

#[test]
fn replayed_change_is_refused_even_once_its_effect_is_undone() {
    let mut net = Setup::new(SEED).start();
    let change = net.approved(net.draft(&[Edit::Routers(P3, 2)]));
    let petition = net.petition(P1, &change);
    assert_eq!(net.verdict(petition), Verdict::Applied(ConfigNumber(1)));
    net.reconfigure(&[Edit::Routers(P3, 1)]);
    net.run_for(ms(20));
    assert_eq!(refusal(&mut net, &change), ChangeError::Replayed(ConfigNumber(1)));
    let relabelled = Reconfiguration { base: ConfigNumber(2), ..change };
    assert!(matches!(refusal(&mut net, &relabelled), ChangeError::FalseSignature(_)));
}

#[test]
fn change_with_a_stale_base_is_refused() {
    let mut net = Setup::new(SEED).start();
    let late = net.approved(net.draft(&[Edit::RemoveParty(P4)]));
    net.reconfigure(&[Edit::Routers(P3, 2)]);
    net.run_for(ms(20));
    let (base, current) = (ConfigNumber(0), ConfigNumber(1));
    assert_eq!(refusal(&mut net, &late), ChangeError::StaleBase { base, current });
}

#[test]
fn shard_count_window_and_transaction_format_cannot_change() {
    assert!(reason_against(|config| config.shards = 2).contains("shards must stay 1"));
    assert!(reason_against(|config| config.protocol.window = 9).contains("window must stay 200"));
    assert!(reason_against(|config| config.clients.signed = true).contains("signed must stay"));
}

#[test]
fn last_router_or_assembler_of_a_party_cannot_be_removed() {
    assert!(
        reason_against(|config| config.parties[2].routers.clear())
            .contains("3 would have no router")
    );
    assert!(
        reason_against(|config| config.parties[2].assemblers.clear())
            .contains("3 would have no assembler")
    );
}

#[test]
fn of_two_conflicting_changes_exactly_one_applies() {
    for seed in 0..8 {
        let mut net = Setup::new(seed).parties(5).start();
        net.submit_many(8 * seed as usize);
        let changes = [P4, P5].map(|party| net.approved(net.draft(&[Edit::RemoveParty(party)])));
        let petitions = [net.petition(P1, &changes[0]), net.petition(P2, &changes[1])];
        let verdicts = petitions.map(|petition| net.verdict(petition));
        net.settle();
        let winner = usize::from(net.network().is_member(P4));
        let (base, current) = (ConfigNumber(0), ConfigNumber(1));
        assert_eq!(verdicts[winner], Verdict::Applied(current));
        assert_eq!(
            verdicts[1 - winner],
            Verdict::Refused(ChangeError::StaleBase { base, current })
        );
        assert_eq!((net.network().config_number(), net.network().size()), (current, 4));
    }
}

#[test]
fn one_party_can_neither_change_the_config_nor_call_a_learner_ready() {
    let mut net = Setup::new(SEED).party_behaves(P2, Usurper).start();
    net.reconfigure(&[Edit::AddParty]);
    let txs = net.run_under_load(ms(1000));
    net.expect_ordered_once(&txs);
    assert_eq!(net.network().config_number(), ConfigNumber(1));
}

/// Four voters, and a party 5 whose word must not count: a removed one, a learner, and a voter that
/// signs with a retired key. With each comes the config that gives the key.
fn with_outsiders() -> [(Simulation, PartyId, ConfigNumber); 3] {
    let cases = [
        (5, Edit::RemoveParty(P5), P5, 0),
        (4, Edit::AddParty, P5, 1),
        (4, Edit::RotateKeys(P4), P4, 0),
    ];
    cases.map(|(parties, edit, outsider, config)| {
        let mut net = Setup::new(SEED).parties(parties).start();
        net.reconfigure(&[edit]);
        order_frames(&mut net, 1);
        net.run_for(ms(20));
        (net, outsider, ConfigNumber(config))
    })
}

#[test]
fn shares_and_complaints_of_a_removed_party_a_learner_or_a_retired_key_count_for_nothing() {
    for (mut net, outsider, config) in with_outsiders() {
        let (block, term, primary) = (net.newest_block(), net.term(SHARD), net.primary(SHARD));
        let batcher = outsider.batcher(SHARD);
        let signer = net.signer_of(batcher, config);
        net.hold(move |sent| is_complaint(sent) || (is_share(sent) && sent.from.party != primary));
        let shares = net.watch(is_share);
        net.submit_many(1);
        net.run_until_caught(shares, 1);
        let Message::Share(real) = net.caught(shares)[0].message else { unreachable!() };
        let pair = [real, Share::sign(real.batch, &signer)];
        let set = pair.map(|share| Endorsement { party: share.signer, signature: share.signature });
        let insider = net.signer_of(P3.batcher(SHARD), ConfigNumber(1));
        let complaints = [&insider, &signer]
            .map(|by| Complaint::sign(SHARD, term, block, Grievance::Forked, by));
        for to in [P1, P2, P3].map(PartyId::consenter) {
            net.inject(batcher, to, Message::Share(pair[1]));
            net.inject(batcher, to, Message::Complaint(complaints[1]));
            net.inject(P3.batcher(SHARD), to, Message::Complaint(complaints[0]));
            for set in [Set::Shares(real.batch, set.into()), Set::Complaints(complaints.into())] {
                net.inject(P4.consenter(), to, Message::Sets(vec![set]));
            }
        }
        net.run_for(ms(500));
        assert_eq!(
            net.headers().last().unwrap().shards,
            net.headers()[block.0 as usize - 1].shards
        );
        net.settle();
    }
}

#[test]
fn votes_of_a_removed_party_a_learner_or_a_retired_key_make_no_quorum() {
    for (mut net, outsider, config) in with_outsiders() {
        let (block, signer) = (net.newest_block(), net.signer_of(outsider.consenter(), config));
        net.hold(|sent| {
            sent.from.party >= P3
                && matches!(sent.message, Message::Vote(_) | Message::RoundProof(_))
        });
        net.hold(|sent| sent.to.party >= P3 && is_vote(sent));
        let votes = net.watch(is_vote);
        net.submit_many(1);
        net.run_until_caught(votes, 2);
        let Message::Vote(real) = net.caught(votes)[0].message else { unreachable!() };
        assert!(real.value.is_some());
        for kind in [VoteKind::Prevote, VoteKind::Precommit] {
            let vote = Vote::sign(kind, real.block, real.round, real.value, &signer);
            for to in [P1, P2] {
                net.inject(outsider.consenter(), to.consenter(), Message::Vote(vote));
            }
        }
        net.run_for(ms(500));
        assert_eq!(net.newest_block(), block);
        net.settle();
    }
}
