//! Listings under inserts and deletes, against what one table would give.

use std::collections::BTreeSet;

use fastrand::Rng;
use shardis::{ErrorKind, Page};

use super::table::{Row, Table};

fn keys(page: &Page<Row>) -> Vec<i64> {
    page.rows().iter().map(|row| row.0).collect()
}

#[tokio::test(start_paused = true)]
async fn rows_newer_than_the_first_page_are_on_no_later_one() {
    let row = |key: i64| (key, key as usize % 16);
    let table = Table::new(16, (0..160).map(row)).descending(true);
    let first = table.page(5, None).await.unwrap();
    assert_eq!(keys(&first), [159, 158, 157, 156, 155]);
    table.insert((160..200).map(row));
    let second = table.next(5, &first).await;
    assert_eq!(keys(&second), [154, 153, 152, 151, 150]);
    assert_eq!(second.late(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_shard_that_had_no_more_rows_gives_those_written_since() {
    let table = Table::new(2, [(1, 0), (2, 1), (3, 1), (5, 1)]);
    let first = table.page(2, None).await.unwrap();
    table.insert([(4, 0)]);
    assert_eq!(keys(&table.next(3, &first).await), [3, 4, 5]);
}

/// A table of up to six shards, and its random rows.
struct Draw {
    rng: Rng,
    shards: usize,
    ties: bool,
}

impl Draw {
    fn new(seed: u64, ties: bool) -> (Self, Table) {
        let mut rng = Rng::with_seed(seed);
        let shards = rng.usize(1..=6);
        let mut draw = Self { rng, shards, ties };
        let rows: Vec<_> = (0..draw.rng.usize(..80)).map(|_| draw.row()).collect();
        (draw, Table::new(shards, rows).descending(seed % 2 == 1))
    }

    fn row(&mut self) -> Row {
        let shard = self.rng.usize(..self.shards);
        match self.ties {
            // Most are multiples of ten, which leaves room for many rows before each tie.
            true if self.rng.u8(..3) > 0 => (self.rng.i64(0..8) * 10, shard),
            true => (self.rng.i64(-10..90), shard),
            false => (self.rng.i64(0..40) * 6 + shard as i64, shard),
        }
    }

    /// Gives the rows that it has inserted or deleted.
    fn churn(&mut self, table: &Table) -> Vec<Row> {
        let mut rows: Vec<_> = (0..self.rng.usize(..12)).map(|_| self.row()).collect();
        table.insert(rows.clone());
        for _ in 0..self.rng.usize(..6) {
            if let Some(row) = self.rng.choice(table.rows()) {
                table.delete(row);
                rows.push(row);
            }
        }
        rows
    }
}

#[tokio::test(start_paused = true)]
async fn every_page_is_that_of_the_same_query_on_one_table() {
    for seed in 0..1000 {
        let (mut draw, table) = Draw::new(seed, seed % 4 >= 2);
        let (mut cursor, mut last) = (None::<String>, None);
        loop {
            let size = draw.rng.usize(1..8);
            let mut rest = table.rows();
            rest.retain(|row| Some(table.place(*row)) > last);
            let expected = &rest[..size.min(rest.len())];

            let page = table.page(size, cursor.as_deref()).await.unwrap();
            assert_eq!((page.rows(), page.late()), (expected, 0), "seed {seed}");
            cursor = page.next_cursor().map(String::from);
            assert_eq!(cursor.is_some(), rest.len() > size, "seed {seed}");
            let Some(next) = rest.get(size) else { break };
            // The query goes on strictly after the key, unless the page ended inside a tie.
            let (key, shard) = rest[size - 1];
            last = Some(table.place((key, if next.0 == key { shard } else { usize::MAX })));
            draw.churn(&table);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_row_is_lost_or_repeated_through_outages_ties_and_writes() {
    for seed in 0..1000 {
        let (mut draw, table) = Draw::new(seed, true);
        let mut untouched: BTreeSet<_> = table.rows().into_iter().collect();
        let (mut seen, mut cursor) = (BTreeSet::new(), None::<String>);
        let mut is_down = vec![false; draw.shards];
        loop {
            for is_down in &mut is_down {
                *is_down = draw.rng.u8(..6) < if *is_down { 3 } else { 1 };
            }
            table.take_down(|shard| is_down[shard]);
            let page = match table.page(draw.rng.usize(1..6), cursor.as_deref()).await {
                Ok(page) => page,
                Err(error) => {
                    assert!(matches!(error.kind(), ErrorKind::InsufficientShards { .. }));
                    assert!(is_down.contains(&true), "seed {seed}: {error}");
                    continue;
                }
            };
            let places: Vec<_> = page.rows().iter().map(|row| table.place(*row)).collect();
            assert!(places.is_sorted(), "seed {seed}");
            let furthest = seen.last().map(|place: &Row| place.0);
            let late = places.iter().filter(|place| Some(place.0) < furthest);
            assert_eq!(page.late(), late.count(), "seed {seed}");
            for place in places {
                assert!(seen.insert(place), "seed {seed} repeats {place:?}");
            }
            cursor = page.next_cursor().map(String::from);
            if cursor.is_none() {
                assert!(page.coverage().is_complete(), "seed {seed}");
                break;
            }
            if seed % 4 >= 2 {
                for row in draw.churn(&table) {
                    untouched.remove(&row);
                }
            }
        }
        untouched.retain(|row| !seen.contains(&table.place(*row)));
        assert!(untouched.is_empty(), "seed {seed} loses {untouched:?}");
    }
}
