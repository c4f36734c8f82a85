//! A real key in the wrong place, which is what a table's heading left as a comment leads to.

use toml::de::DeTable;

use crate::folder::NETWORK_FILE;
use crate::folder::templates::{network_keys, party_keys};

/// The first such key's offset, and where it belongs.
pub(super) fn find(text: &str) -> Option<(usize, String)> {
    let (document, known) = (DeTable::parse(text).ok()?, party_keys());
    let mut written = Vec::new();
    for (key, value) in document.get_ref() {
        match value
            .get_ref()
            .as_table()
            .filter(|_| known.iter().any(|(it, _)| *it == key.get_ref()))
        {
            Some(table) => {
                written.extend(table.keys().map(|inner| (key.get_ref().as_ref(), inner)))
            }
            None => written.push(("", key)),
        }
    }
    written.sort_by_key(|(_, key)| key.span().start);
    written.into_iter().find_map(|(table, key)| {
        let name: &str = key.get_ref();
        let homes = Vec::from_iter(known.iter().filter(|it| it.1 == name).map(|it| it.0));
        let place = match table {
            "" => "outside any table".to_owned(),
            table => format!("under [{table}]"),
        };
        let remedy = match homes[..] {
            _ if homes.contains(&table) => return None,
            [] => {
                let (home, _) = network_keys().find(|(_, known)| *known == name)?;
                format!("it belongs in {NETWORK_FILE}, under [{home}]")
            }
            [""] => "move it above the first table's heading".to_owned(),
            _ => format!(
                "it belongs under [{}], so remove the # from that heading, or add it above the key",
                homes.join("] or [")
            ),
        };
        Some((key.span().start, format!("{name} is {place}; {remedy}")))
    })
}
