//! Availability as text: `strict`, `best-effort`, `3`, `75%`, `3 and 75%`.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Availability, Mistake, PERCENT, WHOLE};
use crate::Error;

const FORMS: &str = "write strict, best-effort, a count such as 3, or a share such as 75%";
const LONGEST: usize = 100;
/// The digits of [`PERCENT`].
const DECIMALS: usize = 10;

impl fmt::Display for Availability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let share = match self.share {
            0 => None,
            WHOLE => Some("strict".to_owned()),
            share => {
                let exact = format!("{}.{:0DECIMALS$}", share / PERCENT, share % PERCENT);
                let short = exact.trim_end_matches('0').trim_end_matches('.');
                Some(format!("{short}%"))
            }
        };
        let mut text = match (self.mistake, self.count, share) {
            (Some(Mistake::ZeroCount), ..) => "0".to_owned(),
            (Some(Mistake::Percent(percent)), ..) => format!("{percent}%"),
            (Some(Mistake::FractionBits(bits)), ..) => format!("{}%", f64::from_bits(bits) * 100.0),
            (None, 1, None) => "best-effort".to_owned(),
            (None, 1, Some(share)) => share,
            (None, count, None) => count.to_string(),
            (None, count, Some(share)) => format!("{count} and {share}"),
        };
        if self.ignore_health {
            text += " and ignore-health";
        }
        if self.skip_degraded {
            text += " and skip-degraded";
        }
        f.pad(&text)
    }
}

impl fmt::Debug for Availability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Availability({self})")
    }
}

/// Reads what `Display` writes. Case and spaces do not matter, and `_` stands for `-`.
impl FromStr for Availability {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.len() > LONGEST {
            return Err(Error::invalid(format!("availability is too long; {FORMS}")));
        }
        parse(text).map_err(|why| Error::invalid(format!("{text:?} is no availability: {why}")))
    }
}

fn parse(text: &str) -> Result<Availability, &'static str> {
    let text = text.to_ascii_lowercase().replace('_', "-");
    let mut flags = Availability::best_effort();
    let mut need = None;
    for term in text.split(" and ").map(str::trim) {
        match term {
            "ignore-health" => flags = flags.ignore_health(),
            "skip-degraded" => flags = flags.skip_degraded(),
            _ => need = Some(requirement(term)?.and(need.unwrap_or(flags))),
        }
    }
    Ok(need.unwrap_or_default().and(flags))
}

fn requirement(term: &str) -> Result<Availability, &'static str> {
    if let Some(percent) = term.strip_suffix('%') {
        return match share(percent.trim_end()) {
            Some(share @ 1..=WHOLE) => Ok(Availability::new(1, share)),
            _ => Err("a share must be above 0% and at most 100%, with at most ten decimals"),
        };
    }
    match (term, term.parse()) {
        ("strict", _) => Ok(Availability::strict()),
        ("best-effort" | "best effort", _) => Ok(Availability::best_effort()),
        (_, Ok(0)) => Err("a count must be at least 1"),
        (_, Ok(count)) => Ok(Availability::at_least(count)),
        _ => Err(FORMS),
    }
}

/// A decimal percentage as parts of the whole, without passing through a float.
fn share(percent: &str) -> Option<u64> {
    let (whole, decimals) = percent.split_once('.').unwrap_or((percent, ""));
    let fits = decimals.len() <= DECIMALS;
    fits.then(|| format!("{whole}{decimals:0<DECIMALS$}").parse().ok())?
}

impl Serialize for Availability {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Reads the text form, or a whole number as a count.
impl<'de> Deserialize<'de> for Availability {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TextOrCount)
    }
}

struct TextOrCount;

impl de::Visitor<'_> for TextOrCount {
    type Value = Availability;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#""strict", "best-effort", a count such as 3, or a share such as "75%""#)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Availability, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, count: i64) -> Result<Availability, E> {
        self.visit_str(&count.to_string())
    }

    fn visit_u64<E: de::Error>(self, count: u64) -> Result<Availability, E> {
        self.visit_str(&count.to_string())
    }
}
