//! Short listings, and their cursors.

use shardis::{
    Availability, Error, ErrorKind, FanOut, NoOpPolicy, Page, PageRequest,
    testing::{Fake, Step},
};

use crate::rig::{Node, Rig, gaps};

/// Rows are ordered by their hundreds, so that 101 and 102 on two shards tie.
async fn page_of(query: FanOut<'_, Node>, request: PageRequest<'_>) -> Result<Page<u32>, Error> {
    let key = |row: &u32| row / 100;
    let query = query.availability(Availability::best_effort());
    let page = query.page(request, key, |db, after, count| {
        db.query(move |rows| {
            let rest = rows.iter().filter(|row| Some(key(row)) > after);
            rest.take(count).copied().collect()
        })
    });
    page.await
}

async fn page(rig: &Rig, size: usize, cursor: Option<&str>) -> Result<Page<u32>, Error> {
    page_of(rig.all(), PageRequest::new("by number", size).after(cursor)).await
}

fn odd_and_even() -> Rig {
    Rig::holding(&[&[100, 300, 500], &[200, 400, 600]])
}

#[tokio::test(start_paused = true)]
async fn rows_of_a_shard_that_missed_a_page_come_late_and_once() {
    let rig = odd_and_even();
    rig.nodes[1].script([Step::answer(), Step::refuse()]);
    let first = page(&rig, 2, None).await.unwrap();
    let second = page(&rig, 2, first.next_cursor()).await.unwrap();
    let third = page(&rig, 2, second.next_cursor()).await.unwrap();
    let pages = [&first, &second, &third];
    assert_eq!(pages.map(Page::rows), [[100, 200], [300, 500], [400, 600]]);
    assert_eq!(pages.map(Page::late), [0, 0, 1]);
    assert_eq!(
        pages.map(|page| page.coverage().is_complete()),
        [true, false, true]
    );
    assert_eq!(gaps(second.coverage()), ["b:failed"]);
    assert_eq!((third.next_cursor(), rig.calls()), (None, vec![3, 3]));
}

#[tokio::test(start_paused = true)]
async fn every_row_comes_exactly_once_through_ties_and_failures() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut shard =
            |n: u32| Fake::new((0..12u32).filter(|_| rng.bool()).map(|key| key * 100 + n));
        let rig = Rig::of((0..4).map(&mut shard).collect(), |b| b.health(NoOpPolicy));
        let mut whole: Vec<_> = rig.nodes.iter().flat_map(Fake::rows).collect();
        whole.sort();
        let (size, flaky) = (rng.usize(1..8), seed % 2 == 0);
        let (mut seen, mut cursor) = (Vec::<u32>::new(), None::<String>);
        loop {
            for node in &rig.nodes {
                node.always(if flaky && rng.u8(..3) == 0 {
                    Step::refuse()
                } else {
                    Step::answer()
                });
            }
            let Ok(page) = page(&rig, size, cursor.as_deref()).await else {
                continue;
            };
            let furthest = seen.iter().map(|row| row / 100).max();
            let late = page.rows().iter().filter(|row| Some(*row / 100) < furthest);
            assert_eq!(page.late(), late.count(), "seed {seed}");
            seen.extend(page.rows());
            cursor = page.next_cursor().map(String::from);
            if cursor.is_none() {
                break;
            }
        }
        if flaky {
            seen.sort();
        }
        assert_eq!(seen, whole, "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_listing_fails_once_only_missing_shards_may_have_rows() {
    let rig = Rig::holding(&[&[1], &[2, 5], &[3, 6]]);
    let ask = async |cursor: Option<&str>| {
        let query = rig.all().availability(Availability::at_least(2));
        let request = PageRequest::new("rows", 3).after(cursor);
        let rest =
            |rows: &[u32], after| rows.iter().copied().filter(|r| Some(*r) > after).collect();
        query
            .page(
                request,
                |row: &u32| *row,
                |db, after, _| db.query(move |rows| rest(rows, after)),
            )
            .await
    };
    let first = ask(None).await.unwrap();
    rig.nodes[2].refuse();
    let second = ask(first.next_cursor()).await.unwrap();
    assert_eq!((second.rows(), second.coverage().total()), (&[5][..], 3));
    let stuck = ask(second.next_cursor()).await.unwrap_err();
    assert!(matches!(stuck.kind(), ErrorKind::InsufficientShards { .. }));
    assert_eq!(
        stuck.to_string(),
        "orders: 2 of 3 shards answered and have no more rows, 3 required to end the listing: \
         c failed (connection refused)"
    );
    rig.nodes[2].answer();
    let last = ask(second.next_cursor()).await.unwrap();
    assert_eq!((last.rows(), last.next_cursor()), (&[6][..], None));
}

#[tokio::test(start_paused = true)]
async fn a_first_page_may_be_empty_while_a_shard_is_missing() {
    let rig = Rig::holding(&[&[], &[100]]);
    rig.nodes[1].script([Step::refuse()]);
    let first = page(&rig, 2, None).await.unwrap();
    assert!(first.rows().is_empty() && first.next_cursor().is_some());
    let second = page(&rig, 2, first.next_cursor()).await.unwrap();
    assert_eq!((second.rows(), second.next_cursor()), (&[100][..], None));
}

/// Version 1, after the first page of two rows. Users hold cursors: never change this file.
const GOLDEN: &str = include_str!("../golden/cursor-v1.txt").trim_ascii_end();
/// Version 2, inside a tie, with a shard that has missed a page. Never change this file either.
const GOLDEN_2: &str = include_str!("../golden/cursor-v2.txt").trim_ascii_end();

#[tokio::test(start_paused = true)]
async fn the_golden_cursor_of_version_2_is_still_written_and_read() {
    let rig = Rig::holding(&[&[100, 300, 400], &[201, 401], &[402, 502]]);
    rig.nodes[1].script([Step::answer(), Step::refuse()]);
    let first = page(&rig, 1, None).await.unwrap();
    let second = page(&rig, 2, first.next_cursor()).await.unwrap();
    assert_eq!(second.next_cursor(), Some(GOLDEN_2));
    let rest = page(&rig, 9, Some(GOLDEN_2)).await.unwrap();
    assert_eq!((rest.rows(), rest.late()), (&[201, 401, 402, 502][..], 1));
}

#[tokio::test(start_paused = true)]
async fn the_golden_cursor_of_version_1_is_still_read() {
    let rig = odd_and_even();
    assert_eq!(
        page(&rig, 3, Some(GOLDEN)).await.unwrap().rows(),
        [300, 400, 500]
    );
}

#[tokio::test(start_paused = true)]
async fn a_damaged_oversized_or_foreign_cursor_is_invalid_and_nothing_is_sent() {
    let rig = odd_and_even();
    let refused = |result: Result<Page<u32>, Error>, why: &str| {
        let error = result.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidRequest);
        assert!(error.to_string().contains(why), "{error}");
    };
    let request = |name| PageRequest::new(name, 2).after(Some(GOLDEN));
    refused(
        page_of(rig.all(), request("by name")).await,
        "another cluster or listing",
    );
    refused(
        page_of(rig.shards(["a"]), request("by number")).await,
        "another set of shards",
    );
    refused(page(&rig, 2, Some(&GOLDEN.repeat(1000))).await, "too long");
    refused(
        page(&rig, 2, Some(&GOLDEN.replace("v1", "v9"))).await,
        "no known format",
    );
    refused(page(&rig, 0, None).await, "from 1 to");
    let by_text = rig
        .all()
        .page(request("by number"), u32::to_string, |db, _, _| {
            db.fetch_all()
        });
    refused(by_text.await, "another type");

    let mut rng = fastrand::Rng::with_seed(4);
    for _ in 0..2000 {
        let (mut cursor, at) = (GOLDEN.to_owned(), rng.usize(..GOLDEN.len()));
        match rng.u8(..3) {
            0 => cursor.truncate(at),
            1 => cursor.insert(at, rng.char(..)),
            _ => cursor.replace_range(at..=at, &rng.alphanumeric().to_string()),
        }
        if cursor != GOLDEN {
            refused(
                page(&rig, 2, Some(&cursor)).await,
                "start again from the first page",
            );
        }
    }
    assert_eq!(rig.calls(), [0, 0]);
}

#[tokio::test(start_paused = true)]
async fn keys_that_repeat_or_go_backward_within_a_shard_are_an_error() {
    for (rows, hint) in [
        ([100, 200, 201], "unique column"),
        ([100, 300, 200], "collation"),
    ] {
        let error = page(&Rig::holding(&[&rows]), 2, None).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::OutOfOrder);
        assert!(error.to_string().contains(hint), "{error}");
    }
}
