//! The fan-out that gives one page of a listing.

use std::cmp::Ordering;

use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};
use shardis_core::Backend;

use super::FanOut;
use crate::{
    Coverage, Error, ErrorKind, Page, PageRequest, coverage,
    exec::{Access, fan_out},
    page::{Batch, Fetch, Listing, Order, turn},
};

/// Leaves room for the one row more that each shard is asked for, in any server's integers.
const LARGEST_PAGE: usize = i32::MAX as usize - 1;

// For the reason, see `KeyQuery`.
#[expect(clippy::manual_async_fn)]
impl<B: Backend> FanOut<'_, B> {
    /// One page of a listing that is ordered by `key`, which must be unique within each shard.
    ///
    /// `query` gets a lease, the key to go on after (`None` at the start) and a count. It must
    /// return that many rows, strictly after the key and in order, or all that are left. It may be
    /// run more than once on a shard.
    ///
    /// With no outage, the pages are those that the same query would give on one table, whatever
    /// is inserted or deleted between them. No row is lost or repeated if keys tie across shards or
    /// a shard misses a page.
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
            let call = self.begin_whole(Access::Read)?;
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
            let rank = |id: &_| listing.shards.partition_point(|other| *other < id);
            let mut bookmark = listing
                .read::<K>(request.cursor)
                .map_err(|why| engine.invalid(why))?;

            let order = Mutex::new(Order { compare, key });
            let mut work = Vec::with_capacity(targets.len());
            for &at in &targets {
                let batch = Batch::new(&bookmark, rank(&snapshot.shards[at].id), size);
                let (query, order) = (&query, &order);
                work.push((
                    at,
                    Fetch {
                        batch,
                        query,
                        order,
                    },
                ));
            }
            let (batches, coverage) = fan_out(&call, work.into_iter(), held).await?.into_parts();
            let fail = |error: Error, coverage| error.covering(coverage).within(&engine.name);
            let batches = match batches.into_iter().collect() {
                Ok(batches) => batches,
                Err(error) => return Err(fail(error, coverage)),
            };

            let page = turn(&mut bookmark, batches, size, order.into_inner().compare);
            // A first page may be empty. A later one would only lead to another like it.
            if page.rows.is_empty() && !coverage.is_complete() && request.cursor.is_some() {
                return Err(fail(only_missing_shards_left(&coverage), coverage));
            }
            let goes_on = page.has_more || !coverage.is_complete();
            let next_cursor = goes_on.then(|| listing.write(&bookmark)).transpose();
            Ok(Page {
                rows: page.rows,
                late: page.late,
                next_cursor: next_cursor.map_err(|why| engine.invalid(why))?,
                coverage,
            })
        }
    }
}

fn held<K: Clone, T>(batch: &Result<Batch<K, T>, Error>) -> usize {
    batch.as_ref().map_or(0, Batch::held)
}

fn only_missing_shards_left(coverage: &Coverage) -> Error {
    let (total, available) = (coverage.total(), coverage.answered());
    let kind = ErrorKind::InsufficientShards {
        total,
        available,
        required: total,
    };
    let message = format!(
        "{available} of {total} shards answered and have no more rows, {total} required to end \
         the listing{}",
        coverage::list(coverage.causes())
    );
    match coverage.missing() {
        [only] => Error::new(kind, message).on(only.shard()),
        _ => Error::new(kind, message),
    }
}
