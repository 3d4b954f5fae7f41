//! The two reads on which every store is compared with its driver: by key, and the top 20 of all.

use std::sync::Arc;

use itertools::Itertools;
use shardis::Loader;

use crate::clients::{Client, Clients};
use crate::orders::{Key, Order, TOP, order, total};
use crate::runner::Comparison;

/// Each kind of work, with each number of clients.
pub(crate) const CASES: [(Work, usize); 4] = [
    (Work::PointRead, 1),
    (Work::PointRead, 8),
    (Work::Top, 1),
    (Work::Top, 8),
];

/// The share of a bare driver's throughput that shardis is to reach.
pub(crate) const OF_BARE: f64 = 0.95;

#[derive(Clone, Copy)]
pub(crate) enum Work {
    PointRead,
    Top,
}

pub(crate) trait Reader: Send + 'static {
    fn point_read(&mut self, key: Key) -> impl Future<Output = Order> + Send;

    /// The largest orders of all shards.
    fn top(&mut self) -> impl Future<Output = Vec<Order>> + Send;
}

/// A contender that takes part only in point reads.
pub(crate) trait PointReader: Send + 'static {
    fn point_read(&mut self, key: Key) -> impl Future<Output = Order> + Send;
}

impl PointReader for Loader<i64, Order> {
    async fn point_read(&mut self, key: Key) -> Order {
        self.load(key.id).await.expect("a load").expect("an order")
    }
}

pub(crate) struct Points<R>(R);

impl<R: PointReader> Reader for Points<R> {
    fn point_read(&mut self, key: Key) -> impl Future<Output = Order> + Send {
        self.0.point_read(key)
    }

    async fn top(&mut self) -> Vec<Order> {
        panic!("{} reads only by key", std::any::type_name::<R>())
    }
}

/// One kind of work on one set of orders, with the answers that every contender must give.
pub(crate) struct Reads {
    work: Work,
    keys: Arc<[Key]>,
    expected: Vec<Vec<Order>>,
}

impl Reads {
    pub(crate) async fn new(work: Work, keys: Arc<[Key]>) -> Self {
        let ids = keys.iter().map(|key| key.id);
        let top = ids.k_largest_by_key(TOP, |&id| total(id)).map(order);
        let truth = Caller {
            reader: Truth(top.collect()),
            work,
            keys: keys.clone(),
        };
        Self {
            work,
            keys,
            expected: Clients(vec![truth]).answers().await,
        }
    }

    pub(crate) fn comparison(&self, store: &str, clients: usize) -> Comparison {
        let work = match self.work {
            Work::PointRead => "point read",
            Work::Top => "top-20 over 4 shards",
        };
        let plural = if clients == 1 { "" } else { "s" };
        Comparison::new(format!("{store} {work}, {clients} client{plural}"))
    }

    /// A client for each reader, once their answers have been checked.
    pub(crate) async fn checked<R: Reader>(&self, readers: Vec<R>) -> Clients<Caller<R>> {
        let caller = |reader| Caller {
            reader,
            work: self.work,
            keys: self.keys.clone(),
        };
        let mut clients = Clients(readers.into_iter().map(caller).collect());
        let name = std::any::type_name::<R>();
        for (answer, expected) in clients.answers().await.iter().zip(&self.expected) {
            assert_eq!(answer, expected, "{name} returns the wrong rows");
        }
        clients
    }

    pub(crate) async fn checked_points<R: PointReader>(
        &self,
        readers: Vec<R>,
    ) -> Clients<Caller<Points<R>>> {
        self.checked(readers.into_iter().map(Points).collect())
            .await
    }
}

pub(crate) struct Caller<R> {
    reader: R,
    work: Work,
    keys: Arc<[Key]>,
}

impl<R: Reader> Client for Caller<R> {
    type Answer = Vec<Order>;

    async fn call(&mut self, input: u64) -> Vec<Order> {
        match self.work {
            Work::PointRead => {
                let key = self.keys[input as usize % self.keys.len()];
                vec![self.reader.point_read(key).await]
            }
            Work::Top => self.reader.top().await,
        }
    }
}

/// Works the answers out with no server, so that contenders cannot agree on a wrong one.
struct Truth(Vec<Order>);

impl Reader for Truth {
    async fn point_read(&mut self, key: Key) -> Order {
        order(key.id)
    }

    async fn top(&mut self) -> Vec<Order> {
        self.0.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[should_panic(expected = "returns the wrong rows")]
    async fn a_contender_that_leaves_a_row_out_is_refused() {
        let keys = [1, 2].map(|id| Key { id, shard: 0 });
        let reads = Reads::new(Work::Top, keys.into()).await;
        reads.checked(vec![Truth(vec![order(1)])]).await;
    }
}
