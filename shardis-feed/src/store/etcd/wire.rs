//! The gateway's JSON, in which bytes are base64, 64-bit numbers are text and defaults are left out.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::{Value, json};

use crate::store::{StoreEntry, StoreRevision};

/// Whether a key could be at this revision. Comparing with zero would match an absent key.
pub(super) fn is_possible(revision: StoreRevision) -> bool {
    revision.get().cast_signed() > 0
}

/// A range is linearizable unless it asks not to be.
pub(super) fn get(key: &str) -> Value {
    json!({ "key": STANDARD.encode(key) })
}

/// Every key that starts with `folder`, which ends with a `/`.
pub(super) fn get_folder(folder: &str) -> Value {
    // `0` is the byte after `/`.
    let end = format!("{}0", folder.strip_suffix('/').unwrap_or(folder));
    json!({ "key": STANDARD.encode(folder), "range_end": STANDARD.encode(end) })
}

pub(super) fn put(key: &str, value: &str, expected: Option<StoreRevision>) -> Value {
    let put = json!({ "key": STANDARD.encode(key), "value": STANDARD.encode(value) });
    only_at(key, expected, json!({ "request_put": put }))
}

pub(super) fn delete(key: &str, expected: StoreRevision) -> Value {
    let delete = json!({ "request_delete_range": { "key": STANDARD.encode(key) } });
    only_at(key, Some(expected), delete)
}

fn only_at(key: &str, expected: Option<StoreRevision>, change: Value) -> Value {
    let (target, field, number) = match expected {
        Some(revision) => ("MOD", "mod_revision", revision.get()),
        None => ("CREATE", "create_revision", 0),
    };
    let key = STANDARD.encode(key);
    json!({
        "compare": [{ "key": key, "result": "EQUAL", "target": target, field: number.to_string() }],
        "success": [change],
    })
}

#[derive(Deserialize)]
struct Header {
    #[serde(deserialize_with = "revision")]
    revision: StoreRevision,
}

#[derive(Deserialize)]
pub(super) struct Range {
    // Required, or any server that answers `{}` would seem to say that there is no checkpoint.
    #[serde(rename = "header")]
    _header: Header,
    #[serde(default)]
    kvs: Vec<Pair>,
}

#[derive(Deserialize)]
struct Pair {
    #[serde(deserialize_with = "bytes")]
    key: Vec<u8>,
    #[serde(default, deserialize_with = "bytes")]
    value: Vec<u8>,
    #[serde(deserialize_with = "revision")]
    mod_revision: StoreRevision,
}

impl Range {
    /// Leaves out a key that is not text: no feed wrote it, and none could load or delete it.
    pub(super) fn entries(&self, folder: &str) -> Vec<StoreEntry> {
        let entry = |pair: &Pair| {
            let key = str::from_utf8(&pair.key).ok()?.strip_prefix(folder)?;
            let value = String::from_utf8_lossy(&pair.value);
            Some(StoreEntry::new(key, value, pair.mod_revision))
        };
        self.kvs.iter().filter_map(entry).collect()
    }
}

#[derive(Deserialize)]
pub(super) struct Txn {
    header: Header,
    #[serde(default)]
    succeeded: bool,
}

impl Txn {
    pub(super) fn applied_at(&self) -> Option<StoreRevision> {
        self.succeeded.then_some(self.header.revision)
    }
}

#[derive(Deserialize)]
pub(super) struct Login {
    pub(super) token: String,
}

#[derive(Deserialize)]
pub(super) struct Refusal {
    pub(super) message: String,
}

fn revision<'de, D: Deserializer<'de>>(from: D) -> Result<StoreRevision, D::Error> {
    let number = String::deserialize(from)?.parse();
    number.map(StoreRevision::new).map_err(Error::custom)
}

fn bytes<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
    let text = String::deserialize(from)?;
    STANDARD.decode(text).map_err(Error::custom)
}
