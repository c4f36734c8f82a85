//! One value of a config, as `--set` names and changes it.

use std::str::FromStr;

use arma_wire::NetworkConfig;
use toml::Value;

/// `KEY=VALUE`, where the key is dotted. A party goes by its id, and other items by their index.
#[derive(Clone, Debug)]
pub struct Setting {
    pub(super) key: String,
    /// `None` restores the default.
    value: Option<Value>,
}

impl FromStr for Setting {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (key, value) = text.split_once('=').ok_or("write it like limits.batch_size=2MiB")?;
        let value = Some(value.trim()).filter(|value| !value.is_empty());
        // The quotes that TOML wants around `2MiB` would have to be kept from the shell.
        let value = value.map(|text| text.parse().unwrap_or_else(|_| text.into()));
        Ok(Self { key: key.trim().to_owned(), value })
    }
}

impl Setting {
    pub(super) fn apply(&self, config: &NetworkConfig) -> Result<NetworkConfig, String> {
        let mut root = Value::try_from(config).map_err(|error| error.to_string())?;
        let mut parts = self.key.split('.');
        let last = parts.next_back().unwrap_or_default();
        match (parts.try_fold(&mut root, child)?, self.value.clone()) {
            (Value::Table(table), Some(value)) => drop(table.insert(last.to_owned(), value)),
            (Value::Table(table), None) => drop(table.remove(last).ok_or("it is not set")?),
            (parent, Some(value)) => *child(parent, last)? = value,
            (_, None) => return Err("it needs a value".into()),
        }
        root.try_into().map_err(|error: toml::de::Error| error.message().to_owned())
    }
}

fn child<'a>(parent: &'a mut Value, name: &str) -> Result<&'a mut Value, String> {
    let found = match (parent, name.parse::<u16>()) {
        (Value::Table(table), _) => table.get_mut(name),
        (Value::Array(items), Ok(number)) => {
            let is_it = |at: usize, item: &Value| {
                item.get("id")
                    .map_or(at == usize::from(number), |id| *id == i64::from(number).into())
            };
            items.iter_mut().enumerate().find(|(at, item)| is_it(*at, item)).map(|(_, item)| item)
        }
        _ => None,
    };
    found.ok_or_else(|| {
        format!(
            "the network's config has no {name:?} there; see `arma reconfigure show`, \
             or party.toml for a party's own settings"
        )
    })
}
