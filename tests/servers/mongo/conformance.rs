//! The conformance suite, with the node's own client and with the application's.

use futures::{Stream, TryStreamExt};
use shardis::mongo::{
    Lease, Mongo,
    mongodb::{
        bson::{Document, doc},
        error::Error,
    },
};
use shardis_harness::{MongoServer, Server};

use crate::{
    conformance::{POOL, Store},
    support::NEVER,
};

struct MongoStore<const FROM_CLIENT: bool>(MongoServer);

impl<const FROM_CLIENT: bool> Store for MongoStore<FROM_CLIENT> {
    type Backend = Mongo;

    const PASSWORD: &str = MongoServer::PASSWORD;
    const WRONG_PASSWORD: &str = "authentication failed";

    async fn start() -> Self {
        let server = MongoServer::start().await;
        let database = server.client().database(MongoServer::DATABASE);
        let fill = [
            doc! { "$documents": { "$map": { "input": { "$range": [0, 10_000] }, "in": {} } } },
            doc! { "$out": "slow" },
        ];
        database.aggregate(fill).await.unwrap();
        Self(server)
    }

    fn server(&self) -> &Server {
        &self.0
    }

    async fn stalled(&self) -> usize {
        super::running(&self.0, doc! { "command.find": "slow" }).await
    }

    fn node_at(port: u16, password: &str) -> Mongo {
        // A call that is under way as its server dies waits out the selection timeout.
        let options = format!("maxPoolSize={POOL}&serverSelectionTimeoutMS=5000");
        let url = format!("mongodb://app:{password}@127.0.0.1:{port}/orders?{options}");
        let node = if FROM_CLIENT {
            let (client, options) = super::client(&url);
            Mongo::from_client(client, options)
        } else {
            Mongo::new(url)
        };
        node.unwrap().connect_timeout(NEVER).degraded_after(NEVER)
    }

    async fn add(db: Lease, note: &str) -> Result<(), Error> {
        super::add(db, note).await
    }

    async fn add_and_blunder(db: Lease, note: &str) -> Result<(), Error> {
        let twice = [(); 2].map(|()| doc! { "_id": note, "note": note });
        db.collection("notes").insert_many(twice).await.map(drop)
    }

    async fn notes(db: Lease) -> Result<Vec<String>, Error> {
        super::notes(db).await
    }

    fn endless(db: Lease) -> impl Stream<Item = Result<String, Error>> + Send {
        let copies = db.stream(|db| async move {
            let thousandfold = [
                doc! { "$set": { "copy": { "$range": [0, 1000] } } },
                doc! { "$unwind": "$copy" },
            ];
            let stages = thousandfold.into_iter().cycle().take(8);
            let notes = db.collection::<Document>("notes");
            notes.aggregate(stages).batch_size(50).await
        });
        copies.map_ok(|copy| copy.get_str("note").unwrap().to_owned())
    }

    async fn stall(db: Lease) -> Result<(), Error> {
        let slow = db.collection::<Document>("slow");
        let filter = doc! { "$where": "sleep(50); return false" };
        slow.find(filter).await.map(drop)
    }

    async fn blunder(db: Lease) -> Result<(), Error> {
        db.run_command(doc! { "fnid": "notes" }).await.map(drop)
    }

    fn is_blunder(error: &Error) -> bool {
        super::code(error) == Some(59)
    }
}

mod own_client {
    crate::conformance::suite!(super::MongoStore<false>, "needs MongoDB");
}

mod from_client {
    crate::conformance::suite!(super::MongoStore<true>, "needs MongoDB");
}
