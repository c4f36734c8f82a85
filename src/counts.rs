//! Parsers for the counts that several commands take, so that each has one range.

use arma_wire::NetworkConfig;
use clap::builder::RangedI64ValueParser;
use clap::value_parser;

pub(crate) fn parties() -> RangedI64ValueParser<u8> {
    value_parser!(u8).range(1..=NetworkConfig::MAX_PARTIES as i64)
}

pub(crate) fn shards() -> RangedI64ValueParser<u16> {
    value_parser!(u16).range(1..=i64::from(NetworkConfig::MAX_SHARDS))
}

/// A party's routers, or its assemblers.
pub(crate) fn replicas() -> RangedI64ValueParser<u16> {
    value_parser!(u16).range(1..=NetworkConfig::MAX_REPLICAS as i64)
}

pub(crate) fn client_keys() -> RangedI64ValueParser<u16> {
    value_parser!(u16).range(1..=10_000)
}

pub(crate) fn window() -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=1 << 28)
}
