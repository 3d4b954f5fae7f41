//! What a feed asks of a checkpoint store.

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use shardis_core::text;

/// A durable map with compare-and-set, from a feed's name and a key to a short text.
///
/// All instances of a feed must use the same one. Its compare-and-set is all that keeps them from
/// overwriting each other, so it must be atomic, and a change that it confirms must survive its own
/// failover. Names and keys are arbitrary text.
///
/// Implement it under the `async-trait` crate's attribute.
///
/// # Cancellation
/// A feed drops any of these futures when it takes too long. A dropped change may or may not be
/// applied; the feed finds out which.
#[async_trait]
pub trait CheckpointStore: Send + Sync + 'static {
    /// Stores `value` if the key is at the `expected` revision, or is absent when that is `None`.
    /// It gives the new revision, or `None` if the key was not as expected.
    ///
    /// # Cancellation
    /// The value may or may not have been stored.
    async fn save(
        &self,
        feed: &str,
        key: &str,
        value: &str,
        expected: Option<StoreRevision>,
    ) -> Result<Option<StoreRevision>, StoreError>;

    /// The entry under a key, if there is one.
    ///
    /// # Cancellation
    /// It can be dropped at any time.
    async fn load(&self, feed: &str, key: &str) -> Result<Option<StoreEntry>, StoreError>;

    /// All the entries of this feed, and of no other, in any order.
    ///
    /// # Cancellation
    /// It can be dropped at any time.
    async fn list(&self, feed: &str) -> Result<Vec<StoreEntry>, StoreError>;

    /// Removes a key if it is at the `expected` revision, and says whether it did.
    ///
    /// # Cancellation
    /// The key may or may not have been removed.
    async fn delete(
        &self,
        feed: &str,
        key: &str,
        expected: StoreRevision,
    ) -> Result<bool, StoreError>;
}

#[async_trait]
impl<S: CheckpointStore + ?Sized> CheckpointStore for Arc<S> {
    async fn save(
        &self,
        feed: &str,
        key: &str,
        value: &str,
        expected: Option<StoreRevision>,
    ) -> Result<Option<StoreRevision>, StoreError> {
        S::save(self, feed, key, value, expected).await
    }

    async fn load(&self, feed: &str, key: &str) -> Result<Option<StoreEntry>, StoreError> {
        S::load(self, feed, key).await
    }

    async fn list(&self, feed: &str) -> Result<Vec<StoreEntry>, StoreError> {
        S::list(self, feed).await
    }

    async fn delete(
        &self,
        feed: &str,
        key: &str,
        expected: StoreRevision,
    ) -> Result<bool, StoreError> {
        S::delete(self, feed, key, expected).await
    }
}

/// Tells one save of a key from every other, even from one before the key was deleted. Revisions
/// need not grow.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct StoreRevision(u64);

impl StoreRevision {
    /// The revision with this number.
    pub const fn new(number: u64) -> Self {
        Self(number)
    }

    /// Its number.
    pub const fn get(self) -> u64 {
        self.0
    }
}

/// What a store holds under one key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StoreEntry {
    key: String,
    value: String,
    revision: StoreRevision,
}

impl StoreEntry {
    /// An entry, as a store has read it.
    pub fn new(key: impl Into<String>, value: impl Into<String>, revision: StoreRevision) -> Self {
        Self {
            key: key.into(),
            value: value.into(),
            revision,
        }
    }

    /// `shard/` and a shard's id for a checkpoint; `instance/` and a name for a running instance.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The record, as JSON.
    pub fn value(&self) -> &str {
        &self.value
    }

    /// The revision of the save that wrote it.
    pub fn revision(&self) -> StoreRevision {
        self.revision
    }
}

/// A store could not be reached, or refused.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StoreError {
    cause: String,
}

impl StoreError {
    /// An error with this cause, cut to one line and cleared of anything that looks like a password.
    pub fn new(cause: impl fmt::Display) -> Self {
        Self {
            cause: text::cause(&cause.to_string()),
        }
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)
    }
}

impl std::error::Error for StoreError {}
