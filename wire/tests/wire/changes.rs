use std::sync::Arc;

use arma_wire::frame::Limit;
use arma_wire::units::Size;
use arma_wire::*;

use crate::sample::{self, approved, certify, config, network};

fn voters(network: &Network) -> Vec<u8> {
    network.parties().map(|party| party.0 as u8).collect()
}

fn header_at(network: &Network, block: u64, change: Option<&Change>) -> Header {
    let (number, config) = (BlockNumber(block), network.config_number());
    Header { number, config, change: change.map(Change::digest), ..Header::genesis(network) }
}

/// Ten blocks after the last, and certified by all.
fn step(network: &Arc<Network>, change: Change) -> ConfigStep {
    let header = header_at(network, network.since().0 + 10, Some(&change));
    ConfigStep {
        certified: certify(network, header, VoteKind::Precommit, &voters(network)),
        change,
    }
}

fn to(network: &Network, config: NetworkConfig) -> Change {
    Change::Reconfiguration(Box::new(approved(network, config, &voters(network))))
}

fn changed(network: &Arc<Network>, config: NetworkConfig) -> Arc<Network> {
    network.follow([&step(network, to(network, config))]).unwrap()
}

fn ready(network: &Arc<Network>, party: u8) -> Change {
    Change::Ready(Ready::sign(&sample::signer(network, party, 0)))
}

#[test]
fn f_follows_the_parties_that_have_said_they_are_ready() {
    let (genesis, mut sizes) = (network(4), Vec::new());
    let mut network = changed(&genesis, config(7));
    for party in 5..=7 {
        sizes.push((network.size(), network.faults(), network.quorum()));
        network = network.follow([&step(&network, ready(&network, party))]).unwrap();
        let again = network.check_change(&ready(&network, party));
        assert_eq!(again, Err(ChangeError::NotALearner(PartyId(party.into()))));
    }
    sizes.push((network.size(), network.faults(), network.quorum()));
    assert_eq!(sizes, [(4, 1, 3), (5, 1, 4), (6, 1, 5), (7, 2, 5)]);
    assert_eq!((network.id(), network.config_number()), (genesis.id(), ConfigNumber(4)));
}

#[test]
fn stored_steps_lead_from_the_genesis_to_the_same_config() {
    let newest = changed(&changed(&network(5), config(6)), config(4));
    let files: Vec<_> = newest.steps_after(ConfigNumber(0)).iter().map(|it| it.to_file()).collect();
    let steps: Vec<_> = files.iter().map(|file| ConfigStep::from_file(file).unwrap()).collect();
    let followed = network(5).follow(steps.iter().chain(&steps)).unwrap();
    assert_eq!((followed.config(), followed.since()), (newest.config(), BlockNumber(20)));
    assert_eq!(followed.left_at(PartyId(5)), Some(BlockNumber(20)));
    let in_force = |block| followed.in_force_after(BlockNumber(block)).config_number().0;
    assert_eq!([0, 9, 10, 19, 20, 99].map(in_force), [0, 0, 1, 1, 2, 2]);
    assert!(ConfigStep::from_file(&files[0][1..]).is_err());
    assert!(matches!(network(5).follow(&steps[1..]), Err(ChainError::UnknownConfig(..))));
}

#[test]
fn a_step_needs_its_certificate_its_own_change_and_the_admins_word() {
    let (network, block) = (network(4), BlockNumber(10));
    let refusal = |step: ConfigStep| network.follow([&step]).unwrap_err();
    let good = step(&network, to(&network, config(5)));
    let mut uncertified = good.clone();
    uncertified.certified.certificate.precommits.truncate(2);
    assert_eq!(refusal(uncertified), ChainError::TooFewSigners(block, 2, 3));
    let swapped = ConfigStep { change: to(&network, config(6)), ..good };
    assert_eq!(refusal(swapped), ChainError::FalseChange(block));
    let unapproved = Change::Reconfiguration(Box::new(approved(&network, config(5), &[1, 2])));
    assert_eq!(refusal(step(&network, unapproved)), ChainError::FalseChange(block));
}

#[test]
fn a_config_certifies_only_its_own_blocks_and_only_by_its_voters() {
    let old = network(4);
    let new = changed(&old, config(5));
    let verify = |under: &Arc<Network>, block, parties: &[u8]| {
        certify(under, header_at(under, block, None), VoteKind::Precommit, parties).verify(&new)
    };
    assert_eq!([verify(&old, 9, &[1, 2, 3]), verify(&new, 11, &[1, 2, 3])], [Ok(()); 2]);
    for (under, block) in [(&old, 10), (&old, 11), (&new, 10)] {
        let misplaced = ChainError::OtherConfig(BlockNumber(block), under.config_number());
        assert_eq!(verify(under, block, &[1, 2, 3]), Err(misplaced));
    }
    let with_learner = verify(&new, 11, &[1, 2, 5]);
    assert_eq!(with_learner, Err(ChainError::FalseSignature(BlockNumber(11), PartyId(5))));
}

#[test]
fn a_config_that_cannot_follow_says_why() {
    let network = changed(&network(5), config(4));
    let reason = |edit: fn(&mut NetworkConfig)| {
        let mut next = config(4);
        edit(&mut next);
        network.check_successor(&next).unwrap_err().to_string()
    };
    assert!(reason(|next| *next = config(5)).contains("the next free one is 6"));
    assert!(
        reason(|next| next.parties = config(7).parties.split_off(5)).contains("no voting party")
    );
    assert!(reason(|next| next.parties[0].admins.clear()).contains("no admin key"));
    assert!(
        reason(|next| next.parties[0].admins = next.parties[1].admins.clone()).contains("twice")
    );
    assert!(reason(|next| next.parties[0].batchers.swap(0, 1)).contains("would pass to"));
    assert!(reason(|next| next.clients.tls = false).contains("clients.tls must stay true"));
    let many = |next: &mut NetworkConfig| {
        let key = |index: u32| PublicKey(std::array::from_fn(|at| index.to_le_bytes()[at % 4]));
        next.clients.keys.extend((0..40_000).map(key));
    };
    assert!(reason(many).contains("over 1MiB"));
}

#[test]
fn links_still_carry_what_was_made_under_a_higher_limit() {
    let (old, mut next) = (network(4), config(4));
    next.limits = Limits { transaction_size: Size(100), batch_size: Size::kib(1) };
    let new = changed(&old, next);
    assert!(new.is_stricter_than(&old) && !old.is_stricter_than(&new));
    assert_eq!(Limit::from_nodes(&new), Limit::from_nodes(&old));
    assert_eq!(Limit::from_clients(&new), Limit::from_clients(&old));
}

#[test]
fn a_long_chain_is_sent_in_frames_that_fit_and_is_dropped_on_a_small_stack() {
    let (mut network, mut large) = (network(1), config(1));
    let key = |index: u32| PublicKey(std::array::from_fn(|at| index.to_le_bytes()[at % 4]));
    large.clients.keys.extend((0..20_000).map(key));
    for number in 0..600 {
        network = changed(&network, if number < 4 { large.clone() } else { config(1) });
    }
    let groups: Vec<_> = network.steps_to_send(ConfigNumber(0)).collect();
    assert!(groups.iter().flatten().map(|step| step.number().0).eq(1..=600));
    let size_of = |steps| Message::Configs(steps).to_frame().size_bytes();
    assert!(groups.into_iter().all(|steps| size_of(steps) <= Limit::CONFIGS.0));
    let small = std::thread::Builder::new().stack_size(32 << 10);
    small.spawn(move || drop(network)).unwrap().join().unwrap();
}
