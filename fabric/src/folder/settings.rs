//! `gateway.toml`: what a party chooses for its own gateway.

use std::fmt;
use std::num::NonZeroU16;
use std::time::Duration;

use arma_tuning::CpuList;
use arma_wire::text;
use arma_wire::units::duration;
use serde::Deserialize;

const VERSION: u32 = 1;

/// How Fabric clients connect to a gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ClientTls {
    Off,
    /// The gateway shows a certificate.
    Server,
    /// The client shows one too, from a TLS authority of one of the channel's organisations.
    Mutual,
}

impl fmt::Display for ClientTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Off => "without TLS",
            Self::Server => "over TLS",
            Self::Mutual => "over mutual TLS",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Settings {
    version: u32,
    pub(crate) tls: ClientTls,
    pub(crate) cpus: Option<CpuList>,
    gather: Option<Span>,
    pub(crate) connections: NonZeroU16,
    pub(crate) readers: NonZeroU16,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
struct Span(#[serde(with = "duration")] Duration);

impl Default for Settings {
    fn default() -> Self {
        let count = |count| NonZeroU16::new(count).unwrap_or(NonZeroU16::MIN);
        Self {
            version: 0,
            tls: ClientTls::Server,
            cpus: None,
            gather: None,
            connections: count(1024),
            readers: count(256),
        }
    }
}

impl Settings {
    /// `forward` is the network's T1.
    pub(super) fn parse(bytes: &[u8], forward: Duration) -> Result<Self, String> {
        // A later format's keys would otherwise be reported as mistyped.
        #[derive(Deserialize)]
        struct Versioned {
            version: Option<u32>,
        }
        let Versioned { version } = text::from_toml(bytes).map_err(|error| error.to_string())?;
        if version != Some(VERSION) {
            return Err(format!("this arma reads only a file that says `version = {VERSION}`"));
        }
        let settings: Self = text::from_toml(bytes).map_err(|error| error.to_string())?;
        // Other parties would forward what this one is still gathering.
        if let Some(Span(gather)) = settings.gather.filter(|gather| gather.0 >= forward) {
            return Err(format!(
                "gather is {gather:?}; keep it below the {forward:?} of timeouts.forward in \
                 network.toml"
            ));
        }
        Ok(settings)
    }

    /// A secondary waits only briefly for its router's verified copies of a batch's envelopes, and
    /// then verifies them a second time. So signed envelopes are not held back for long.
    pub(crate) fn gather(&self, is_signed: bool, forward: Duration) -> Duration {
        let automatic = Duration::from_millis(if is_signed { 20 } else { 100 }).min(forward / 4);
        self.gather.map_or(automatic, |gather| gather.0)
    }

    pub(super) fn template(tls: ClientTls) -> String {
        let Self { connections, readers, .. } = Self::default();
        let tls = format!("{tls:?}").to_lowercase();
        format!(
            "# What this party chooses for its Fabric gateway. A line with a bare # shows the default,\n\
             # or an example for a setting that is unset. Restart the party after a change.\n\
             version = {VERSION}\n\n\
             # How clients connect: \"off\", \"server\" or \"mutual\". TLS takes tls.crt and tls.key from\n\
             # this folder. Mutual TLS admits certificates from the channel's TLS authorities.\n\
             tls = \"{tls}\"\n\
             # A thread runs on each. Unset, on those that the party's core map leaves free.\n\
             #cpus = \"6-7\"\n\
             # The longest that envelopes wait for others under load. Longer makes fewer, larger blocks.\n\
             # Unset, 20ms, or 100ms on an unsigned network.\n\
             #gather = \"50ms\"\n\
             # The most clients' connections.\n\
             #connections = {connections}\n\
             # The most seeks being served at once.\n\
             #readers = {readers}\n"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Settings, String> {
        Settings::parse(text.as_bytes(), Duration::from_millis(500))
    }

    #[test]
    fn the_template_states_the_defaults_however_an_editor_saves_it() {
        let template = Settings::template(ClientTls::Mutual);
        let expected = Settings { version: 1, tls: ClientTls::Mutual, ..Settings::default() };
        let spelled_out = ["connections", "readers"]
            .iter()
            .fold(template.clone(), |text, key| text.replace(&format!("#{key}"), key));
        let from_windows = format!("\u{feff}{}", template.replace('\n', "\r\n"));
        for text in [template, spelled_out, from_windows] {
            assert_eq!(parse(&text).as_ref(), Ok(&expected));
        }
    }

    #[test]
    fn a_written_gather_wins_and_the_automatic_one_stays_below_the_forward_timeout() {
        let ms = Duration::from_millis;
        let (written, unset) = (parse("version = 1\ngather = \"7ms\""), Settings::default());
        assert_eq!(written.unwrap().gather(false, ms(500)), ms(7));
        assert_eq!(unset.gather(true, ms(500)), ms(20));
        assert_eq!(unset.gather(false, ms(40)), ms(10));
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, phrase) in [
            ("version = 2\nlater = 1", "version = 1"),
            ("version = 1\ngahter = \"1ms\"", "gahter"),
            ("version = 1\ntls = \"yes\"", "mutual"),
            ("version = 1\nreaders = 0", "readers"),
            ("version = 1\ngather = \"2s\"", "timeouts.forward"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.contains(phrase), "{error}");
        }
    }
}
