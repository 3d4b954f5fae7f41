//! Queries whose reads see their own writes.

use std::{fmt, sync::Arc};

use shardis_core::{Backend, ShardId, ShardKey};

use super::Cluster;
use crate::{
    Error, FanOut, KeyQuery, Scatter,
    marks::{self, Marks},
};

/// A cluster's queries, for one user of an application: its reads see its writes. A replica serves
/// them once it has those, and until then the primary does.
///
/// Clones share what they have written. A [`token`](Self::token) carries that to other processes.
pub struct Session<B> {
    cluster: Cluster<B>,
    marks: Arc<Marks>,
}

impl<B: Backend> Cluster<B> {
    /// Starts a session that has written nothing.
    pub fn session(&self) -> Session<B> {
        let (cluster, marks) = (self.clone(), Arc::default());
        Session { cluster, marks }
    }

    /// Goes on with the session that gave this [`token`](Session::token), in any process. One that is
    /// damaged, or is another cluster's, is an [`InvalidRequest`](crate::ErrorKind::InvalidRequest).
    pub fn resume(&self, token: &str) -> Result<Session<B>, Error> {
        let marks = marks::decode(self.name(), token).map_err(|why| self.0.invalid(why))?;
        let (cluster, marks) = (self.clone(), Arc::new(marks));
        Ok(Session { cluster, marks })
    }
}

impl<B: Backend> Session<B> {
    /// What it has written so far, as text that fits a cookie or a URL.
    pub fn token(&self) -> String {
        marks::encode(self.cluster.name(), &self.marks)
    }

    /// As [`Cluster::key`].
    pub fn key(&self, key: &(impl ShardKey + ?Sized)) -> KeyQuery<'_, B> {
        self.cluster.key(key).in_session(&self.marks)
    }

    /// As [`Cluster::all`].
    pub fn all(&self) -> FanOut<'_, B> {
        self.cluster.all().in_session(&self.marks)
    }

    /// As [`Cluster::shards`].
    pub fn shards(&self, ids: impl IntoIterator<Item = impl Into<ShardId>>) -> FanOut<'_, B> {
        self.cluster.shards(ids).in_session(&self.marks)
    }

    /// As [`Cluster::keys`].
    pub fn keys<'c, K>(&'c self, keys: impl IntoIterator<Item = K>) -> Scatter<'c, B, Vec<K>>
    where
        K: ShardKey + Send + 'c,
    {
        self.cluster.keys(keys).in_session(&self.marks)
    }

    /// As [`Cluster::scatter`].
    pub fn scatter<'c, I: Send + 'c>(
        &'c self,
        inputs: impl IntoIterator<Item = (impl Into<ShardId>, I)>,
    ) -> Scatter<'c, B, I> {
        self.cluster.scatter(inputs).in_session(&self.marks)
    }
}

impl<B> Clone for Session<B> {
    fn clone(&self) -> Self {
        let (cluster, marks) = (self.cluster.clone(), self.marks.clone());
        Self { cluster, marks }
    }
}

impl<B> fmt::Debug for Session<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session")
            .field("cluster", &self.cluster.0.name)
            .finish_non_exhaustive()
    }
}
