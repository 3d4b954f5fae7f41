//! MongoDB, on real servers.

mod conformance;
mod connecting;
mod faults;
mod leases;
mod outcomes;
mod sets;

use futures::{FutureExt, TryStreamExt};
use shardis::mongo::{
    Lease, Mongo,
    mongodb::{
        Client,
        bson::{Document, doc},
        error::{Error, ErrorKind, WriteFailure},
        options::ClientOptions,
    },
};
use shardis_harness::MongoServer;

use crate::support::NEVER;

fn node(url: impl AsRef<str>) -> Mongo {
    let node = Mongo::new(url).unwrap();
    node.connect_timeout(NEVER).degraded_after(NEVER)
}

/// A client as an application would have it, and its options.
fn client(url: &str) -> (Client, ClientOptions) {
    // Parsing waits only for the DNS of a `mongodb+srv` URL.
    let parsed = ClientOptions::parse(url).into_future().now_or_never();
    let options = parsed.unwrap().unwrap();
    (Client::with_options(options.clone()).unwrap(), options)
}

async fn add(db: Lease, note: &str) -> Result<(), Error> {
    let notes = db.collection("notes");
    notes.insert_one(doc! { "note": note }).await.map(drop)
}

async fn notes(db: Lease) -> Result<Vec<String>, Error> {
    let found = db.collection::<Document>("notes").find(doc! {}).await?;
    let text = |note: Document| note.get_str("note").unwrap().to_owned();
    found.map_ok(text).try_collect().await
}

/// The server's code in an error.
fn code(error: &Error) -> Option<i32> {
    match &*error.kind {
        ErrorKind::Command(error) => Some(error.code),
        ErrorKind::Write(WriteFailure::WriteError(error)) => Some(error.code),
        _ => None,
    }
}

/// How many operations and idle cursors on the server match `filter`.
async fn running(server: &MongoServer, filter: Document) -> usize {
    let stages = [
        doc! { "$currentOp": { "allUsers": true, "idleCursors": true } },
        doc! { "$match": filter },
    ];
    let admin = server.client().database("admin");
    let found = admin.aggregate(stages).await.unwrap();
    found.try_collect::<Vec<_>>().await.unwrap().len()
}
