//! Sort keys and comparisons of unusual kinds.

use std::{
    cell::RefCell,
    cmp::{Ordering, Reverse},
};

use serde::{Serialize, de::DeserializeOwned};
use shardis::{
    Availability, ErrorKind, NoOpPolicy, NullsFirst, NullsLast, PageRequest,
    mongo::mongodb::bson::oid::ObjectId,
    testing::{Fake, Step},
};

use crate::rig::Rig;

/// Lists two shards that each hold 0, 1 and 2, a row at a time, so that every key is stored both
/// as a tie and as what precedes one.
async fn listed<K>(key: fn(&u32) -> K) -> Vec<u32>
where
    K: Ord + Clone + Serialize + DeserializeOwned + Send + Sync + 'static,
{
    let mut rows = [0, 1, 2];
    rows.sort_by_key(key);
    let rig = Rig::holding(&[&rows, &rows]);
    let (mut seen, mut cursor) = (Vec::new(), None::<String>);
    for _ in 0..6 {
        let request = PageRequest::new("rows", 1).after(cursor.as_deref());
        let page = rig.all().page(request, key, |db, after, count| {
            db.query(move |rows| {
                let rest = rows.iter().filter(|row| Some(key(row)) > after);
                rest.take(count).copied().collect()
            })
        });
        let page = page.await.unwrap();
        seen.extend(page.rows());
        cursor = page.next_cursor().map(String::from);
    }
    assert_eq!((cursor, rig.calls()), (None, vec![6, 6]));
    seen
}

fn null_for_0(row: &u32) -> Option<u32> {
    (*row > 0).then_some(*row)
}

#[tokio::test(start_paused = true)]
async fn a_null_key_is_paged_in_each_of_the_four_orders() {
    let first = listed(|row| NullsFirst(null_for_0(row))).await;
    assert_eq!(first, [0, 0, 1, 1, 2, 2]);
    let last = listed(|row| NullsLast(null_for_0(row))).await;
    assert_eq!(last, [1, 1, 2, 2, 0, 0]);
    let descending_first = listed(|row| Reverse(NullsLast(null_for_0(row)))).await;
    assert_eq!(descending_first, [0, 0, 2, 2, 1, 1]);
    let descending_last = listed(|row| (Reverse(NullsFirst(null_for_0(row))), 7)).await;
    assert_eq!(descending_last, [2, 2, 1, 1, 0, 0]);
}

#[tokio::test(start_paused = true)]
async fn an_object_id_is_paged_through_ties() {
    let key = |row: &u32| NullsLast(null_for_0(row).map(|n| ObjectId::from_bytes([n as u8; 12])));
    assert_eq!(listed(key).await, [1, 1, 2, 2, 0, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_comparison_that_is_no_order_gives_a_page_or_an_error() {
    let nodes = (0..5).map(|_| Fake::new(0..3)).collect();
    let rig = Rig::of(nodes, |builder| builder.health(NoOpPolicy));
    let mut cursor = None::<String>;
    for seed in 0..3000 {
        rig.nodes[seed as usize % 5].script([Step::answer(), Step::refuse()]);
        // A `RefCell`, since a comparison need not be `Sync`.
        let rng = RefCell::new(fastrand::Rng::with_seed(seed));
        let compare = move |_: &u32, _: &u32| match rng.borrow_mut().u8(..16) {
            0 => Ordering::Equal,
            1 => Ordering::Greater,
            _ => Ordering::Less,
        };
        let request = PageRequest::new("rows", 2).after(cursor.as_deref());
        let query = rig.all().availability(Availability::best_effort());
        let page = query.page_by(
            request,
            compare,
            |row: &u32| *row,
            |db, _, _| db.fetch_all(),
        );
        match page.await {
            Ok(page) => cursor = page.next_cursor().map(String::from),
            Err(error) => assert_ne!(error.kind(), ErrorKind::InvalidRequest, "{error}"),
        }
    }
}
