//! Single values, read as people write them.

use std::{fmt, marker::PhantomData, time::Duration};

use serde::{Deserialize, Deserializer, de};

/// A value that is written as text or as a whole number.
pub(super) trait Scalar: Sized {
    /// What to write, to follow "expected".
    const EXPECTED: &str;

    fn from_text(text: &str) -> Result<Self, String>;

    fn from_number(number: i128) -> Result<Self, String> {
        Self::from_text(&number.to_string())
    }
}

/// Errors are raised while the value is being visited, so that the format can say where it is.
pub(super) fn scalar<'de, T: Scalar, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
    struct Visitor<T>(PhantomData<T>);

    impl<T: Scalar> de::Visitor<'_> for Visitor<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str(T::EXPECTED)
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            T::from_text(text).map_err(E::custom)
        }

        fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
            T::from_number(number.into()).map_err(E::custom)
        }

        fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
            T::from_number(number.into()).map_err(E::custom)
        }
    }

    from.deserialize_any(Visitor(PhantomData))
}

macro_rules! deserialize_scalars {
    ($($type:ty),+) => {$(
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                $crate::config::values::scalar(from)
            }
        }
    )+};
}

/// Makes an enum readable from its names in kebab case. Case, `_` and spaces do not matter.
macro_rules! names {
    ($type:ty, $what:literal: $($name:literal => $value:expr),+ $(,)?) => {
        impl $crate::config::values::Scalar for $type {
            const EXPECTED: &str = concat!("a ", $what, " in quotes");

            fn from_text(text: &str) -> Result<Self, String> {
                $crate::config::values::named(text, $what, &[$(($name, $value)),+])
            }
        }

        $crate::config::values::deserialize_scalars!($type);
    };
}

/// Calls the setter of each option that the section has.
macro_rules! set {
    ($target:ident, $section:expr, $($option:ident),+ => |$value:ident| $convert:expr) => {$(
        if let Some($value) = &$section.$option {
            $target = $target.$option($convert);
        }
    )+};
}

pub(super) use {deserialize_scalars, names, set};

pub(super) fn named<T: Copy>(text: &str, what: &str, all: &[(&str, T)]) -> Result<T, String> {
    let plain = |name: &str| {
        name.trim()
            .to_ascii_lowercase()
            .replace(['-', '_', ' '], "")
    };
    let wanted = plain(text);
    let found = all.iter().find(|(name, _)| plain(name) == wanted);
    found.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<_> = all.iter().map(|(name, _)| *name).collect();
        format!(
            "{} is no {what}; write one of {}",
            quote(text),
            names.join(", ")
        )
    })
}

/// Quotes a value for a message, unless it could be a URL with a password that was put in the
/// wrong place.
pub(super) fn quote(text: &str) -> String {
    if text.len() > 60 || text.contains([':', '@', '=']) {
        return "this value".into();
    }
    format!("{text:?}")
}

/// A duration with its unit.
#[derive(Debug, Clone, Copy)]
pub(super) struct Span(pub(super) Duration);

impl Scalar for Span {
    const EXPECTED: &str = r#"a duration with a unit, in quotes, such as "200ms" or "1.5s""#;

    fn from_text(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.parse::<f64>().is_ok_and(f64::is_finite) {
            return Err(format!(
                r#"the duration {text} has no unit; write "{text}ms" or "{text}s""#
            ));
        }
        // In lower case, or "5M" would be five months.
        let duration = sum_of_terms(&text.to_lowercase());
        let wrong = || format!("{} is no duration; write {}", quote(text), Self::EXPECTED);
        duration.map(Self).ok_or_else(wrong)
    }
}

/// Adds up terms such as `1h 30m` one by one, since humantime panics on some sums that overflow.
fn sum_of_terms(mut text: &str) -> Option<Duration> {
    let mut sum = Duration::ZERO;
    loop {
        let unit = text.find(char::is_alphabetic).unwrap_or(text.len());
        let next = text[unit..].find(|c: char| c.is_ascii_digit());
        let (term, rest) = text.split_at(next.map_or(text.len(), |next| unit + next));
        sum = sum.checked_add(humantime::parse_duration(term).ok()?)?;
        if rest.is_empty() {
            return Some(sum);
        }
        text = rest;
    }
}

/// A whole number, in quotes or not.
#[derive(Debug, Clone, Copy)]
pub(super) struct Count(pub(super) u32);

impl Count {
    pub(super) fn size(self) -> usize {
        self.0 as usize
    }
}

impl Scalar for Count {
    const EXPECTED: &str = "a whole number from 0 to 4294967295";

    fn from_text(text: &str) -> Result<Self, String> {
        let wrong = |_| format!("{} is not {}", quote(text), Self::EXPECTED);
        text.trim().parse().map(Self).map_err(wrong)
    }
}

/// A shard id or a key, before its type is known.
#[derive(Debug, Clone)]
pub(super) struct Word {
    pub(super) text: String,
    pub(super) is_number: bool,
}

impl Scalar for Word {
    const EXPECTED: &str = "text in quotes, or a whole number";

    fn from_text(text: &str) -> Result<Self, String> {
        let (text, is_number) = (text.to_owned(), false);
        Ok(Self { text, is_number })
    }

    fn from_number(number: i128) -> Result<Self, String> {
        let (text, is_number) = (number.to_string(), true);
        Ok(Self { text, is_number })
    }
}

deserialize_scalars!(Span, Count, Word);

/// A list, in which a lone value may be written with no brackets.
#[derive(Debug, Clone, Default)]
pub(super) struct Words(pub(super) Vec<Word>);

impl<'de> Deserialize<'de> for Words {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Vec<Word>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a list in square brackets")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<Word>, E> {
                Ok(vec![Word::from_text(text).map_err(E::custom)?])
            }

            fn visit_i64<E: de::Error>(self, number: i64) -> Result<Vec<Word>, E> {
                Ok(vec![Word::from_number(number.into()).map_err(E::custom)?])
            }

            fn visit_u64<E: de::Error>(self, number: u64) -> Result<Vec<Word>, E> {
                Ok(vec![Word::from_number(number.into()).map_err(E::custom)?])
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Vec<Word>, A::Error> {
                Vec::deserialize(de::value::SeqAccessDeserializer::new(list))
            }
        }

        from.deserialize_any(Visitor).map(Self)
    }
}
