//! A stretch of keys.

use std::{
    fmt,
    ops::{Range, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive},
};

use crate::{Key, ShardKey};

/// The keys from one key up to, and not including, another. Either end may be open.
///
/// Every kind of Rust range converts into it, so ranges of different kinds fit in one list.
/// Integers are ordered by value, and all other keys by their bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeyRange {
    start: Option<Key<'static>>,
    end: Option<Key<'static>>,
}

impl KeyRange {
    /// The range from `start` to just below `end`.
    pub fn new(start: Option<Key<'static>>, end: Option<Key<'static>>) -> Self {
        Self { start, end }
    }

    /// Its first key, unless it is open below.
    pub fn start(&self) -> Option<&Key<'static>> {
        self.start.as_ref()
    }

    /// The first key past it, unless it is open above.
    pub fn end(&self) -> Option<&Key<'static>> {
        self.end.as_ref()
    }

    /// Whether it holds no key.
    pub fn is_empty(&self) -> bool {
        matches!((&self.start, &self.end), (Some(start), Some(end)) if start >= end)
    }

    /// The keys that are in both ranges.
    #[doc(hidden)]
    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        Self {
            start: self.start().max(other.start()).cloned(),
            end: self.end().into_iter().chain(other.end()).min().cloned(),
        }
    }
}

impl fmt::Display for KeyRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.start, &self.end) {
            (None, None) => f.write_str("all keys"),
            (Some(start), None) => write!(f, "keys from {start}"),
            (None, Some(end)) => write!(f, "keys below {end}"),
            (Some(start), Some(end)) => write!(f, "keys from {start} and below {end}"),
        }
    }
}

fn at(key: &impl ShardKey) -> Option<Key<'static>> {
    Some(key.to_key().into_owned())
}

/// The next key after this one, if there is any.
fn past(key: &impl ShardKey) -> Option<Key<'static>> {
    Some(match key.to_key() {
        Key::Int(value) => Key::Int(value.checked_add(1)?),
        Key::Text(text) => Key::Text(format!("{text}\0").into()),
        Key::Bytes(bytes) => Key::Bytes([&bytes[..], &[0]].concat().into()),
        Key::Uuid(bytes) => Key::Uuid(increment(bytes)?),
        Key::ObjectId(bytes) => Key::ObjectId(increment(bytes)?),
    })
}

fn increment<const N: usize>(mut bytes: [u8; N]) -> Option<[u8; N]> {
    let last = bytes.iter().rposition(|byte| *byte < u8::MAX)?;
    bytes[last] += 1;
    bytes[last + 1..].fill(0);
    Some(bytes)
}

macro_rules! ranges {
    ($($type:ident: |$range:ident| $start:expr, $end:expr;)+) => {$(
        impl<K: ShardKey> From<$type<K>> for KeyRange {
            fn from($range: $type<K>) -> Self {
                Self::new($start, $end)
            }
        }
    )+};
}

ranges! {
    Range: |range| at(&range.start), at(&range.end);
    RangeInclusive: |range| at(range.start()), past(range.end());
    RangeFrom: |range| at(&range.start), None;
    RangeTo: |range| None, at(&range.end);
    RangeToInclusive: |range| None, past(&range.end);
}

impl From<RangeFull> for KeyRange {
    fn from(_: RangeFull) -> Self {
        Self::new(None, None)
    }
}
