//! The conformance suite, with the node's own pool, with the application's, and through PgBouncer.

use futures::{Stream, future::OptionFuture};
use shardis::postgres::{Lease, Postgres};
use shardis_harness::{PgBouncer, PostgresServer, Server};
use sqlx::{Error, postgres::PgPoolOptions};

use crate::{
    conformance::{POOL, Store},
    support::NEVER,
};

const MODES: [Option<&str>; 3] = [None, Some("session"), Some("transaction")];

/// With a pooler, that is the server which the scenarios break.
struct PgStore<const FROM_POOL: bool, const MODE: usize = 0>(PostgresServer, Option<PgBouncer>);

impl<const FROM_POOL: bool, const MODE: usize> Store for PgStore<FROM_POOL, MODE> {
    type Backend = Postgres;

    const PASSWORD: &str = PostgresServer::PASSWORD;
    const WRONG_PASSWORD: &str = "password authentication failed";
    const KEEPS_CONNECTIONS: bool = FROM_POOL;
    const COMMIT: Option<&str> = if MODE == 2 { Some("; commit;") } else { None };

    async fn start() -> Self {
        let server = PostgresServer::start().await;
        server.sql("create table notes (note text)").await;
        let pooler = MODES[MODE].map(|mode| PgBouncer::start(&server, mode, &[]));
        let pooler = OptionFuture::from(pooler).await;
        Self(server, pooler)
    }

    fn server(&self) -> &Server {
        self.1.as_deref().unwrap_or(&self.0)
    }

    async fn stalled(&self) -> usize {
        let sql = "select count(*) from pg_stat_activity where wait_event = 'PgSleep'";
        self.0.sql(sql).await.parse().unwrap()
    }

    fn node_at(port: u16, password: &str) -> Postgres {
        let url = format!("postgres://postgres:{password}@127.0.0.1:{port}/postgres");
        let node = if FROM_POOL {
            let pool = PgPoolOptions::new().max_connections(POOL as u32);
            Postgres::from_pool(pool.connect_lazy(&url).unwrap())
        } else {
            Postgres::new(url).unwrap().pool_size(POOL)
        };
        node.connect_timeout(NEVER).degraded_after(NEVER)
    }

    async fn add(db: Lease, note: &str) -> Result<(), Error> {
        let query = sqlx::query("insert into notes values ($1)").bind(note);
        query.execute(db).await.map(drop)
    }

    async fn add_and_blunder(db: Lease, note: &str) -> Result<(), Error> {
        let query = sqlx::query("insert into notes values ($1), ($1::int)").bind(note);
        query.execute(db).await.map(drop)
    }

    async fn notes(db: Lease) -> Result<Vec<String>, Error> {
        let query = sqlx::query_scalar("select note from notes");
        query.fetch_all(db).await
    }

    fn endless(db: Lease) -> impl Stream<Item = Result<String, Error>> + Send {
        // Wide rows, so that few of them fit in the buffers of a socket.
        let sql = "select note, repeat('x', 4000), generate_series(1, 1e18::int8) from notes";
        sqlx::query_scalar(sql).fetch(db)
    }

    async fn stall(db: Lease) -> Result<(), Error> {
        let query = sqlx::query("select pg_sleep(3600)");
        query.execute(db).await.map(drop)
    }

    async fn blunder(db: Lease) -> Result<(), Error> {
        sqlx::query("selec 1").execute(db).await.map(drop)
    }

    fn is_blunder(error: &Error) -> bool {
        let code = error.as_database_error().and_then(|error| error.code());
        code.as_deref() == Some("42601")
    }
}

mod own_pool {
    crate::conformance::suite!(super::PgStore<false>, "needs Postgres");
}

mod from_pool {
    crate::conformance::suite!(super::PgStore<true>, "needs Postgres");
}

mod session_pooler {
    crate::conformance::suite!(super::PgStore<false, 1>, "needs Postgres and PgBouncer");
}

mod transaction_pooler {
    crate::conformance::suite!(super::PgStore<false, 2>, "needs Postgres and PgBouncer");
}
