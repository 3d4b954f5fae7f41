//! One shard's part of a call.

use shardis_core::Backend;

use super::{Call, attempt::Attempt, call::Progress, choice::Choice, miss::Miss};
use crate::topology::Shard;

/// A shard of a call, and where to note how far things have got.
pub(crate) struct Leg<'a, B> {
    pub(crate) call: &'a Call<B>,
    pub(crate) shard: &'a Shard<B>,
    pub(crate) progress: &'a Progress,
}

impl<B> Clone for Leg<'_, B> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<B> Copy for Leg<'_, B> {}

/// A shard's value with the attempt that got it, which is still to be reported as a success.
pub(crate) type Outcome<T, B> = Result<(T, Attempt<B>), Miss>;

/// What is to be done on one shard, starting on the chosen node.
pub(crate) trait Work<B: Backend>: Send {
    type Value: Send;

    fn run(
        self,
        leg: Leg<'_, B>,
        choice: Choice<'_, B>,
    ) -> impl Future<Output = Outcome<Self::Value, B>> + Send;
}
