//! What a feed follows on MongoDB, as the stages of an aggregation.

use futures::TryStreamExt;
use mongodb::{
    Database,
    bson::{self, Document, Timestamp, doc},
    error::Error,
    options::{FullDocumentBeforeChangeType, FullDocumentType, ReadConcern, SelectionCriteria},
    raw_batch_cursor::RawBatchCursor,
};

use super::token;
use crate::{position::Position, source::link::Trouble};

const SPLIT: &str = "$changeStreamSplitLargeEvent";

#[derive(Default)]
pub(crate) struct Watch {
    pub(crate) collection: Option<String>,
    pub(crate) pipeline: Vec<Document>,
    pub(crate) full_document: Option<FullDocumentType>,
    pub(crate) before_change: Option<FullDocumentBeforeChangeType>,
}

impl Watch {
    pub(super) fn stages(&self, from: &Position) -> Result<Vec<Document>, Trouble> {
        let mut options = match *from {
            // Unlike `resumeAfter`, this takes the token of an invalidation too.
            Position::After(ref token) => doc! { "startAfter": read_token(token)? },
            Position::At { seconds, increment } => {
                doc! { "startAtOperationTime": Timestamp { time: seconds, increment } }
            }
        };
        let modes = [
            ("fullDocument", bson::to_bson(&self.full_document)),
            (
                "fullDocumentBeforeChange",
                bson::to_bson(&self.before_change),
            ),
        ];
        for (name, mode) in modes {
            if let Ok(bson::Bson::String(mode)) = mode {
                options.insert(name, mode);
            }
        }
        let mut stages = vec![doc! { "$changeStream": options }];
        stages.extend(self.pipeline.iter().cloned());
        Ok(stages)
    }

    pub(super) fn splits(&self) -> bool {
        self.pipeline.iter().any(|stage| stage.contains_key(SPLIT))
    }

    /// The stages that filter and shape events, which can run outside a change stream too.
    pub(super) fn shaping(&self) -> impl Iterator<Item = Document> {
        let stages = self.pipeline.iter();
        stages.filter(|stage| !stage.contains_key(SPLIT)).cloned()
    }

    /// The names of the collections that are followed.
    pub(super) async fn collections(&self, db: &Database) -> Result<Vec<String>, Error> {
        if let Some(name) = &self.collection {
            return Ok(vec![name.clone()]);
        }
        let listing = db.list_collection_names();
        let mut names = listing.filter(doc! { "type": "collection" }).await?;
        // A database's change stream leaves these out too.
        names.retain(|name| !name.starts_with("system."));
        Ok(names)
    }

    pub(super) async fn open(
        &self,
        db: &Database,
        stages: Vec<Document>,
        member: SelectionCriteria,
        batch: usize,
    ) -> Result<RawBatchCursor, Error> {
        let collection = self.collection.as_ref();
        let collection = collection.map(|name| db.collection::<Document>(name));
        let aggregate = match &collection {
            Some(collection) => collection.aggregate(stages),
            None => db.aggregate(stages),
        };
        // The only level that a change stream takes, whatever the URL asks for.
        let aggregate = aggregate.read_concern(ReadConcern::majority());
        let aggregate = aggregate.selection_criteria(member);
        aggregate.batch_size(batch as u32).batch().await
    }

    /// The kind and time of the first event of a stream with these options, and no pipeline.
    pub(super) async fn first_event(
        &self,
        db: &Database,
        options: Document,
        member: SelectionCriteria,
    ) -> Result<Option<Document>, Error> {
        let stages = vec![
            doc! { "$changeStream": options },
            doc! { "$project": { "operationType": 1, "clusterTime": 1 } },
        ];
        let mut cursor = self.open(db, stages, member, 1).await?;
        // A router's first replies are empty, whatever its shards hold.
        let mut present = None;
        while let Some(reply) = cursor.try_next().await? {
            if let Ok(event) = reply.doc_slices()?.get_document(0) {
                return Ok(Some(event.try_into()?));
            }
            let reply = reply.as_raw_document();
            present = present.or(reply.get_timestamp("operationTime").ok());
            let mark = reply.get_document("cursor");
            let mark = mark.and_then(|cursor| cursor.get_document("postBatchResumeToken"));
            if mark.ok().and_then(|mark| token::time_in(mark.as_bytes())) >= present {
                break;
            }
        }
        Ok(None)
    }
}

/// Takes only the two flat fields that a token has, as the bytes come from a store.
pub(super) fn read_token(token: &[u8]) -> Result<Document, Trouble> {
    let read = || {
        let raw = bson::RawDocument::from_bytes(token).ok()?;
        let mut token = doc! { "_data": raw.get_str("_data").ok()? };
        if let Some(bits) = raw.get("_typeBits").ok()? {
            let bits = bits.as_binary()?;
            let (subtype, bytes) = (bits.subtype, bits.bytes.to_vec());
            token.insert("_typeBits", bson::Binary { subtype, bytes });
        }
        Some(token)
    };
    read().ok_or_else(|| Trouble::Terminal("the resume token in the checkpoint is damaged".into()))
}
