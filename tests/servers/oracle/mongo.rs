//! Three MongoDB shards against one collection, whole and with one killed.

use std::cmp::Reverse;

use fastrand::Rng;
use futures::{TryStreamExt, future::join_all};
use serde::{Deserialize, Serialize};
use shardis::{
    Availability, Cluster, Key, NullsFirst, PageRequest, ShardKey,
    aggregate::Count,
    mongo::{
        Mongo,
        mongodb::{
            Collection, Database,
            bson::{Document, doc, oid::ObjectId},
        },
    },
};
use shardis_harness::MongoServer;

use super::{missing, walk};
use crate::support::{NEVER, eject, probed};

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
struct Order {
    #[serde(rename = "_id")]
    id: ObjectId,
    shard: String,
    day: i32,
    total: Option<i32>,
}

impl Order {
    /// MongoDB puts null below every number.
    fn key(&self) -> (Reverse<NullsFirst<i32>>, ObjectId) {
        (Reverse(NullsFirst(self.total)), self.id)
    }
}

impl ShardKey for Order {
    fn to_key(&self) -> Key<'_> {
        self.id.to_key()
    }
}

fn orders(db: &Database) -> Collection<Order> {
    db.collection("orders")
}

fn by_key() -> Document {
    doc! { "total": -1, "_id": 1 }
}

async fn check(cluster: &Cluster<Mongo>, whole: &Collection<Order>, dead: &[&str], seed: u64) {
    println!("seed {seed}, without {dead:?}");
    let mut rng = Rng::with_seed(seed);
    let filter = &doc! { "day": { "$gte": rng.i32(0..8) } };
    let all = || cluster.all().availability(Availability::best_effort());
    let served = doc! { "$and": [filter, { "shard": { "$nin": dead } }] };
    let expected = whole.find(served).sort(by_key()).await.unwrap();
    let expected: Vec<_> = expected.try_collect().await.unwrap();

    let (offset, limit) = (rng.usize(..30), rng.usize(1..100));
    let merged = all().offset(offset).limit(limit).stream_sorted_by(
        |a: &Order, b: &Order| a.key().cmp(&b.key()),
        |db| {
            db.stream(|db| async move {
                let orders = orders(&db);
                let find = orders.find(filter.clone()).sort(by_key());
                find.batch_size(7).await
            })
        },
    );
    let (rows, coverage) = merged.into_answer().await.unwrap().into_parts();
    assert_eq!(missing(&coverage), dead);
    let window = expected.iter().skip(offset).take(limit);
    assert_eq!(rows, window.cloned().collect::<Vec<_>>());

    let size = rng.usize(5..40);
    let page = async |cursor: Option<&str>| {
        let request = PageRequest::new("orders by total", size).after(cursor);
        let page = all().page(request, Order::key, |db, after, count| async move {
            let mut filter = filter.clone();
            if let Some((Reverse(NullsFirst(total)), id)) = after {
                // Unlike a plain `$lt`, an expression compares a number with null.
                let lower = doc! { "$expr": { "$lt": ["$total", total] } };
                let tied = doc! { "total": total, "_id": { "$gt": id } };
                filter.insert("$or", vec![lower, tied]);
            }
            let orders = orders(&db);
            let find = orders.find(filter).sort(by_key()).limit(count as i64);
            find.await?.try_collect().await
        });
        page.await
    };
    assert_eq!(walk(dead, page).await, expected, "in pages of {size}");

    let counts = all().read(|db| async move { orders(&db).count_documents(filter.clone()).await });
    let count = counts.await.unwrap().combine(Count).unwrap();
    assert_eq!(missing(count.coverage()), dead);
    assert_eq!(*count.value(), expected.len() as u64);
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn three_shards_answer_as_one_collection_less_the_shards_that_coverage_names() {
    let servers = join_all((0..3).map(|_| MongoServer::start())).await;
    let node = |server: &MongoServer| Mongo::new(server.url()).unwrap().connect_timeout(NEVER);
    let cluster = probed(servers.iter().map(node)).await;
    let whole = servers[0].client().database(MongoServer::DATABASE);
    let whole = whole.collection::<Order>("unsharded");

    let mut rng = Rng::with_seed(0);
    let order = |_| {
        let id = ObjectId::from_bytes(std::array::from_fn(|_| rng.u8(..)));
        Order {
            id,
            shard: cluster.owner(&id).unwrap().to_string(),
            day: rng.i32(0..8),
            total: (rng.u8(..5) > 0).then(|| rng.i32(-10..10)),
        }
    };
    let seeded: Vec<_> = (0..200).map(order).collect();
    whole.insert_many(&seeded).await.unwrap();
    let insert = cluster.keys(seeded);
    let inserted = insert.write(|db, share| async move { orders(&db).insert_many(share).await });
    assert_eq!(inserted.await.unwrap().coverage().answered(), 3);

    for seed in 0..8 {
        check(&cluster, &whole, &[], seed).await;
    }
    servers[1].kill();
    eject(&cluster, "b").await;
    for seed in 8..16 {
        check(&cluster, &whole, &["b"], seed).await;
    }
}
