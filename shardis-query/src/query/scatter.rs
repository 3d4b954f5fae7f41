//! A query with an input of its own for each shard.

use std::{collections::BTreeMap, fmt, sync::Arc};

use shardis_core::{Backend, Key, ShardId, ShardKey};

use super::targets::position;
use crate::{
    Answer, Error,
    exec::{Access, Call, Engine, Reading, Work, Writing, fan_out},
    options::{Overrides, setters},
};

/// Each shard's input by its position, with the keys that the input stands for.
type Shares<I> = BTreeMap<usize, (I, Vec<Key<'static>>)>;
/// Run once the call has its topology, so that inputs are dealt out by the one that it uses.
type Deal<'c, B, I> = Box<dyn FnOnce(&Call<B>) -> Result<Shares<I>, Error> + Send + 'c>;

/// One call per shard, each with its own input, from [`Cluster::keys`](crate::Cluster::keys) or
/// [`Cluster::scatter`](crate::Cluster::scatter). Availability is judged on those shards alone.
#[must_use = "a query does nothing until it is read or written"]
pub struct Scatter<'c, B, I> {
    engine: &'c Arc<Engine<B>>,
    deal: Deal<'c, B, I>,
    overrides: Overrides,
}

impl<'c, B: Backend, K: ShardKey + Send + 'c> Scatter<'c, B, Vec<K>> {
    pub(crate) fn by_key(engine: &'c Arc<Engine<B>>, items: Vec<K>) -> Self {
        Self::new(engine, move |call| {
            let mut shares = Shares::<Vec<K>>::new();
            for item in items {
                let key = item.to_key().into_owned();
                let owner = call.snapshot.placement.position(&key);
                let owner = owner.map_err(|why| call.engine.invalid(why))?;
                let (items, keys) = shares.entry(owner).or_default();
                items.push(item);
                keys.push(key);
            }
            Ok(shares)
        })
    }
}

// For the reason, see `KeyQuery`.
#[expect(clippy::manual_async_fn)]
impl<'c, B: Backend, I: Send + 'c> Scatter<'c, B, I> {
    fn new(
        engine: &'c Arc<Engine<B>>,
        deal: impl FnOnce(&Call<B>) -> Result<Shares<I>, Error> + Send + 'c,
    ) -> Self {
        Self {
            engine,
            deal: Box::new(deal),
            overrides: Overrides::default(),
        }
    }

    pub(crate) fn by_shard(engine: &'c Arc<Engine<B>>, inputs: Vec<(ShardId, I)>) -> Self {
        Self::new(engine, move |call| {
            let mut shares = Shares::new();
            for (id, input) in inputs {
                if shares
                    .insert(position(call, &id)?, (input, Vec::new()))
                    .is_some()
                {
                    let why = format_args!("shard {id:?} is given two inputs; join them into one");
                    return Err(call.engine.invalid(why));
                }
            }
            Ok(shares)
        })
    }

    setters!(many);

    /// One value from each shard that answers, as [`FanOut::read`](crate::FanOut::read) gives.
    /// Each try gets a clone of the shard's input.
    ///
    /// # Cancellation
    /// The connections are freed and the work stops on the servers. Health is not affected.
    pub fn read<T, F, Fut>(
        self,
        query: F,
    ) -> impl Future<Output = Result<Answer<Vec<(ShardId, T)>>, Error>> + Send
    where
        I: Clone + Sync,
        F: Fn(B::Lease, I) -> Fut + Send + Sync,
        Fut: Future<Output = Result<T, B::Error>> + Send,
        T: Send,
    {
        async move {
            self.run(Access::Read, |input| reading(&query, input), |_| 0)
                .await
                .map(Answer::by_shard)
        }
    }

    /// As [`read`](Self::read), with the shards' rows joined into one list.
    ///
    /// # Cancellation
    /// As for `read`.
    pub fn rows<T, F, Fut>(
        self,
        query: F,
    ) -> impl Future<Output = Result<Answer<Vec<T>>, Error>> + Send
    where
        I: Clone + Sync,
        F: Fn(B::Lease, I) -> Fut + Send + Sync,
        Fut: Future<Output = Result<Vec<T>, B::Error>> + Send,
        T: Send,
    {
        async move {
            let answer = self.run(Access::Read, |input| reading(&query, input), Vec::len);
            Ok(answer.await?.concat())
        }
    }

    /// Runs `query` at most once on each shard's primary, as
    /// [`FanOut::write`](crate::FanOut::write) does. It is not atomic.
    ///
    /// # Cancellation
    /// Each shard may or may not have applied the write.
    pub fn write<T, F, Fut>(
        self,
        query: F,
    ) -> impl Future<Output = Result<Answer<Vec<(ShardId, T)>>, Error>> + Send
    where
        F: Fn(B::Lease, I) -> Fut + Send + Sync,
        Fut: Future<Output = Result<T, B::Error>> + Send,
        T: Send,
    {
        async move {
            let query = &query;
            let work = |input| Writing(move |lease| query(lease, input));
            self.run(Access::Write, work, |_| 0)
                .await
                .map(Answer::by_shard)
        }
    }

    async fn run<W: Work<B>>(
        self,
        access: Access,
        work: impl Fn(I) -> W,
        rows: fn(&W::Value) -> usize,
    ) -> Result<Answer<Vec<W::Value>>, Error> {
        let call = Call::begin(self.engine, &self.overrides, access)?;
        let (mut targets, mut keys) = (Vec::new(), BTreeMap::new());
        for (position, (input, owned)) in (self.deal)(&call)? {
            targets.push((position, work(input)));
            keys.insert(&call.snapshot.shards[position].id, owned);
        }
        let mut result = fan_out(&call, targets.into_iter(), rows).await;
        let coverage = match &mut result {
            Ok(answer) => Some(&mut answer.coverage),
            Err(error) => error.coverage_mut(),
        };
        for gap in coverage.into_iter().flat_map(|coverage| &mut coverage.gaps) {
            gap.keys = keys
                .get_mut(gap.shard())
                .map(std::mem::take)
                .unwrap_or_default();
        }
        result
    }
}

fn reading<L, I: Clone, Fut>(query: &impl Fn(L, I) -> Fut, input: I) -> Reading<impl Fn(L) -> Fut> {
    Reading(move |lease| query(lease, input.clone()))
}

impl<B, I> fmt::Debug for Scatter<'_, B, I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scatter")
            .field("cluster", &self.engine.name)
            .finish_non_exhaustive()
    }
}
