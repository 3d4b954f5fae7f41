//! A listing under inserts and deletes, beside the same keyset query on one table.

use std::{collections::BTreeSet, sync::Mutex};

use fastrand::Rng;
use shardis::{HealthOptions, PageRequest};

use super::{
    node::Node,
    stage::{self, Stage},
};
use crate::{
    rig::ms,
    simulation::{journal::Journal, setup::pick},
};

type Table = BTreeSet<u64>;

/// The keyset query.
fn select(table: &Table, descending: bool, after: Option<u64>, count: usize) -> Vec<u64> {
    match descending {
        true => Vec::from_iter(
            table
                .range(..after.unwrap_or(u64::MAX))
                .rev()
                .take(count)
                .copied(),
        ),
        false => Vec::from_iter(
            table
                .range(after.map_or(0, |key| key + 1)..)
                .take(count)
                .copied(),
        ),
    }
}

pub(in crate::simulation) async fn schedule(journal: &Journal, rng: &mut Rng) {
    let (shards, keys) = (pick(rng, [1, 2, 3, 5, 16]), rng.u64(20..=200));
    let (descending, most_writes) = (rng.bool(), pick(rng, [1, 4, 12]));
    let setting = format!("{shards} shards, {keys} keys, descending: {descending}");
    journal.note(format_args!("{setting}"));
    let nodes = stage::nodes(shards, 0);
    let builder = stage::describe(&nodes, stage::policy(rng), HealthOptions::responsive());
    let Stage { cluster, .. } = Stage::open(builder).await;
    let mut model: Table = (0..keys).filter(|_| rng.u32(..3) == 0).collect();
    let mut tables = vec![Table::new(); shards];
    for key in &model {
        tables[*key as usize % shards].insert(*key);
    }
    let tables = &Mutex::new(tables);
    let speeds = &Vec::from_iter((0..shards).map(|_| ms(rng.u64(..10))));

    let (mut cursor, mut last) = (None::<String>, None);
    for number in 1.. {
        let size = rng.usize(1..=8);
        let request = PageRequest::new("keys", size).after(cursor.as_deref());
        let order = |a: &u64, b: &u64| if descending { b.cmp(a) } else { a.cmp(b) };
        let query = |db: Node, after, count| async move {
            db.ask(speeds[db.shard]).await?;
            let table = &tables.lock().unwrap()[db.shard];
            Ok(select(table, descending, after, count))
        };
        let page = cluster.all().page_by(request, order, |key| *key, query);
        let page = page.await.unwrap();
        journal.note(format_args!("page {number}: {:?}", page.rows()));

        let mut rows = select(&model, descending, last, size + 1);
        let goes_on = rows.len() > size;
        rows.truncate(size);
        let got = (page.rows(), page.next_cursor().is_some(), page.late());
        assert!(
            got == (&rows[..], goes_on, 0),
            "a page differs from one table's: as rows, more and late, page {number} is {got:?}, \
             not ({rows:?}, {goes_on}, 0); {setting}"
        );
        if !goes_on {
            break;
        }
        (cursor, last) = (page.next_cursor().map(String::from), rows.last().copied());

        for _ in 0..rng.u32(..=most_writes) {
            // It inserts the key, or deletes it if it is there.
            let key = rng.u64(..keys);
            let toggle = |table: &mut Table| table.remove(&key) || table.insert(key);
            let write = cluster
                .key(&key)
                .write(|db: Node| async move { Ok(toggle(&mut tables.lock().unwrap()[db.shard])) });
            write.await.unwrap();
            toggle(&mut model);
            journal.note(format_args!("{key} is there: {}", model.contains(&key)));
            journal.count(match order(&key, &rows[size - 1]).is_gt() {
                true => "write ahead of a cursor",
                false => "write behind a cursor",
            });
        }
    }
}
