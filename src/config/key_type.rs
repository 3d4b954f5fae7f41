//! Keys written as text.

use std::str::FromStr;

use shardis_core::{ConfigError, Key};

use super::values::{Scalar, names};

/// How to read a key that is written as text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyType {
    /// `int`: a decimal integer.
    Int,
    /// `text`: the text itself.
    Text,
    /// `uuid`: with or without hyphens.
    Uuid,
    /// `object-id`: 24 hexadecimal digits.
    ObjectId,
    /// `bytes`: two hexadecimal digits each.
    Bytes,
}

names!(KeyType, "key type":
    "int" => Self::Int,
    "text" => Self::Text,
    "uuid" => Self::Uuid,
    "object-id" => Self::ObjectId,
    "bytes" => Self::Bytes,
);

impl FromStr for KeyType {
    type Err = ConfigError;

    fn from_str(name: &str) -> Result<Self, ConfigError> {
        Self::from_text(name).map_err(ConfigError::new)
    }
}

impl KeyType {
    /// The key that `text` stands for. Spaces around it count only in a text key.
    pub fn parse(self, text: &str) -> Result<Key<'static>, ConfigError> {
        let word = text.trim();
        let (key, expected) = match self {
            Self::Text => return Ok(Key::Text(text.to_owned().into())),
            Self::Int => (word.parse().ok().map(Key::Int), "an integer"),
            Self::Uuid => {
                let id = uuid::Uuid::try_parse(word).ok();
                (id.map(|id| Key::Uuid(id.into_bytes())), "a UUID")
            }
            Self::ObjectId => {
                let id = hex(word).and_then(|bytes| bytes.try_into().ok());
                (id.map(Key::ObjectId), "24 hexadecimal digits")
            }
            Self::Bytes => (hex(word).map(|b| Key::Bytes(b.into())), "hexadecimal bytes"),
        };
        key.ok_or_else(|| ConfigError::new(format!("the key {text:?} is not {expected}")))
    }
}

fn hex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let byte = |&[high, low]: &[u8; 2]| Some((digit(high)? * 16 + digit(low)?) as u8);
    let (pairs, odd) = text.as_bytes().as_chunks();
    odd.is_empty().then(|| pairs.iter().map(byte).collect())?
}
