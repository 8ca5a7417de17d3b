//! How settings are written in files.

use std::fmt;
use std::time::Duration;

use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::{Check, Wait};

const DURATION: &str = "a duration such as \"30s\" or \"5m\"";

/// Deserializes a duration, or one of the words that can replace one.
struct DurationOr<T: 'static> {
    words: &'static [(&'static str, T)],
    timed: fn(Duration) -> T,
}

impl<T: Copy> Visitor<'_> for DurationOr<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(DURATION)?;
        self.words.iter().try_for_each(|(word, _)| write!(f, ", or \"{word}\""))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        if let Some((_, value)) = self.words.iter().find(|(word, _)| word.eq_ignore_ascii_case(text.trim())) {
            return Ok(*value);
        }
        humantime::parse_duration(text.trim())
            .map(self.timed)
            .map_err(|_| E::invalid_value(serde::de::Unexpected::Str(text), &self))
    }
}

pub(in crate::pool) fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    input.deserialize_str(DurationOr { words: &[], timed: |limit| limit })
}

pub(in crate::pool) fn duration_or_off<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<Duration>, D::Error> {
    input.deserialize_str(DurationOr { words: &[("off", None)], timed: Some })
}

impl<'de> Deserialize<'de> for Check {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let words = &[("always", Self::Always), ("never", Self::Never)];
        input.deserialize_str(DurationOr { words, timed: Self::AfterIdle })
    }
}

impl<'de> Deserialize<'de> for Wait {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(WaitForms)
    }
}

struct WaitForms;

impl WaitForms {
    const TEXT: DurationOr<Wait> = DurationOr {
        words: &[("fail_at_once", Wait::FailAtOnce), ("forever", Wait::Forever)],
        timed: Wait::Timeout,
    };
}

impl<'de> Visitor<'de> for WaitForms {
    type Value = Wait;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Self::TEXT.expecting(f)?;
        f.write_str(", or a table of `times` and `interval`")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Wait, E> {
        Self::TEXT.visit_str(text)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Wait, A::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Retry {
            times: u32,
            #[serde(deserialize_with = "duration")]
            interval: Duration,
        }
        let Retry { times, interval } = Retry::deserialize(MapAccessDeserializer::new(map))?;
        Ok(Wait::Retry { times, interval })
    }
}

/// Deserializes one name, or a list of names.
pub(super) fn names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a setting's name, or a list of names")]
    enum Names {
        One(String),
        Several(Vec<String>),
    }
    Ok(match Names::deserialize(deserializer)? {
        Names::One(name) => vec![name],
        Names::Several(names) => names,
    })
}
