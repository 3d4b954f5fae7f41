//! What a leg does: a read or a write.

use shardis_core::Backend;

use super::{attempt::Attempt, choice::Choice, leg::Leg, miss::Miss};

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
