//! Sharded queries against an oracle: the same rows in one unsharded table.
//!
//! Each round draws its query from a seed, which a failure prints.

mod mongo;
mod nulls;
mod postgres;
mod query;
mod shop;

use shardis::{Coverage, Error, Page};

use crate::support::assert_kind;

/// The shards that a coverage says are missing, which the oracle must then leave out.
fn missing(coverage: &Coverage) -> Vec<String> {
    let gaps = coverage.missing().iter();
    gaps.map(|gap| gap.shard().to_string()).collect()
}

/// Follows a listing until no shard that answers has more.
async fn walk<T>(
    dead: &[&str],
    page: impl AsyncFn(Option<&str>) -> Result<Page<T>, Error>,
) -> Vec<T> {
    let (mut rows, mut cursor) = (Vec::new(), None::<String>);
    loop {
        let page = match page(cursor.as_deref()).await {
            Ok(page) => page,
            // A dead shard never finishes: once it alone is left, the listing fails and does not end.
            Err(error) => {
                assert_kind!(error, InsufficientShards);
                assert_eq!(missing(error.coverage().unwrap()), dead, "{error}");
                return rows;
            }
        };
        assert_eq!(missing(page.coverage()), dead);
        assert_eq!(page.late(), 0);
        cursor = page.next_cursor().map(str::to_owned);
        rows.extend(page.into_rows());
        if cursor.is_none() {
            assert!(dead.is_empty(), "the listing ended without {dead:?}");
            return rows;
        }
    }
}
