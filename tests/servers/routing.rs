//! The routings that copy a server's own, checked against that server.

use fastrand::Rng;
use shardis::{
    Key, Placement, Routing,
    postgres::sqlx::{self, AssertSqlSafe, Connection, PgConnection},
    redis::redis,
};
use shardis_harness::{PostgresServer, RedisServer};

const KEYS: usize = 10_000;

fn keys(
    fixed: impl IntoIterator<Item = Key<'static>>,
    any: fn(&mut Rng) -> Key<'static>,
) -> Vec<Key<'static>> {
    let mut rng = Rng::with_seed(3);
    let random = std::iter::repeat_with(|| any(&mut rng));
    fixed.into_iter().chain(random).take(KEYS).collect()
}

fn integers() -> Vec<Key<'static>> {
    let edges = [0, 1 << 15, 1 << 31, 1 << 32, i64::MAX].into_iter();
    let edges = edges.flat_map(|n| [n, n - 1, -n, -n - 1]);
    let any = |rng: &mut Rng| Key::Int((rng.i64(..) >> rng.u8(..64)).into());
    keys(edges.map(|n| Key::Int(n.into())), any)
}

fn texts() -> Vec<Key<'static>> {
    let odd = [
        "",
        " ",
        "{}",
        "{}{a}",
        "{{a}}",
        "a{b}{c}",
        "}{a",
        "{a",
        "{東京}x",
        "🙂",
    ];
    keys(odd.map(|text| Key::Text(text.into())), |rng| {
        let letters: Vec<char> = "{}{}abcXYZ019 :'\\é東🙂".chars().collect();
        let letters = (0..rng.usize(..40)).map(|_| letters[rng.usize(..letters.len())]);
        Key::Text(letters.collect())
    })
}

/// A key as Postgres reads it from text.
fn literal(key: &Key<'_>) -> String {
    match key {
        Key::Text(text) => text.to_string(),
        other => other.to_string(),
    }
}

#[tokio::test]
#[ignore = "needs Postgres; run tests/run.sh"]
async fn postgres_hash_agrees_with_satisfies_hash_partition() {
    let server = PostgresServer::start().await;
    let mut db = PgConnection::connect(&server.url()).await.unwrap();
    let small = keys([i32::MIN, i32::MAX].map(|n| Key::Int(n.into())), |rng| {
        Key::Int(rng.i32(..).into())
    });
    let tiny = keys([], |rng| Key::Int(rng.i16(..).into()));
    let uuids = keys([[0; 16], [255; 16]].map(Key::Uuid), |rng| {
        Key::Uuid(rng.u128(..).to_le_bytes())
    });
    let columns = [
        ("bigint", integers()),
        ("integer", small),
        ("smallint", tiny),
        ("text", texts()),
        ("varchar", texts()),
        ("uuid", uuids),
    ];
    for (column, keys) in columns {
        let table = format!("by_{column}");
        server
            .sql(&format!(
                "create table {table} (key {column}) partition by hash (key)"
            ))
            .await;
        for modulus in [4, 997] {
            let ids = (0..modulus).map(|n: i32| n.to_string());
            let placement = Placement::new(Routing::postgres_hash(), ids).unwrap();
            let remainders: Vec<_> = keys
                .iter()
                .map(|key| placement.position(key).unwrap() as i32)
                .collect();
            let sql = format!(
                "select count(*) from unnest($1::text[], $2::int[]) as given (key, remainder) \
                 where satisfies_hash_partition('{table}'::regclass, $3, remainder, key::{column})"
            );
            let query = sqlx::query_scalar(AssertSqlSafe(sql));
            let query = query.bind(keys.iter().map(literal).collect::<Vec<_>>());
            let agreed: i64 = query
                .bind(remainders)
                .bind(modulus)
                .fetch_one(&mut db)
                .await
                .unwrap();
            assert_eq!(agreed, KEYS as i64, "{column}, modulus {modulus}");
        }
    }
}

#[tokio::test]
#[ignore = "needs Redis; run tests/run.sh"]
async fn redis_slots_agrees_with_cluster_keyslot() {
    let server = RedisServer::builder()
        .setting("cluster-enabled", "yes")
        .start()
        .await;
    let client = redis::Client::open(server.url()).unwrap();
    let config = redis::AsyncConnectionConfig::new()
        .set_response_timeout(None)
        .set_connection_timeout(None);
    let mut db = client
        .get_multiplexed_async_connection_with_config(&config)
        .await
        .unwrap();
    // A shard for each slot, so that a position is a slot.
    let slots = (0..16_384u16).map(|slot| (slot.to_string(), slot..=slot));
    let ids = slots.clone().map(|(id, _)| id);
    let placement = Placement::new(Routing::redis_slots(slots), ids).unwrap();
    let bytes = keys([], |rng| {
        Key::Bytes((0..rng.usize(..40)).map(|_| rng.u8(..)).collect())
    });
    for keys in [integers(), texts(), bytes] {
        let mut pipeline = redis::pipe();
        for key in &keys {
            let command = pipeline.cmd("CLUSTER").arg("KEYSLOT");
            match key {
                Key::Bytes(bytes) => command.arg(&bytes[..]),
                other => command.arg(literal(other)),
            };
        }
        let slots: Vec<usize> = pipeline.query_async(&mut db).await.unwrap();
        assert_eq!(slots.len(), KEYS);
        for (key, slot) in keys.iter().zip(slots) {
            assert_eq!(placement.position(key).unwrap(), slot, "{key}");
        }
    }
}
