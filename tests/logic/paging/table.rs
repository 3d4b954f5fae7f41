//! One table that a test can change at will, served as shards.

use std::{
    collections::BTreeSet,
    sync::{Mutex, MutexGuard},
};

use shardis::{
    Availability, Cluster, Error, NoOpPolicy, Page, PageRequest,
    testing::{Fake, Step},
};

/// A key, and the number of its shard. Shards' ids sort as their numbers do.
pub(super) type Row = (i64, usize);

pub(super) struct Table {
    cluster: Cluster<Fake<usize>>,
    /// Each holds only its own number.
    pub(super) nodes: Vec<Fake<usize>>,
    keys: Vec<Mutex<BTreeSet<i64>>>,
    /// 1 for an ascending listing, and -1 for a descending one.
    sign: i64,
}

impl Table {
    pub(super) fn new(shards: usize, rows: impl IntoIterator<Item = Row>) -> Self {
        let nodes: Vec<_> = (0..shards).map(|number| Fake::new([number])).collect();
        let mut builder = Cluster::builder("orders").health(NoOpPolicy);
        // Declared backward, since only the order of ids may matter.
        for (number, node) in nodes.iter().enumerate().rev() {
            builder = builder.shard(format!("s{number:04}"), node.clone());
        }
        let table = Self {
            cluster: builder.build().unwrap(),
            nodes,
            keys: (0..shards).map(|_| Mutex::default()).collect(),
            sign: 1,
        };
        table.insert(rows);
        table
    }

    /// Every shard has its own serial, from 1 to `last`.
    pub(super) fn of_serials(shards: usize, last: i64) -> Self {
        let rows = (1..=last).flat_map(|key| (0..shards).map(move |shard| (key, shard)));
        Self::new(shards, rows)
    }

    pub(super) fn descending(self, descending: bool) -> Self {
        let sign = if descending { -1 } else { 1 };
        Self { sign, ..self }
    }

    fn keys(&self, shard: usize) -> MutexGuard<'_, BTreeSet<i64>> {
        self.keys[shard].lock().unwrap()
    }

    pub(super) fn insert(&self, rows: impl IntoIterator<Item = Row>) {
        for (key, shard) in rows {
            self.keys(shard).insert(key);
        }
    }

    pub(super) fn delete(&self, (key, shard): Row) {
        self.keys(shard).remove(&key);
    }

    /// What the listing sorts a row by.
    pub(super) fn place(&self, (key, shard): Row) -> Row {
        (key * self.sign, shard)
    }

    /// All rows, in the listing's order.
    pub(super) fn rows(&self) -> Vec<Row> {
        let mut rows = Vec::new();
        for shard in 0..self.keys.len() {
            rows.extend(self.keys(shard).iter().map(|key| (*key, shard)));
        }
        rows.sort_by_key(|row| self.place(*row));
        rows
    }

    pub(super) fn take_down(&self, mut is_down: impl FnMut(usize) -> bool) {
        for (shard, node) in self.nodes.iter().enumerate() {
            node.always(match is_down(shard) {
                true => Step::refuse(),
                false => Step::answer(),
            });
        }
    }

    pub(super) async fn page(&self, size: usize, cursor: Option<&str>) -> Result<Page<Row>, Error> {
        let query = self.cluster.all().availability(Availability::best_effort());
        let page = query.page_by(
            PageRequest::new("orders", size).after(cursor),
            |a: &i64, b: &i64| (a * self.sign).cmp(&(b * self.sign)),
            |row: &Row| row.0,
            |db, after, count| async move {
                let shard = db.fetch_all().await?[0];
                let (keys, row) = (self.keys(shard), |key: &i64| (*key, shard));
                Ok(if self.sign > 0 {
                    let rest = keys.range(after.map_or(i64::MIN, |key| key + 1)..);
                    rest.take(count).map(row).collect()
                } else {
                    let rest = keys.range(..after.unwrap_or(i64::MAX)).rev();
                    rest.take(count).map(row).collect()
                })
            },
        );
        page.await
    }

    /// The page after `page`.
    pub(super) async fn next(&self, size: usize, page: &Page<Row>) -> Page<Row> {
        let cursor = page.next_cursor().unwrap();
        self.page(size, Some(cursor)).await.unwrap()
    }
}
