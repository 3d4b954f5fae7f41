//! A store in a MongoDB collection.

use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use async_trait::async_trait;
use futures::TryStreamExt;
use mongodb::{
    Collection, Database,
    bson::{Document, RawDocument, RawDocumentBuf, doc, rawdoc},
    error::{Error, ErrorKind, WriteFailure},
    options::{
        Acknowledgment, CollectionOptions, ReadConcern, ReadPreference, SelectionCriteria,
        WriteConcern,
    },
};
use shardis_core::Backend;
use shardis_probes::mongo::Mongo;

use super::{CheckpointStore, StoreEntry, StoreError, StoreRevision};

const DUPLICATE_KEY: i32 = 11000;
/// Stands for a stored revision that is missing, or is not one that a save could have written.
const DAMAGED: StoreRevision = StoreRevision::new(0);
/// The server goes on waiting for a majority after its caller has gone, so it needs its own limit.
const MAJORITY_TIMEOUT: Duration = Duration::from_secs(10);

/// Checkpoints in a MongoDB collection, one document for each entry.
///
/// It reads from the primary with majority read concern, and writes to the journals of a majority,
/// whatever the client's defaults. A standalone server will do.
///
/// Keep it out of any database that a feed watches whole: each save would be an event.
///
/// ```no_run
/// # mod shardis { pub use {shardis_feed as feed, shardis_probes::mongo, shardis_query::*}; }
/// use shardis::{feed::MongoStore, mongo::mongodb::Client};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let client = Client::with_uri_str("mongodb://ops-1,ops-2/?replicaSet=ops").await?;
/// let store = MongoStore::new(&client.database("ops"), "checkpoints");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct MongoStore {
    // Raw, so that a field that cannot be decoded spoils one entry and not a whole list.
    entries: Collection<RawDocumentBuf>,
}

impl MongoStore {
    /// A store in this collection of `database`. It connects to nothing; the first save creates
    /// the collection, which needs no index.
    pub fn new(database: &Database, collection: &str) -> Self {
        let durable = WriteConcern::builder()
            .w(Acknowledgment::Majority)
            .journal(true)
            .w_timeout(MAJORITY_TIMEOUT)
            .build();
        let options = CollectionOptions::builder()
            .selection_criteria(SelectionCriteria::ReadPreference(ReadPreference::Primary))
            .read_concern(ReadConcern::majority())
            .write_concern(durable)
            .build();
        Self {
            entries: database.collection_with_options(collection, options),
        }
    }
}

#[async_trait]
impl CheckpointStore for MongoStore {
    async fn save(
        &self,
        feed: &str,
        key: &str,
        value: &str,
        expected: Option<StoreRevision>,
    ) -> Result<Option<StoreRevision>, StoreError> {
        let revision = new_revision();
        let document = rawdoc! {
            "_id": { "feed": feed, "key": key },
            "revision": revision,
            "value": value,
        };
        let saved = match expected {
            Some(expected) => {
                let filter = at_revision(feed, key, expected);
                let replaced = self.entries.replace_one(filter, document).await;
                replaced.map_err(failed)?.matched_count > 0
            }
            None => match self.entries.insert_one(document).await {
                Ok(_) => true,
                Err(error) if is_duplicate(&error) => false,
                Err(error) => return Err(failed(error)),
            },
        };
        Ok(saved.then(|| StoreRevision::new(revision.cast_unsigned())))
    }

    async fn load(&self, feed: &str, key: &str) -> Result<Option<StoreEntry>, StoreError> {
        let found = self.entries.find_one(doc! { "_id": id(feed, key) }).await;
        Ok(found.map_err(failed)?.map(|found| entry(key, &found)))
    }

    async fn list(&self, feed: &str) -> Result<Vec<StoreEntry>, StoreError> {
        // A filter on `_id.feed` would scan the collection. This range uses the `_id` index, and
        // holds every text key, since BSON sorts documents right after strings.
        let range = doc! { "$gte": id(feed, ""), "$lt": { "feed": feed, "key": {} } };
        let found = self.entries.find(doc! { "_id": range }).await;
        let mut found = found.map_err(failed)?;
        let mut entries = Vec::new();
        while let Some(document) = found.try_next().await.map_err(failed)? {
            entries.extend(key_of(feed, &document).map(|key| entry(key, &document)));
        }
        Ok(entries)
    }

    async fn delete(
        &self,
        feed: &str,
        key: &str,
        expected: StoreRevision,
    ) -> Result<bool, StoreError> {
        let filter = at_revision(feed, key, expected);
        let deleted = self.entries.delete_one(filter).await;
        Ok(deleted.map_err(failed)?.deleted_count > 0)
    }
}

impl fmt::Debug for MongoStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MongoStore")
            .field("collection", &self.entries.namespace().to_string())
            .finish_non_exhaustive()
    }
}

/// Random, because a counter would start again after a delete and so let a former owner back in.
fn new_revision() -> i64 {
    // Seeded by the system. An application may have given `fastrand` the same seed in every process.
    (RandomState::new().hash_one(()) >> 1).max(1).cast_signed()
}

fn id(feed: &str, key: &str) -> Document {
    doc! { "feed": feed, "key": key }
}

/// Matches a document exactly when [`entry`] would give it this revision.
fn at_revision(feed: &str, key: &str, expected: StoreRevision) -> Document {
    // An expression, since a plain filter would also match the number inside an array.
    let is_sound = doc! { "$and": [
        { "$eq": [{ "$type": "$revision" }, "long"] },
        { "$gt": ["$revision", 0] },
    ] };
    let number = expected.get().cast_signed();
    let test = match expected {
        DAMAGED => doc! { "$not": [is_sound] },
        _ => doc! { "$and": [is_sound, { "$eq": ["$revision", number] }] },
    };
    doc! { "_id": id(feed, key), "$expr": test }
}

/// `None` for a document that `load` could not find under any key, and so is not an entry.
fn key_of<'a>(feed: &str, document: &'a RawDocument) -> Option<&'a str> {
    let id = document.get_document("_id").ok()?;
    let key = id.get_str("key").ok()?;
    (id.as_bytes() == rawdoc! { "feed": feed, "key": key }.as_bytes()).then_some(key)
}

/// A damaged document gets an empty value, which no feed can mistake for a record or for no entry.
fn entry(key: &str, document: &RawDocument) -> StoreEntry {
    match document.get_i64("revision") {
        Ok(revision @ 1..) => {
            let value = document.get_str("value").unwrap_or_default();
            StoreEntry::new(key, value, StoreRevision::new(revision.cast_unsigned()))
        }
        _ => StoreEntry::new(key, "", DAMAGED),
    }
}

fn is_duplicate(error: &Error) -> bool {
    matches!(
        &*error.kind,
        ErrorKind::Write(WriteFailure::WriteError(refusal)) if refusal.code == DUPLICATE_KEY
    )
}

fn failed(error: Error) -> StoreError {
    StoreError::new(<Mongo as Backend>::describe(&error))
}
