//! The fan-out that gives one page of a listing.

use std::cmp::Ordering;

use serde::{Serialize, de::DeserializeOwned};
use shardis_core::Backend;

use super::FanOut;
use crate::{
    Error, Page, PageRequest,
    exec::{Access, Reading, fan_out},
    page::{Listing, Position, turn},
};

/// Leaves room for the one row more that each shard is asked for, in any server's integers.
const LARGEST_PAGE: usize = i32::MAX as usize - 1;

// For the reason, see `KeyQuery`.
#[expect(clippy::manual_async_fn)]
impl<B: Backend> FanOut<'_, B> {
    /// One page of a listing that is ordered by `key`, which must be unique within each shard.
    ///
    /// `query` gets a lease, the key to go on after (`None` at a shard's start) and a count. It
    /// must return that many rows, strictly after the key and in order, or all that are left. Every
    /// row then comes exactly once, even if keys tie across shards or a shard misses a page.
    ///
    /// The key comes out of the cursor, which a user can forge: bind it as a parameter.
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// use shardis::PageRequest;
    ///
    /// # struct Order { id: i64 }
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     orders_after: fn(B::Lease, Option<i64>, usize) -> Ready<Result<Vec<Order>, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// # let cursor = None;
    /// let request = PageRequest::new("orders by id", 50).after(cursor);
    /// let page = cluster.all()
    ///     .page(request, |order: &Order| order.id, |db, id, count| orders_after(db, id, count))
    ///     .await?;
    /// let cursor = page.next_cursor();
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancellation
    /// As for [`read`](Self::read). The cursor stays good.
    pub fn page<T, K, F, Fut>(
        self,
        request: PageRequest<'_>,
        key: impl Fn(&T) -> K + Send,
        query: F,
    ) -> impl Future<Output = Result<Page<T>, Error>> + Send
    where
        K: Ord + Clone + Serialize + DeserializeOwned + Send + Sync,
        F: Fn(B::Lease, Option<K>, usize) -> Fut + Send + Sync,
        Fut: Future<Output = Result<Vec<T>, B::Error>> + Send,
        T: Send,
    {
        self.page_by(request, K::cmp, key, query)
    }

    /// As [`page`](Self::page), with your own comparison of keys.
    ///
    /// # Cancellation
    /// As for `page`.
    pub fn page_by<T, K, F, Fut>(
        self,
        request: PageRequest<'_>,
        compare: impl Fn(&K, &K) -> Ordering + Send,
        key: impl Fn(&T) -> K + Send,
        query: F,
    ) -> impl Future<Output = Result<Page<T>, Error>> + Send
    where
        K: Clone + Serialize + DeserializeOwned + Send + Sync,
        F: Fn(B::Lease, Option<K>, usize) -> Fut + Send + Sync,
        Fut: Future<Output = Result<Vec<T>, B::Error>> + Send,
        T: Send,
    {
        async move {
            let (engine, size) = (self.engine, request.size);
            let mut call = self.begin_whole(Access::Read)?;
            if !(1..=LARGEST_PAGE).contains(&size) {
                let why = format_args!("a page has from 1 to {LARGEST_PAGE} rows, not {size}");
                return Err(engine.invalid(why));
            }
            let (snapshot, targets) = (call.snapshot.clone(), self.targets.positions(&call)?);
            let mut listing = Listing {
                cluster: &engine.name,
                name: request.listing,
                shards: targets.iter().map(|at| &snapshot.shards[*at].id).collect(),
            };
            listing.shards.sort();
            let place = |id: &_| listing.shards.partition_point(|other| *other < id);
            let mut bookmark = listing
                .read::<K>(request.cursor)
                .map_err(|why| engine.invalid(why))?;

            let (query, mut work) = (&query, Vec::new());
            for &at in &targets {
                let after = match &bookmark.positions[place(&snapshot.shards[at].id)] {
                    Position::Start => None,
                    Position::After(key) => Some(key.clone()),
                    Position::Finished => continue,
                };
                work.push((
                    at,
                    Reading(move |lease| query(lease, after.clone(), size + 1)),
                ));
            }
            call.options.finished = targets.len() - work.len();
            let answer = fan_out(&call, work.into_iter(), Vec::len).await?;
            let (parts, coverage) = answer.by_shard().into_parts();

            let batch = |(id, rows)| (place(&id), listing.shards[place(&id)], rows);
            let batches = parts.into_iter().map(batch).collect();
            let (rows, late) = match turn(&mut bookmark, batches, size, compare, key) {
                Ok(page) => page,
                Err(error) => return Err(error.covering(coverage).within(&engine.name)),
            };
            let goes_on = bookmark
                .positions
                .iter()
                .any(|at| !matches!(at, Position::Finished));
            let next_cursor = goes_on.then(|| listing.write(&bookmark)).transpose();
            Ok(Page {
                rows,
                late,
                next_cursor: next_cursor.map_err(|why| engine.invalid(why))?,
                coverage,
            })
        }
    }
}
