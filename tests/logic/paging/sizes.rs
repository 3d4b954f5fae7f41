//! How long a cursor is.

use shardis::Page;

use super::table::{Row, Table};

fn length(page: &Page<Row>) -> usize {
    page.next_cursor().unwrap().len()
}

fn dealt(shards: usize) -> Table {
    Table::new(shards, (0..4096).map(|key| (key, key as usize % shards)))
}

#[tokio::test(start_paused = true)]
async fn a_cursor_does_not_grow_with_sound_shards() {
    for shards in [64, 256, 1024] {
        let first = dealt(shards).page(2000, None).await.unwrap();
        assert_eq!(length(&first), 41, "{shards} shards");
    }
}

#[tokio::test(start_paused = true)]
async fn keys_that_tie_across_all_shards_come_once_each_under_a_short_cursor() {
    for shards in [64, 256, 1024] {
        let table = Table::of_serials(shards, 3);
        let mut page = table.page(50, None).await.unwrap();
        let (mut rows, mut longest) = (page.rows().to_vec(), 0);
        while page.next_cursor().is_some() {
            longest = longest.max(length(&page));
            page = table.next(50, &page).await;
            rows.extend(page.rows());
        }
        assert_eq!(rows, table.rows());
        assert!(longest <= 57, "{longest} characters for {shards} shards");
    }
}

#[tokio::test(start_paused = true)]
async fn shards_that_miss_a_page_share_an_exception_which_ends_when_they_catch_up() {
    let table = dealt(1024);
    let first = table.page(1000, None).await.unwrap();
    table.take_down(|shard| shard >= 24);
    let second = table.next(24, &first).await;
    assert_eq!(length(&second), 58);

    table.take_down(|_| false);
    let third = table.next(12, &second).await;
    assert_eq!((third.late(), length(&third)), (12, 57));
    let fourth = table.next(12, &third).await;
    assert_eq!((fourth.late(), length(&fourth)), (12, length(&first)));
}
