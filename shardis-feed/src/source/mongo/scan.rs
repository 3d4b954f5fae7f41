//! Reading all the documents that a feed covers, in the order of their ids.

use futures::TryStreamExt;
use mongodb::{
    Cursor, Database,
    bson::{Bson, Document, RawDocument, RawDocumentBuf, Timestamp, doc, rawdoc},
    error::Error,
};

use super::{token, watch::Watch};
use crate::{position::Position, source::link::Bookmark};

/// As much as the server puts in one reply.
const MOST_BYTES: usize = 16 << 20;

pub(super) struct Scan<'a> {
    pub(super) db: &'a Database,
    pub(super) watch: &'a Watch,
    pub(super) as_of: &'a Position,
    pub(super) batch: usize,
}

impl Scan<'_> {
    /// The next documents, or none at the end of the last collection.
    pub(super) async fn next(
        &self,
        open: &mut Option<Cursor<RawDocumentBuf>>,
        bookmark: &mut Bookmark,
    ) -> Result<Vec<Vec<u8>>, Error> {
        loop {
            let cursor = match open {
                Some(cursor) => cursor,
                None if self.turn_to_collection(bookmark).await? => {
                    open.insert(self.open(bookmark).await?)
                }
                None => return Ok(Vec::new()),
            };
            let (mut found, mut bytes) = (Vec::new(), 0);
            while found.len() < self.batch && bytes < MOST_BYTES {
                let Some(document) = cursor.try_next().await? else {
                    (*open, bookmark.collection_done) = (None, true);
                    break;
                };
                bytes += document.as_bytes().len();
                found.push(document.into_bytes());
            }
            if let Some(last) = found.last() {
                bookmark.last_document = id_of(last).map(RawDocumentBuf::into_bytes);
                return Ok(found);
            }
        }
    }

    /// Points the bookmark at the first collection that is not done, if there is one.
    async fn turn_to_collection(&self, bookmark: &mut Bookmark) -> Result<bool, Error> {
        let names = self.watch.collections(self.db).await?;
        let to_do = |name: &String| {
            *name > bookmark.collection || *name == bookmark.collection && !bookmark.collection_done
        };
        let Some(collection) = names.into_iter().filter(to_do).min() else {
            return Ok(false);
        };
        if collection != bookmark.collection {
            *bookmark = Bookmark {
                collection,
                ..Bookmark::default()
            };
        }
        Ok(true)
    }

    async fn open(&self, bookmark: &Bookmark) -> Result<Cursor<RawDocumentBuf>, Error> {
        let mut stages = Vec::new();
        let last = bookmark.last_document.as_deref();
        let last = last.and_then(|bytes| Document::from_reader(bytes).ok()?.remove("_id"));
        if let Some(id) = last {
            // A plain `$gt` would match only ids of the same type.
            stages.push(doc! { "$match": { "$expr": { "$gt": ["$_id", literal(id)] } } });
        }
        let place = doc! { "db": self.db.name(), "coll": &bookmark.collection };
        stages.push(doc! { "$sort": { "_id": 1 } });
        // Shaped as events, so that the feed's pipeline hides from a rescan what it always hides.
        stages.push(doc! { "$replaceWith": {
            "_id": "$_id",
            "operationType": "insert",
            "clusterTime": token::time_of(self.as_of),
            "wallTime": "$$NOW",
            "ns": literal(place),
            "documentKey": { "_id": "$_id" },
            "fullDocument": "$$ROOT",
        } });
        stages.extend(self.watch.shaping());

        let mut concern = doc! { "level": "majority" };
        if let Position::At { seconds, increment } = *self.as_of {
            // Waits for each write before the position, which the stream will not bring.
            let (time, increment) = (seconds, increment.saturating_sub(1));
            concern.insert("afterClusterTime", Timestamp { time, increment });
        }
        let mut command = self.db.run_cursor_command(doc! {
            "aggregate": &bookmark.collection,
            "pipeline": stages,
            "cursor": {},
            // A change stream ignores the collection's collation. Where there is one, the index of
            // ids is in another order, and the server must sort.
            "collation": { "locale": "simple" },
            "allowDiskUse": true,
            "readConcern": concern,
        });
        if let Some(criteria) = self.db.selection_criteria() {
            command = command.selection_criteria(criteria.clone());
        }
        Ok(command.await?.with_type())
    }
}

fn literal(value: impl Into<Bson>) -> Document {
    doc! { "$literal": value.into() }
}

fn id_of(event: &[u8]) -> Option<RawDocumentBuf> {
    let id = RawDocument::from_bytes(event).ok()?.get("_id").ok()??;
    Some(rawdoc! { "_id": id.to_raw_bson() })
}
