//! Finding the owner of an integer key among 64 shards, beside `hashring` and `jumphash`.

use std::hint::black_box;

use hashring::HashRing;
use jumphash::JumpHasher;
use shardis::{Placement, Routing};

use super::spin::Spin;
use crate::runner::Comparison;

const SHARDS: u32 = 64;
/// The usual number of points for each shard, without which a ring's shares are far from even.
const POINTS: u32 = 160;

pub(crate) async fn run() {
    for (name, routing) in [
        ("rendezvous", Routing::rendezvous()),
        ("jump", Routing::jump()),
    ] {
        let ids = (0..SHARDS).map(|shard| format!("s{shard:02}"));
        let placement = Placement::new(routing, ids).expect("a valid routing");
        let shardis = move |key: u64| _ = black_box(placement.owner(&key).expect("an owner"));
        let hasher = JumpHasher::new_with_keys(0, 0);
        let jumphash = move |key: u64| _ = black_box(hasher.slot(&key, black_box(SHARDS)));
        Comparison::new(format!("Route a key over {SHARDS} shards, {name}"))
            .with("shardis", Spin::on(1, shardis))
            .with_goal("hashring", Spin::on(1, ring(POINTS)), 1.0)
            .with("hashring, 1 point", Spin::on(1, ring(1)))
            .with_goal("jumphash", Spin::on(1, jumphash), 1.0)
            .run()
            .await;
    }
}

fn ring(points: u32) -> impl Fn(u64) {
    let mut ring = HashRing::new();
    let of_shard = |shard| (0..points).map(move |point| (shard, point));
    ring.batch_add((0..SHARDS).flat_map(of_shard).collect());
    move |key| _ = black_box(ring.get(&key).expect("an owner").0)
}
