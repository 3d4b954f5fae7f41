//! A transaction with its commit record, and a session's read of a replica.

use shardis::postgres::sqlx::{self, Connection, PgConnection, PgExecutor};
use shardis::postgres::{Postgres, init};
use shardis::{Cluster, ReadPreference, Session};
use shardis_harness::PostgresServer;

use super::shards::start_server;
use crate::clients::{Client, Clients};
use crate::runner::Comparison;

const ACCOUNTS: u64 = 100_000;
const TABLES: &str = "create table accounts (id int8 primary key, balance int8) with (fillfactor = 50); \
    insert into accounts select generate_series(0, 99999), 0; create table entries (account int8, amount int8)";

async fn start() -> (PostgresServer, Cluster<Postgres>) {
    let server = start_server().await;
    server.sql(TABLES).await;
    let node = Postgres::new(server.url()).expect("a valid URL");
    let cluster = Cluster::builder("bank")
        .shard("a", node)
        .build()
        .expect("a valid cluster");
    init(&cluster).await.expect("init");
    (server, cluster)
}

pub(crate) async fn transactions() {
    let (server, cluster) = start().await;
    for clients in [1, 8] {
        let mut bare = Vec::new();
        for _ in 0..clients {
            bare.push(Payer::Bare(
                PgConnection::connect(&server.url()).await.expect("connect"),
            ));
        }
        let own = (0..clients).map(|_| Payer::Cluster(cluster.clone()));
        Comparison::new(format!("Postgres transaction, clients: {clients}"))
            .with("shardis", Clients(own.collect()))
            .with_goal("bare PgConnection", Clients(bare), 0.85)
            .run()
            .await;
    }
    let balanced = "select (select sum(balance) from accounts) = (select sum(amount) from entries) \
        and exists (select from shardis_commits)";
    assert_eq!(server.sql(balanced).await, "t");
}

enum Payer {
    Cluster(Cluster<Postgres>),
    Bare(PgConnection),
}

async fn step(db: impl PgExecutor<'_>, number: usize, account: i64) -> sqlx::Result<()> {
    const STEPS: [&str; 2] = [
        "insert into entries values ($1, 1)",
        "update accounts set balance = balance + 1 where id = $1",
    ];
    sqlx::query(STEPS[number])
        .bind(account)
        .execute(db)
        .await
        .map(drop)
}

impl Client for Payer {
    type Answer = ();

    async fn call(&mut self, input: u64) {
        let account = (input % ACCOUNTS) as i64;
        match self {
            Self::Cluster(cluster) => {
                let paying = cluster.key(&account).transaction(|mut tx| async move {
                    step(&mut *tx, 0, account).await?;
                    step(&mut *tx, 1, account).await?;
                    Ok::<_, Box<dyn std::error::Error + Send + Sync>>(())
                });
                paying.await.expect("a transaction");
            }
            Self::Bare(db) => {
                let mut tx = db.begin().await.expect("begin");
                step(&mut *tx, 0, account).await.expect("insert");
                step(&mut *tx, 1, account).await.expect("update");
                tx.commit().await.expect("commit");
            }
        }
    }
}

pub(crate) async fn sessions() {
    let (primary, cluster) = start().await;
    let standby = PostgresServer::builder().setting("shared_buffers", "128MB");
    let standby = standby.standby_of(&primary).start().await;
    let node = Postgres::new(standby.url()).expect("a valid URL");
    cluster.add_replica("a", node).expect("a replica");
    let session = cluster.session();
    session
        .key(&0)
        .write(|db| step(db, 0, 0))
        .await
        .expect("a write");
    standby.catch_up_with(&primary).await;
    cluster.probe_now().await;
    for clients in [1, 8] {
        let readers = |session: Option<&Session<Postgres>>| {
            Clients(Vec::from_iter(
                (0..clients).map(|_| Reader(cluster.clone(), session.cloned())),
            ))
        };
        let mut in_session = readers(Some(&session));
        assert!(
            in_session.answers().await.contains(&true),
            "no replica serves the session"
        );
        Comparison::new(format!("Postgres replica read, clients: {clients}"))
            .with("in a session", in_session)
            .with_goal("plain", readers(None), 0.9)
            .run()
            .await;
    }
}

struct Reader(Cluster<Postgres>, Option<Session<Postgres>>);

impl Client for Reader {
    /// Whether a standby answered.
    type Answer = bool;

    async fn call(&mut self, input: u64) -> bool {
        let account = (input % ACCOUNTS) as i64;
        let query = self
            .1
            .as_ref()
            .map_or_else(|| self.0.key(&account), |it| it.key(&account));
        let sql = "select pg_is_in_recovery() from accounts where id = $1";
        let query = query.read_preference(ReadPreference::PreferReplica);
        query
            .read(|db| sqlx::query_scalar(sql).bind(account).fetch_one(db))
            .await
            .expect("a read")
    }
}
