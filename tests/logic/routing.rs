//! Placement, which is a stored format.

use shardis::{
    Key, KeyRange, Placement, Routing, RoutingError, ShardKey, config::KeyType,
    mongo::mongodb::bson::oid::ObjectId,
};
use uuid::Uuid;

const SHARDS: [&str; 7] = ["a", "b", "c", "eu-west", "shard-10", "shard-9", "é"];

/// The owners were computed outside this crate, with the reference xxHash library and another
/// implementation of jump hashing. If this fails, users' rows can no longer be found: mend the
/// code, never the file.
#[test]
fn keys_have_their_golden_owners() {
    let routings = [Routing::rendezvous(), Routing::jump(), Routing::modulo()];
    check_golden(include_str!("golden/placement.tsv"), routings);
}

fn check_golden<const N: usize>(table: &str, routings: [Routing; N]) {
    let placements = routings.map(|routing| Placement::new(routing, SHARDS).unwrap());
    let lines: Vec<_> = table.lines().skip(1).collect();
    assert_eq!(lines.len(), 52);
    for line in lines {
        let cells: Vec<_> = line.split('\t').collect();
        let key = cells[0]
            .parse::<KeyType>()
            .unwrap()
            .parse(cells[1])
            .unwrap();
        let owners = placements
            .each_ref()
            .map(|p| p.owner(&key).map_or("-", |id| id.as_str()));
        assert_eq!(owners, cells[2..], "{line}");
    }
}

#[test]
fn integers_route_by_value_and_rendezvous_ignores_the_order_of_shards() {
    let forward = Placement::new(Routing::rendezvous(), SHARDS).unwrap();
    let backward = Placement::new(Routing::rendezvous(), SHARDS.iter().rev()).unwrap();
    for n in 0..1000u32 {
        assert_eq!(forward.owner(&n), backward.owner(&i64::from(n)));
    }
}

#[test]
fn a_new_shard_takes_its_share_and_no_other_key_moves() {
    for routing in [Routing::rendezvous(), Routing::jump()] {
        let old = Placement::new(routing.clone(), &SHARDS[..4]).unwrap();
        let new = Placement::new(routing, &SHARDS[..5]).unwrap();
        let moved: Vec<_> = (0..20_000)
            .filter(|n| old.owner(n) != new.owner(n))
            .collect();
        assert!((3800..4200).contains(&moved.len()), "{}", moved.len());
        assert!(moved.iter().all(|n| new.owner(n).unwrap() == SHARDS[4]));
    }
}

/// The owners were checked against Postgres and Redis themselves.
#[test]
fn keys_have_the_golden_owners_that_the_servers_give() {
    let slots = SHARDS.into_iter().zip((0..).step_by(2341));
    let slots = slots.map(|(id, first): (_, u16)| (id, first..=(first + 2340).min(16383)));
    let routings = [Routing::postgres_hash(), Routing::redis_slots(slots)];
    check_golden(include_str!("golden/placement-servers.tsv"), routings);
}

fn refusal(routing: Routing) -> String {
    Placement::new(routing, ["a", "b"]).unwrap_err().to_string()
}

#[test]
fn a_routing_that_does_not_fit_its_shards_is_refused() {
    let mixed = [("a", KeyRange::from(..5)), ("b", KeyRange::from("m"..))];
    for (routing, words) in [
        (
            Routing::ranges([("a", 0..=49), ("b", 60..=99)]),
            "give keys from 50 and below 60 a shard",
        ),
        (
            Routing::ranges([("a", 0..=50), ("b", 50..=99)]),
            "overlap in keys from 50 and below 51",
        ),
        (Routing::ranges([("a", 0..), ("b", 9..)]), "overlap"),
        (Routing::ranges([("a", 5..5)]), "empty range"),
        (Routing::ranges([("z", ..)]), r#"shard "z""#),
        (Routing::ranges(mixed), "mix integer and text"),
        (
            Routing::redis_slots([("a", 0..=99), ("b", 200..=16383)]),
            "slots 100-199 have no shard",
        ),
        (
            Routing::redis_slots([("a", 0..=99), ("b", 99..=16383)]),
            "slot 99 is given to both",
        ),
        (Routing::redis_slots([("a", 0..=16384)]), "from 0 to 16383"),
        (
            Routing::directory([(1, "z")], Routing::jump()),
            r#"shard "z""#,
        ),
        (
            Routing::directory([(1, "a"), (1, "b")], Routing::jump()),
            "pinned to both",
        ),
    ] {
        let message = refusal(routing);
        assert!(message.contains(words), "{message}");
    }
}

fn owners<K: ShardKey, const N: usize>(routing: Routing, keys: [K; N]) -> String {
    let placement = Placement::new(routing, ["a", "b"]).unwrap();
    let owner = |key| placement.owner(key).map_or("-", |id| id.as_str());
    keys.iter().map(owner).collect()
}

#[test]
fn ranges_place_their_own_keys_and_no_others() {
    let numbers = || Routing::ranges([("b", 50..=99), ("a", -5..=49), ("a", 100..=100)]);
    assert_eq!(owners(numbers(), [-6, -5, 49, 50, 99, 100, 101]), "-aabba-");
    assert_eq!(owners(numbers(), ["7"]), "-");

    let names = Routing::ranges([("a", KeyRange::from(..="m")), ("b", ("m\0"..).into())]);
    assert_eq!(owners(names, ["", "Z", "m", "ma", "é"]), "aaabb");

    let [low, half, high] = [0, u128::MAX / 2, u128::MAX].map(Uuid::from_u128);
    let past_half = Uuid::from_u128(1 << 127);
    let ids = Routing::ranges([("a", low..=half), ("b", past_half..=high)]);
    assert_eq!(owners(ids, [low, half, past_half, high]), "aabb");
}

#[test]
fn a_directory_pins_its_keys_over_any_routing() {
    let pinned = Routing::directory([(2u8, "b")], Routing::modulo());
    let pinned = Routing::directory([("acme", "a")], pinned);
    assert_eq!(owners(pinned.clone(), [0i64, 1, 2, 4]), "abba");
    assert_eq!(owners(pinned, ["acme", "other"]), "a-");
}

#[test]
fn a_custom_router_decides_but_cannot_name_a_shard_that_is_not_there() {
    let router = Routing::custom(|key, _| match key {
        Key::Int(position) => Ok(*position as usize),
        _ => Err(RoutingError::new("integers only")),
    });
    assert_eq!(owners(router.clone(), [1, 0, 2]), "ba-");
    assert_eq!(owners(router, ["1"]), "-");
}

#[test]
fn uuids_and_object_ids_route_by_their_bytes() {
    let placement = Placement::new(Routing::rendezvous(), SHARDS).unwrap();
    for n in 0..50 {
        let (uuid, object) = (Uuid::from_bytes([n; 16]), ObjectId::from_bytes([n; 12]));
        assert_eq!(placement.owner(&uuid), placement.owner(&[n; 16]));
        assert_eq!(placement.owner(&object), placement.owner(&[n; 12]));
    }
}
