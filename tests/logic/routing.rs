//! Placement, which is a stored format.

use shardis::{Key, Placement, Routing};

const SHARDS: [&str; 7] = ["a", "b", "c", "eu-west", "shard-10", "shard-9", "é"];

fn key(kind: &str, text: &str) -> Key<'static> {
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
    let bytes = || (0..text.len()).step_by(2).map(byte).collect::<Vec<_>>();
    match kind {
        "int" => Key::Int(text.parse().unwrap()),
        "text" => Key::Text(text.to_owned().into()),
        "bytes" => Key::Bytes(bytes().into()),
        "uuid" => Key::Uuid(bytes().try_into().unwrap()),
        _ => Key::ObjectId(bytes().try_into().unwrap()),
    }
}

/// The owners were computed outside this crate, with the reference xxHash library and another
/// implementation of jump hashing. If this fails, users' rows can no longer be found: mend the
/// code, never the file.
#[test]
fn keys_have_their_golden_owners() {
    let placements = [Routing::rendezvous(), Routing::jump(), Routing::modulo()]
        .map(|routing| Placement::new(routing, SHARDS).unwrap());
    let lines: Vec<_> = include_str!("golden/placement.tsv")
        .lines()
        .skip(1)
        .collect();
    assert_eq!(lines.len(), 52);
    for line in lines {
        let cells: Vec<_> = line.split('\t').collect();
        let key = key(cells[0], cells[1]);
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
