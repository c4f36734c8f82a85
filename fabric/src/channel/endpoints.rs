//! Which of an organisation's endpoints belong to which of its consenters.
//!
//! Fabric-X says so, as in `id=1,msp-id=org1,deliver,host:port`. Fabric lists bare addresses, so
//! those on one host go to that host's consenters in order.

use crate::proto::config::Consenter;

/// Those for `Deliver` come first. `listed` is what the consenter's organisation lists.
pub(super) fn of(consenter: &Consenter, all: &[Consenter], listed: &[String]) -> Vec<String> {
    let has = |entry: &str, word: &str| entry.split(',').any(|part| part.trim() == word);
    let mut own: Vec<&String> =
        listed.iter().filter(|entry| has(entry, &format!("id={}", consenter.id))).collect();
    own.sort_by_key(|entry| !has(entry, "deliver"));
    if own.is_empty() {
        let bare = || listed.iter().filter(|entry| !entry.contains(','));
        let is_on_host = |entry: &&String| {
            entry.rsplit_once(':').is_some_and(|(host, _)| host == consenter.host)
        };
        let earlier = all.iter().take_while(|other| other.id != consenter.id);
        let earlier = earlier.filter(|other| other.msp_id == consenter.msp_id);
        let neighbours = earlier.clone().filter(|other| other.host == consenter.host).count();
        own.extend(bare().filter(is_on_host).nth(neighbours).or(bare().nth(earlier.count())));
    }
    let address_in = |entry: &String| entry.rsplit(',').next().map(|last| last.trim().to_owned());
    let mut addresses: Vec<String> = own.into_iter().filter_map(address_in).collect();
    addresses.dedup();
    addresses
}
