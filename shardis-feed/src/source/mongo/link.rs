//! A feed's own client of one MongoDB node.

use std::sync::Arc;

use async_trait::async_trait;
use mongodb::{
    Cursor,
    bson::{self, RawDocumentBuf},
    change_stream::event::ChangeStreamEvent,
};
use serde::de::DeserializeOwned;
use shardis_core::{Backend, LeaseRequest};
use shardis_probes::mongo::{Lease, Mongo};

use super::{
    errors::{classify, needs_replica_set},
    history::{Witness, last_time},
    members::{FOREMOST, hello},
    scan::Scan,
    stream::{Course, Stream},
    watch::{Watch, read_token},
};
use crate::{
    position::{Place, Position},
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
            changes: None,
            documents: None,
        })
    }
}

struct MongoLink {
    node: Mongo,
    watch: Arc<Watch>,
    batch: usize,
    changes: Option<Stream>,
    documents: Option<Cursor<RawDocumentBuf>>,
}

/// Waits out an election, and names the real cause if no server can serve.
async fn database(node: &Mongo) -> Result<Lease, Trouble> {
    node.lease_for(LeaseRequest::read()).await.map_err(classify)
}

#[async_trait]
impl Link for MongoLink {
    async fn now(&mut self) -> Result<Place, Trouble> {
        let db = database(&self.node).await?;
        // The lineage first: if the set is replaced in between, the position is not trusted.
        let greeting = hello(&db, FOREMOST).await?;
        let witness = Witness::call(&db, &self.watch, &greeting).await?;
        let member = db.selection_criteria().cloned().unwrap_or(FOREMOST);
        let last = last_time(&hello(&db, member).await?).ok_or_else(needs_replica_set)?;
        Ok(Place {
            position: Position::At {
                seconds: last.time,
                increment: last.increment.saturating_add(1),
            },
            lineage: Some(Arc::new(witness.into_lineage())),
        })
    }

    async fn open(&mut self, from: &Place) -> Result<(), Trouble> {
        let course = Course {
            db: database(&self.node).await?.clone(),
            watch: self.watch.clone(),
            batch: self.batch,
            place: from.clone(),
        };
        self.changes = Some(Stream::open(course).await?);
        Ok(())
    }

    async fn read(&mut self) -> Result<Batch, Trouble> {
        match &mut self.changes {
            Some(stream) => stream.read().await,
            None => Err(Trouble::Retryable("the cursor is closed".into())),
        }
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
