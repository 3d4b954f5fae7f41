//! The last step of a call, for a store that has one.

use std::fmt;

use futures::{FutureExt, future::BoxFuture};

type Step<E> = dyn FnOnce(bool) -> BoxFuture<'static, Result<(), E>> + Send;

/// What a store does after a caller's closure, such as a commit. See
/// [`Backend::conclusion`](crate::Backend::conclusion).
///
/// It is dropped unrun if the call is cancelled.
pub struct Conclusion<E>(Box<Step<E>>);

impl<E> Conclusion<E> {
    /// `step` is told whether the closure succeeded. An error from it becomes the call's.
    pub fn new<F>(step: impl FnOnce(bool) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        Self(Box::new(|succeeded| step(succeeded).boxed()))
    }

    /// Takes the step.
    ///
    /// # Cancellation
    /// The future is dropped at the call's deadline.
    pub fn run(self, succeeded: bool) -> impl Future<Output = Result<(), E>> + Send {
        (self.0)(succeeded)
    }
}

impl<E> fmt::Debug for Conclusion<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Conclusion").finish_non_exhaustive()
    }
}
