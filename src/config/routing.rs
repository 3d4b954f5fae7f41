//! A cluster's routing, gathered from its shards' keys.

use std::ops::RangeInclusive;

use shardis_core::{Key, KeyRange, Routing};

use super::{
    KeyType,
    problem::{At, Problem},
    schema::{ClusterSection, RoutingName as Name, ShardSection},
    values::{Word, quote},
};

pub(super) fn routing(cluster: &ClusterSection) -> Result<Routing, Problem> {
    let is_directory = cluster.routing == Some(Name::Directory);
    if cluster.fallback.is_some() && !is_directory {
        return Err(r#"`fallback` needs routing = "directory""#).at("fallback");
    }
    if cluster.key_type.is_some() && !is_directory && cluster.routing != Some(Name::Ranges) {
        let message =
            r#"`key_type` needs routing = "ranges" or "directory"; set one, or remove it"#;
        return Err(message).at("key_type");
    }
    let name = if is_directory {
        cluster.fallback
    } else {
        cluster.routing
    }
    .unwrap_or_default();
    let (mut slots, mut ranges, mut pins) = (Vec::new(), Vec::new(), Vec::new());
    for (index, shard) in cluster.shards.iter().enumerate() {
        let (id, key) = (&shard.id.text, |word| key(word, cluster.key_type));
        let mut gather = || {
            check_unused(shard, name, is_directory)?;
            for part in shard.slots.0.iter().flat_map(|word| word.text.split(',')) {
                slots.push((id, slot_range(part).at("slots")?));
            }
            for range in &shard.ranges {
                let [from, below] = [&range.from, &range.below].map(|end| end.as_ref().map(key));
                let (from, below) = (from.transpose(), below.transpose());
                ranges.push((id, KeyRange::new(from.at("ranges")?, below.at("ranges")?)));
            }
            for word in &shard.pinned.0 {
                pins.push((key(word).at("pinned")?, id));
            }
            Ok(())
        };
        gather().map_err(|problem: Problem| problem.at_item("shards", index))?;
    }
    let rest = match name {
        Name::Rendezvous => Routing::rendezvous(),
        Name::Jump => Routing::jump(),
        Name::Modulo => Routing::modulo(),
        Name::PostgresHash => Routing::postgres_hash(),
        Name::RedisSlots => Routing::redis_slots(slots),
        Name::Ranges => Routing::ranges(ranges),
        Name::Directory => return Err("a directory needs another routing here").at("fallback"),
    };
    Ok(Routing::directory(pins, rest))
}

/// Keys that the routing would ignore are a mistake: their writer expects them to place rows.
fn check_unused(shard: &ShardSection, name: Name, is_directory: bool) -> Result<(), Problem> {
    for (key, absent, used, routing) in [
        (
            "slots",
            shard.slots.0.is_empty(),
            name == Name::RedisSlots,
            "redis-slots",
        ),
        (
            "ranges",
            shard.ranges.is_empty(),
            name == Name::Ranges,
            "ranges",
        ),
        (
            "pinned",
            shard.pinned.0.is_empty(),
            is_directory,
            "directory",
        ),
    ] {
        if !absent && !used {
            return Err(format!(
                "`{key}` needs routing = {routing:?}; set that, or remove it"
            ))
            .at(key);
        }
    }
    Ok(())
}

fn slot_range(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) => Ok(first..=last),
        _ => Err(format!(
            r#"{} is no range of slots; write one such as "0-5460""#,
            quote(text)
        )),
    }
}

fn key(word: &Word, key_type: Option<KeyType>) -> Result<Key<'static>, String> {
    let key_type = match key_type {
        Some(given) => given,
        None if word.is_number => KeyType::Int,
        // A wrong guess would send the key to another shard without a word.
        None if [KeyType::Int, KeyType::Uuid, KeyType::ObjectId]
            .iter()
            .any(|other| other.parse(&word.text).is_ok()) =>
        {
            return Err(format!(
                "the key {:?} could be text or another type; set the cluster's key_type",
                word.text
            ));
        }
        None if word.text.contains(',') => {
            return Err(format!(
                "{} could be one key or several; write each as an item of its own, \
                 or set key_type = \"text\"",
                quote(&word.text)
            ));
        }
        None => KeyType::Text,
    };
    key_type
        .parse(&word.text)
        .map_err(|error| error.to_string())
}
