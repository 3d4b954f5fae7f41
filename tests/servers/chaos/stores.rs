//! The three stores, each as a list of rows to which a write appends: one that ran twice shows.

use futures::{Stream, TryStreamExt, stream};
use shardis::{
    Backend,
    mongo::{
        Mongo,
        mongodb::{
            IndexModel,
            bson::{Document, doc},
            options::{CreateIndexOptions, WriteConcern},
        },
    },
    postgres::Postgres,
    redis::{
        Redis,
        redis::{AsyncCommands, RedisError},
    },
};
use shardis_harness::{MongoServer, PostgresServer, Proxy, RedisServer, Server};

use super::ledger::{BUCKET, Row, rows_of};

type Lease<S> = <<S as Calls>::Backend as Backend>::Lease;
type Outcome<S, T> = Result<T, <<S as Calls>::Backend as Backend>::Error>;

/// Rows in one reply of a stream, where the client chooses: few, so that a fault can come between.
const BATCH: usize = 32;

/// A server on which an acknowledged write survives a kill.
pub(super) trait Store: std::ops::Deref<Target = Server> + Calls {
    const NAME: &str;
    /// Bytes that only the request of a write holds.
    const WRITE_MARK: &str;

    async fn create() -> Self;

    fn node(&self, proxy: &Proxy) -> Self::Backend;

    /// Every row on the server, read without the library or the proxy.
    async fn dump(&self) -> Vec<Row>;
}

/// What the clients do on a store.
pub(super) trait Calls: Sized + 'static {
    type Backend: Backend;

    /// Appends rows of one bucket, in one request.
    fn add(db: Lease<Self>, rows: Vec<Row>) -> impl Future<Output = Outcome<Self, ()>> + Send;

    /// A bucket's rows, in ascending order.
    fn stream(db: Lease<Self>, bucket: Row) -> impl Stream<Item = Outcome<Self, Row>> + Send;

    /// A bucket's rows.
    fn rows(db: Lease<Self>, bucket: Row) -> impl Future<Output = Outcome<Self, Vec<Row>>> + Send {
        Self::stream(db, bucket).try_collect()
    }
}

fn parse(lines: &str) -> Vec<Row> {
    lines.lines().map(|row| row.parse().unwrap()).collect()
}

const SELECT: &str = "select n from entries where n >= $1 and n < $2 order by n";

impl Store for PostgresServer {
    const NAME: &str = "Postgres";
    const WRITE_MARK: &str = "a new entry";

    async fn create() -> Self {
        let server = Self::start().await;
        let schema = "create table entries (n bigint, mark text); create index on entries (n)";
        server.sql(schema).await;
        server
    }

    fn node(&self, proxy: &Proxy) -> Postgres {
        Postgres::new(self.url_via(proxy)).unwrap()
    }

    async fn dump(&self) -> Vec<Row> {
        parse(&self.sql("select n from entries").await)
    }
}

impl Calls for PostgresServer {
    type Backend = Postgres;

    async fn add(db: Lease<Self>, rows: Vec<Row>) -> Outcome<Self, ()> {
        let insert = sqlx::query("insert into entries select unnest($1::bigint[]), $2");
        let insert = insert.bind(rows).bind(Self::WRITE_MARK);
        insert.execute(db).await.map(drop)
    }

    fn stream(db: Lease<Self>, bucket: Row) -> impl Stream<Item = Outcome<Self, Row>> + Send {
        let rows = rows_of(bucket);
        let select = sqlx::query_scalar(SELECT).bind(rows.start).bind(rows.end);
        select.fetch(db)
    }
}

pub(super) fn number(entry: Document) -> Row {
    entry.get_i64("n").unwrap()
}

impl Store for MongoServer {
    const NAME: &str = "MongoDB";
    const WRITE_MARK: &str = "insert";

    async fn create() -> Self {
        // The harness reads the whole log at each restart, which would show in the memory figure.
        let server = Self::builder().parameter("quiet", 1).start().await;
        let database = server.client().database(Self::DATABASE);
        let entries = database.collection::<Document>("entries");
        let index = IndexModel::builder().keys(doc! { "n": 1 }).build();
        let journaled = WriteConcern::builder().journal(true).build();
        let options = CreateIndexOptions::builder().write_concern(journaled);
        let create = entries.create_index(index).with_options(options.build());
        create.await.unwrap();
        server
    }

    fn node(&self, proxy: &Proxy) -> Mongo {
        Mongo::new(self.url_via(proxy) + "?journal=true").unwrap()
    }

    async fn dump(&self) -> Vec<Row> {
        // The harness's client may still hold connections to an earlier life of the server.
        let answers = async || self.try_admin(doc! { "ping": 1 }).await.is_ok();
        shardis_harness::eventually("MongoDB answers", answers).await;
        let database = self.client().database(Self::DATABASE);
        let found = database.collection("entries").find(doc! {}).await.unwrap();
        found.map_ok(number).try_collect().await.unwrap()
    }
}

impl Calls for MongoServer {
    type Backend = Mongo;

    async fn add(db: Lease<Self>, rows: Vec<Row>) -> Outcome<Self, ()> {
        let entries = db.collection("entries");
        match rows[..] {
            [n] => entries.insert_one(doc! { "n": n }).await.map(drop),
            _ => {
                let documents: Vec<_> = rows.iter().map(|n| doc! { "n": n }).collect();
                entries.insert_many(documents).await.map(drop)
            }
        }
    }

    fn stream(db: Lease<Self>, bucket: Row) -> impl Stream<Item = Outcome<Self, Row>> + Send {
        let rows = rows_of(bucket);
        let found = db.stream(move |db| async move {
            let entries = db.collection("entries");
            let find = entries.find(doc! { "n": { "$gte": rows.start, "$lt": rows.end } });
            find.sort(doc! { "n": 1 }).batch_size(BATCH as u32).await
        });
        found.map_ok(number)
    }
}

pub(super) async fn dump_redis(server: &RedisServer, database: usize) -> Vec<Row> {
    let script = "local all = {}
        redis.call('SELECT', ARGV[1])
        for _, key in ipairs(redis.call('KEYS', '*')) do
            for _, row in ipairs(redis.call('LRANGE', key, 0, -1)) do all[#all + 1] = row end
        end
        return all";
    parse(
        &server
            .command(&["EVAL", script, "0", &database.to_string()])
            .await,
    )
}

impl Store for RedisServer {
    const NAME: &str = "Redis";
    const WRITE_MARK: &str = "RPUSH";

    async fn create() -> Self {
        Self::start().await
    }

    fn node(&self, proxy: &Proxy) -> Redis {
        Redis::new(self.url_via(proxy)).unwrap()
    }

    async fn dump(&self) -> Vec<Row> {
        dump_redis(self, 0).await
    }
}

impl Calls for RedisServer {
    type Backend = Redis;

    async fn add(mut db: Lease<Self>, rows: Vec<Row>) -> Outcome<Self, ()> {
        db.rpush(rows[0] / BUCKET, rows).await
    }

    fn stream(db: Lease<Self>, bucket: Row) -> impl Stream<Item = Outcome<Self, Row>> + Send {
        // Each request serves one span of numbers, so that writes in between shift nothing.
        let span = 3 * BATCH as Row;
        let bounds = rows_of(bucket);
        let batches = stream::try_unfold((db, bounds.start), move |(mut db, from)| async move {
            if from >= bounds.end {
                return Ok::<_, RedisError>(None);
            }
            let mut rows: Vec<Row> = db.lrange(bucket, 0, -1).await?;
            rows.retain(|row| (from..from + span).contains(row));
            rows.sort_unstable();
            let rows = stream::iter(rows.into_iter().map(Ok));
            Ok(Some((rows, (db, from + span))))
        });
        batches.try_flatten()
    }

    async fn rows(mut db: Lease<Self>, bucket: Row) -> Outcome<Self, Vec<Row>> {
        db.lrange(bucket, 0, -1).await
    }
}
