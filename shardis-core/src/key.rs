//! The values that routing places.

use std::{borrow::Cow, fmt, rc::Rc, sync::Arc};

use serde::{Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64;

/// A key as routing sees it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Key<'a> {
    /// An integer of any width: `42u32` and `42i64` are the same key.
    Int(i128),
    /// Text.
    Text(Cow<'a, str>),
    /// Bytes.
    Bytes(Cow<'a, [u8]>),
    /// A UUID's 16 bytes.
    Uuid([u8; 16]),
    /// A MongoDB ObjectId's 12 bytes.
    ObjectId([u8; 12]),
}

impl Key<'_> {
    /// The same key, borrowing nothing.
    pub fn into_owned(self) -> Key<'static> {
        match self {
            Self::Int(value) => Key::Int(value),
            Self::Text(text) => Key::Text(text.into_owned().into()),
            Self::Bytes(bytes) => Key::Bytes(bytes.into_owned().into()),
            Self::Uuid(bytes) => Key::Uuid(bytes),
            Self::ObjectId(bytes) => Key::ObjectId(bytes),
        }
    }

    /// The xxh3 hash, with seed 0, of the key's bytes. It is the same on every platform and in
    /// every release, so a custom router can build on it.
    #[inline(always)]
    pub fn stable_hash(&self) -> u64 {
        match self {
            Self::Int(value) => xxh3_64(&value.to_le_bytes()),
            Self::Text(text) => xxh3_64(text.as_bytes()),
            Self::Bytes(bytes) => xxh3_64(bytes),
            Self::Uuid(bytes) => xxh3_64(bytes),
            Self::ObjectId(bytes) => xxh3_64(bytes),
        }
    }

    /// The key's type in a word, for messages.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Int(_) => "integer",
            Self::Text(_) => "text",
            Self::Bytes(_) => "bytes",
            Self::Uuid(_) => "UUID",
            Self::ObjectId(_) => "ObjectId",
        }
    }
}

/// Text is quoted, and bytes and ObjectIds are in hexadecimal.
impl fmt::Display for Key<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes: &[u8] = match self {
            Self::Int(value) => return value.fmt(f),
            Self::Text(text) => return write!(f, "{text:?}"),
            Self::Uuid(bytes) => return uuid::Uuid::from_bytes(*bytes).fmt(f),
            Self::Bytes(bytes) => bytes,
            Self::ObjectId(bytes) => bytes,
        };
        bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// An integer as a number if it fits in 64 bits, text as it is, and any other key as it is displayed.
impl Serialize for Key<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Int(value) => match i64::try_from(*value) {
                Ok(value) => serializer.serialize_i64(value),
                Err(_) => serializer.collect_str(value),
            },
            Self::Text(text) => serializer.serialize_str(text),
            other => serializer.collect_str(other),
        }
    }
}

/// A type that can be routed.
///
/// What `to_key` returns is a stored format: change it, and rows are looked for on shards that
/// never held them.
///
/// ```
/// # use shardis_core as shardis;
/// use shardis::{Key, ShardKey};
///
/// struct TenantId(u64);
///
/// impl ShardKey for TenantId {
///     fn to_key(&self) -> Key<'_> {
///         self.0.to_key()
///     }
/// }
/// ```
pub trait ShardKey {
    /// The key that stands for this value.
    fn to_key(&self) -> Key<'_>;
}

macro_rules! keys {
    ($($type:ty),+ => |$value:ident| $key:expr) => {$(
        impl ShardKey for $type {
            #[inline]
            fn to_key(&self) -> Key<'_> {
                let $value = self;
                $key
            }
        }
    )+};
}

keys!(i8, i16, i32, i64, isize, u8, u16, u32, u64, usize => |n| Key::Int(*n as i128));
keys!(i128 => |n| Key::Int(*n));
keys!(str, String, Cow<'_, str> => |text| Key::Text(Cow::Borrowed(text)));
keys!([u8], Vec<u8> => |bytes| Key::Bytes(Cow::Borrowed(bytes)));
keys!(uuid::Uuid => |id| Key::Uuid(*id.as_bytes()));
#[cfg(feature = "bson")]
keys!(bson::oid::ObjectId => |id| Key::ObjectId(id.bytes()));
keys!(Key<'_> => |key| match key {
    Key::Text(text) => Key::Text(Cow::Borrowed(text)),
    Key::Bytes(bytes) => Key::Bytes(Cow::Borrowed(bytes)),
    fixed => fixed.clone(),
});

impl<const N: usize> ShardKey for [u8; N] {
    fn to_key(&self) -> Key<'_> {
        Key::Bytes(Cow::Borrowed(self))
    }
}

macro_rules! pointers {
    ($($pointer:ty),+) => {$(
        impl<K: ShardKey + ?Sized> ShardKey for $pointer {
            #[inline]
            fn to_key(&self) -> Key<'_> {
                (**self).to_key()
            }
        }
    )+};
}

pointers!(&K, Box<K>, Arc<K>, Rc<K>);
