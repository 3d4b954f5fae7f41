//! A feed's own client of one MongoDB node.

use std::sync::Arc;

use async_trait::async_trait;
use futures::TryStreamExt;
use mongodb::{
    Cursor, Database,
    bson::{self, Document, RawDocumentBuf, doc},
    change_stream::event::ChangeStreamEvent,
    options::ReadConcern,
    raw_batch_cursor::RawBatchCursor,
};
use serde::de::DeserializeOwned;
use shardis_core::{Backend, LeaseRequest};
use shardis_probes::mongo::{Lease, Mongo};

use super::{
    batch,
    clock::Clock,
    errors::{classify, classify_read, needs_replica_set},
    scan::Scan,
    watch::{Watch, read_token},
};
use crate::{
    position::Position,
    source::{
        link::{Batch, Bookmark, Link, Tail, Trouble},
        shards::Source,
    },
};

impl Source for Mongo {
    type Change<T> = ChangeStreamEvent<T>;

    fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<ChangeStreamEvent<T>, String> {
        bson::from_slice(bytes).map_err(|error| error.to_string())
    }
}

impl Tail for Mongo {
    type Watch = Watch;

    fn collection(watch: &Watch) -> Option<&str> {
        watch.collection.as_deref()
    }

    fn is_token(bytes: &[u8]) -> bool {
        read_token(bytes).is_ok()
    }

    fn link(&self, watch: &Arc<Watch>, batch: usize) -> Box<dyn Link> {
        Box::new(MongoLink {
            node: self.apart(),
            watch: watch.clone(),
            batch,
            clock: None,
            changes: None,
            documents: None,
        })
    }
}

struct MongoLink {
    node: Mongo,
    watch: Arc<Watch>,
    batch: usize,
    clock: Option<Clock>,
    /// A plain cursor, not the driver's `ChangeStream`. That one resumes by itself, which would hide
    /// failures from the stream's health, and moves its token past an event that it cannot decode.
    changes: Option<RawBatchCursor>,
    documents: Option<Cursor<RawDocumentBuf>>,
}

/// Waits out an election, and names the real cause if no server can serve.
async fn database(node: &Mongo) -> Result<Lease, Trouble> {
    node.lease_for(LeaseRequest::read()).await.map_err(classify)
}

async fn hello(db: &Database) -> Result<Document, Trouble> {
    let mut hello = db.run_command(doc! { "hello": 1 });
    if let Some(criteria) = db.selection_criteria() {
        hello = hello.selection_criteria(criteria.clone());
    }
    hello.await.map_err(classify)
}

#[async_trait]
impl Link for MongoLink {
    async fn now(&mut self) -> Result<Position, Trouble> {
        let db = database(&self.node).await?;
        let reply = hello(&db).await?;
        let last = reply.get_timestamp("operationTime");
        let last = last.map_err(|_| needs_replica_set())?;
        Ok(Position::At {
            seconds: last.time,
            increment: last.increment.saturating_add(1),
        })
    }

    async fn open(&mut self, from: &Position) -> Result<(), Trouble> {
        let stages = self.watch.stages(from)?;
        let db = database(&self.node).await?;
        self.clock = Clock::read(&hello(&db).await?);
        let collection = self.watch.collection.as_ref();
        let collection = collection.map(|name| db.collection::<Document>(name));
        let aggregate = match &collection {
            Some(collection) => collection.aggregate(stages),
            None => db.aggregate(stages),
        };
        // The only level that a change stream takes, whatever the URL asks for.
        let aggregate = aggregate.read_concern(ReadConcern::majority());
        let cursor = aggregate.batch_size(self.batch as u32).batch().await;
        self.changes = Some(cursor.map_err(classify)?);
        Ok(())
    }

    async fn read(&mut self) -> Result<Batch, Trouble> {
        let broken = |why: &str| Trouble::Retryable(why.into());
        let cursor = self.changes.as_mut();
        let reply = match cursor {
            Some(cursor) => cursor.try_next().await.map_err(classify_read)?,
            None => None,
        };
        let reply = reply.ok_or_else(|| broken("the cursor is closed"))?;
        let clock = self.clock.as_ref().and_then(Clock::seconds);
        batch::read(&reply, clock)
            .ok_or_else(|| broken("the server's reply is not a change stream's"))
    }

    async fn scan(
        &mut self,
        as_of: &Position,
        from: &mut Bookmark,
    ) -> Result<Vec<Vec<u8>>, Trouble> {
        let scan = Scan {
            db: &*database(&self.node).await?,
            watch: &self.watch,
            as_of,
            batch: self.batch,
        };
        scan.next(&mut self.documents, from).await.map_err(classify)
    }
}
