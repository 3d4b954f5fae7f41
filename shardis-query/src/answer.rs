//! A value with its coverage.

use serde::Serialize;

use crate::Coverage;

/// What a query over many shards found, and which shards it was found on.
#[derive(Debug, Clone, Serialize)]
pub struct Answer<T> {
    value: T,
    coverage: Coverage,
}

impl<T> Answer<T> {
    pub(crate) fn new(value: T, coverage: Coverage) -> Self {
        Self { value, coverage }
    }

    /// What the shards that answered gave.
    pub fn value(&self) -> &T {
        &self.value
    }

    /// Which shards answered, and why the others did not.
    pub fn coverage(&self) -> &Coverage {
        &self.coverage
    }

    /// The value and the coverage.
    pub fn into_parts(self) -> (T, Coverage) {
        (self.value, self.coverage)
    }

    /// Another value with the same coverage.
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Answer<U> {
        Answer::new(change(self.value), self.coverage)
    }
}
