//! What a query's closure gets.

use std::{fmt, ops::Deref};

use futures::{Stream, TryFutureExt};
use mongodb::{Database, error::Error};

/// The database of one MongoDB node, for the length of one call. It derefs to [`Database`], whose
/// `client()` starts sessions and transactions.
pub struct Lease(pub(super) Database);

impl Lease {
    /// The documents of the cursor that `open` makes, as one stream. A failure to open it is the
    /// stream's only item.
    ///
    /// ```no_run
    /// # use shardis_probes as shardis;
    /// use shardis::mongo::{Lease, mongodb::bson::{Document, doc}};
    ///
    /// # fn example(db: Lease) {
    /// let orders = db.stream(|db| async move {
    ///     db.collection::<Document>("orders").find(doc! { "paid": true }).await
    /// });
    /// # }
    /// ```
    ///
    /// # Cancellation
    /// Dropping the stream kills its cursor on the server, in the background.
    pub fn stream<T, S, F, Fut>(
        self,
        open: F,
    ) -> impl Stream<Item = Result<T, Error>> + Send + Unpin
    where
        F: FnOnce(Self) -> Fut,
        Fut: Future<Output = Result<S, Error>> + Send,
        S: Stream<Item = Result<T, Error>> + Send,
    {
        Box::pin(open(self).try_flatten_stream())
    }
}

impl Deref for Lease {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.0
    }
}

// Not derived: a `Database` prints all the options of its client.
impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lease")
            .field("database", &self.0.name())
            .finish_non_exhaustive()
    }
}
