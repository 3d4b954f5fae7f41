//! The cursor, a stored format.
//!
//! It is `v1.` or `v2.`, and then in unpadded base64url: a check, a hash of the shard ids, and a
//! bookmark in CBOR, laid out as its version has it. The check covers the rest, and the names of
//! the cluster and the listing.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use ciborium::{Value, de::from_reader_with_recursion_limit};
use serde::{Serialize, de::DeserializeOwned};
use shardis_core::ShardId;
use xxhash_rust::xxh3::Xxh3;

use super::{
    bookmark::{Bookmark, Position},
    layout::{Version1, Version2},
};

/// The longest cursor has this many characters for each shard, and as many again. At worst every
/// shard has a position of its own, with two keys.
const ROOM: usize = 2048;
const DEEPEST: usize = 36;

/// What a cursor belongs to.
pub(crate) struct Listing<'a> {
    pub(crate) cluster: &'a str,
    pub(crate) name: &'a str,
    /// In order of id.
    pub(crate) shards: Vec<&'a ShardId>,
}

impl Listing<'_> {
    pub(crate) fn read<K: DeserializeOwned>(
        &self,
        cursor: Option<&str>,
    ) -> Result<Bookmark<K>, String> {
        let Some(cursor) = cursor else {
            return Ok(Bookmark::new(Position::Start, self.shards.len()));
        };
        let refusal = |why| format!("the cursor {why}; start again from the first page");
        self.decode(cursor).map_err(refusal)
    }

    fn decode<K: DeserializeOwned>(&self, cursor: &str) -> Result<Bookmark<K>, &'static str> {
        const DAMAGED: &str = "is damaged, or is of another cluster or listing";
        const OTHER_KEY: &str = "holds another type of sort key";
        if cursor.len() > self.longest() {
            return Err("is too long");
        }
        let Some((version @ ("v1" | "v2"), text)) = cursor.split_once('.') else {
            return Err("is of no known format");
        };
        let bytes = BASE64.decode(text).map_err(|_| DAMAGED)?;
        let (check, body) = bytes.split_first_chunk().ok_or(DAMAGED)?;
        if *check != self.check(body) {
            return Err(DAMAGED);
        }
        let bookmark = body.strip_prefix(&self.shard_hash());
        let bookmark = bookmark.ok_or("was made for another set of shards")?;
        let shards = self.shards.len();
        let bookmark = if version == "v1" {
            let stored: Version1<K> = from_cbor(bookmark).ok_or(OTHER_KEY)?;
            stored.into_bookmark(shards)
        } else {
            let stored: Version2<Position<K>> = from_cbor(bookmark).ok_or(OTHER_KEY)?;
            stored.into_bookmark(shards)
        };
        bookmark.ok_or(DAMAGED)
    }

    pub(crate) fn write<K: Serialize>(&self, bookmark: &Bookmark<K>) -> Result<String, String> {
        let mut body = self.shard_hash().to_vec();
        ciborium::into_writer(&Version2::of(bookmark), &mut body)
            .map_err(|error| format!("the sort key cannot be put in a cursor: {error}"))?;
        let cursor = "v2.".to_owned() + &BASE64.encode([&self.check(&body), &body[..]].concat());
        if cursor.len() > self.longest() {
            return Err(
                "the sort keys are too long for a cursor; keep them under 700 bytes".into(),
            );
        }
        Ok(cursor)
    }

    fn longest(&self) -> usize {
        ROOM * (self.shards.len() + 1)
    }

    fn check(&self, body: &[u8]) -> [u8; 8] {
        hash([self.cluster.as_bytes(), self.name.as_bytes(), body])
    }

    fn shard_hash(&self) -> [u8; 8] {
        hash(self.shards.iter().map(|id| id.as_str().as_bytes()))
    }
}

/// BSON's `ObjectId` writes itself as `{"$oid": hex}`, but from a binary format reads only bytes.
/// It is converted on a second try, not when written, because a `Bson` key needs the map.
fn from_cbor<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    // First as a `Value`, which grows only by what is there. Given a forged length, serde would
    // reserve up to 1 MiB for each list of a `T` before it found the items missing.
    let mut value: Value = from_reader_with_recursion_limit(bytes, DEEPEST).ok()?;
    let as_written = from_reader_with_recursion_limit(bytes, DEEPEST);
    as_written.ok().or_else(|| {
        object_ids_to_bytes(&mut value);
        value.deserialized().ok()
    })
}

fn object_ids_to_bytes(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(object_ids_to_bytes),
        Value::Map(entries) => {
            if let [(Value::Text(name), Value::Text(hex))] = &entries[..]
                && name == "$oid"
                && let Ok(id) = u128::from_str_radix(hex, 16)
            {
                *value = Value::Bytes(id.to_be_bytes()[4..].to_vec());
            } else {
                for (_, inner) in entries {
                    object_ids_to_bytes(inner);
                }
            }
        }
        _ => {}
    }
}

/// XXH3-64 of the parts, each after its length, all little-endian.
fn hash<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> [u8; 8] {
    let mut hasher = Xxh3::new();
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes());
        hasher.update(part);
    }
    hasher.digest().to_le_bytes()
}
