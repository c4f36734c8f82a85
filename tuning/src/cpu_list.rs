//! CPU numbers, and lists of them in the kernel's notation: `2-9,12`.

use std::fmt;
use std::str::FromStr;

use serde::de::Visitor;
use serde::{Deserialize, Serialize};

/// A logical CPU, by the kernel's number for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Cpu(pub usize);

impl fmt::Display for Cpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The most CPUs that Linux can be built for.
const MAX_CPUS: usize = 8192;

/// CPUs in the order written. One may appear more than once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CpuList(Vec<Cpu>);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a CPU list: {cause}; write one like \"3\" or \"2-9,12\"")]
pub struct CpuListError {
    text: String,
    cause: String,
}

impl std::ops::Deref for CpuList {
    type Target = [Cpu];

    fn deref(&self) -> &[Cpu] {
        &self.0
    }
}

impl FromIterator<Cpu> for CpuList {
    fn from_iter<I: IntoIterator<Item = Cpu>>(cpus: I) -> Self {
        Self(cpus.into_iter().collect())
    }
}

/// Never gives an empty list.
impl FromStr for CpuList {
    type Err = CpuListError;

    fn from_str(text: &str) -> Result<Self, CpuListError> {
        parse(text).map_err(|cause| CpuListError { text: text.to_owned(), cause })
    }
}

fn parse(text: &str) -> Result<CpuList, String> {
    let number = |digits: &str| match digits.trim().parse() {
        Ok(cpu) if cpu < MAX_CPUS => Ok(cpu),
        Ok(cpu) => Err(format!("no host has a CPU {cpu}")),
        Err(_) if digits.trim().is_empty() => Err("a number is missing".to_owned()),
        Err(_) => Err(format!("{:?} is not a CPU's number", digits.trim())),
    };
    let mut cpus = Vec::new();
    for range in text.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last) = (number(first)?, number(last)?);
        if first > last {
            return Err(format!("{first}-{last} runs backward"));
        }
        cpus.extend((first..=last).map(Cpu));
        if cpus.len() > MAX_CPUS {
            return Err(format!("it has more than {MAX_CPUS} entries"));
        }
    }
    Ok(CpuList(cpus))
}

impl fmt::Display for CpuList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs = self.chunk_by(|cpu, next| cpu.0 + 1 == next.0).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        f.pad(&runs.collect::<Vec<_>>().join(","))
    }
}

impl Serialize for CpuList {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for CpuList {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct NumberOrText;

        impl Visitor<'_> for NumberOrText {
            type Value = CpuList;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a CPU list like \"3\" or \"2-9,12\"")
            }

            fn visit_i64<E: serde::de::Error>(self, cpu: i64) -> Result<CpuList, E> {
                self.visit_str(&cpu.to_string())
            }

            fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<CpuList, E> {
                text.parse().map_err(E::custom)
            }
        }

        deserializer.deserialize_any(NumberOrText)
    }
}
