//! Pages that end inside a tie across shards.

use shardis::{
    ErrorKind, Page,
    testing::{Fake, Step},
};

use super::table::{Row, Table};
use crate::rig::{gaps, ms, timed};

/// Newest first, after the first row of a tie of three. Shard 1 then gets `new` newer rows.
async fn overtaken(new: i64) -> (Table, Page<Row>) {
    let table = Table::of_serials(3, 2).descending(true);
    let first = table.page(1, None).await.unwrap();
    table.insert((3..3 + new).map(|key| (key, 1)));
    (table, first)
}

fn calls(table: &Table) -> Vec<usize> {
    table.nodes.iter().map(Fake::calls).collect()
}

#[tokio::test(start_paused = true)]
async fn a_tie_costs_no_more_queries_while_nothing_is_written_before_it() {
    let (table, first) = overtaken(0).await;
    assert_eq!(table.next(3, &first).await.rows(), [(2, 1), (2, 2), (1, 0)]);
    assert_eq!(calls(&table), [2, 2, 2]);
}

#[tokio::test(start_paused = true)]
async fn rows_written_before_a_tie_are_passed_over_in_few_queries() {
    let (table, first) = overtaken(5000).await;
    let second = table.next(1, &first).await;
    assert_eq!((second.rows(), second.late()), (&[(2, 1)][..], 0));
    assert_eq!(calls(&table), [2, 14, 2]);
    assert_eq!(table.next(2, &second).await.rows(), [(2, 2), (1, 0)]);
    assert_eq!(calls(&table), [3, 15, 3]);
}

#[tokio::test(start_paused = true)]
async fn a_shard_that_fails_while_it_passes_rows_over_gives_its_tied_row_later() {
    let (table, first) = overtaken(50).await;
    table.nodes[1].script([Step::answer(), Step::refuse()]);
    let second = table.next(2, &first).await;
    assert_eq!(second.rows(), [(2, 2), (1, 0)]);
    assert_eq!(gaps(second.coverage()), ["s0001:failed"]);
    let third = table.next(9, &second).await;
    assert_eq!(third.rows(), [(2, 1), (1, 1), (1, 2)]);
    assert_eq!((third.late(), third.next_cursor()), (1, None));
}

#[tokio::test(start_paused = true)]
async fn passing_rows_over_ends_at_the_deadline() {
    let (table, first) = overtaken(5000).await;
    table.nodes[1].delay(ms(3000));
    let (second, took) = timed(table.next(1, &first)).await;
    assert_eq!((second.rows(), took), (&[(2, 2)][..], ms(10_000)));
    assert!(!second.coverage().is_complete());
}

#[tokio::test(start_paused = true)]
async fn no_cursor_makes_a_shard_read_without_end() {
    let (table, first) = overtaken(100_001).await;
    let error = table.page(1, first.next_cursor()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooManyRows, "{error}");
}
