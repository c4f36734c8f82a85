//! Changes settings in `party.toml`, and keeps its remarks, its order and its line ends.

use std::path::PathBuf;

use arma_wire::text::UTF8_BOM;
use toml_edit::{DocumentMut, Item, Table, TableLike, Value};

use super::PartyFile;
use crate::folder::durable::replace_file;
use crate::folder::reading::read_file;
use crate::folder::{FolderError, PartyFolder};

impl PartyFolder {
    /// For a backup, which has all its logs in `data`, and must never touch those of the party itself.
    pub(in crate::folder) fn settings_without_disks(&self) -> Result<String, FolderError> {
        let text = self.file.text.replace("\r\n", "\n");
        let mut document: DocumentMut =
            text.parse().map_err(|error| FolderError::new(&self.file.path, error))?;
        document.retain(|key, _| !["data", "disks"].contains(&key));
        Ok(document.to_string())
    }

    /// Sets these keys of `[engine]`, and gives `[cores]` these keys and no others. It writes only
    /// a file that loads, and gives the path at which the old one is kept.
    pub fn retune(
        &self,
        engine: &[(String, String)],
        cores: &[(String, String)],
    ) -> Result<PathBuf, FolderError> {
        let path = &self.file.path;
        let old = read_file(path)?;
        if PartyFile::parse(path, &old)?.text != self.file.text {
            return Err(FolderError::new(path, "it was edited meanwhile, so it is left as it is"));
        }
        let text = self.file.text.replace("\r\n", "\n");
        let mut document: DocumentMut = text.parse().map_err(|e| FolderError::new(path, e))?;
        if let Some(table) = document.get_mut("cores").and_then(Item::as_table_like_mut) {
            table.clear();
        }
        for (table, settings) in [("engine", engine), ("cores", cores)] {
            settings.iter().for_each(|(key, value)| set(&mut document, table, key, value));
        }
        let line_end = if self.file.text.contains("\r\n") { "\r\n" } else { "\n" };
        let mark = if old.starts_with(UTF8_BOM) { UTF8_BOM } else { &[] };
        let new = [mark, document.to_string().replace('\n', line_end).as_bytes()].concat();
        PartyFile::parse(path, &new)?.check(&self.network)?;

        let kept = path.with_extension("toml.old");
        replace_file(&kept, &old).map_err(FolderError::cannot("write", &kept))?;
        replace_file(path, &new).map_err(FolderError::cannot("write", path))?;
        Ok(kept)
    }
}

fn set(document: &mut DocumentMut, table: &str, key: &str, value: &str) {
    if !document.contains_key(table) {
        // The remarks at the end stay above it, or a top-level key among them would fall inside.
        let mut new = Table::new();
        new.decor_mut().set_prefix(format!("{}\n", document.trailing().as_str().unwrap_or("")));
        document.set_trailing("");
        document.insert(table, Item::Table(new));
    }
    if let Some(table) = document[table].as_table_like_mut() {
        set_dotted(table, key, value);
    }
}

fn set_dotted(table: &mut dyn TableLike, key: &str, value: &str) {
    match (key.split_once('.'), table.get_mut(key).and_then(Item::as_value_mut)) {
        (None, Some(old)) => {
            let remarks = old.decor().clone();
            *old = Value::from(value);
            *old.decor_mut() = remarks;
        }
        (None, None) => drop(table.insert(key, toml_edit::value(value))),
        (Some((first, rest)), _) => {
            let mut dotted = Table::new();
            dotted.set_dotted(true);
            if let Some(inner) = table.entry(first).or_insert(dotted.into()).as_table_like_mut() {
                set_dotted(inner, rest, value);
            }
        }
    }
}
