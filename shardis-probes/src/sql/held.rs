//! A connection while a caller has it.

use futures::future::BoxFuture;
use sqlx::Error;

use super::{
    Connection, Driver,
    claim::{Claim, Left},
};

/// The inside of a lease. It notes what is done with the connection, and returns it when dropped.
pub(crate) struct Held<D: Driver> {
    /// `None` only while `self` is being consumed.
    parts: Option<(Claim<D>, D::Session)>,
    left: Left,
}

impl<D: Driver> Held<D> {
    pub(super) fn new(claim: Claim<D>, session: D::Session) -> Self {
        Self {
            parts: Some((claim, session)),
            left: Left::Ready,
        }
    }

    pub(crate) fn connection(&self) -> &Connection<D> {
        match &self.parts {
            Some((_, session)) => session,
            None => unreachable!("a lease has its connection until it is consumed"),
        }
    }

    /// The connection, for uses that the lease cannot follow.
    pub(crate) fn connection_mut(&mut self) -> &mut Connection<D> {
        self.lend(Left::Unsettled)
    }

    fn lend(&mut self, left: Left) -> &mut Connection<D> {
        self.left = left;
        match &mut self.parts {
            Some((_, session)) => session,
            None => unreachable!("a lease has its connection until it is consumed"),
        }
    }

    /// The state in which a statement that succeeds would leave the connection.
    pub(super) fn on_success(&self, may_begin: bool) -> Left {
        if may_begin {
            Left::Unsettled
        } else {
            self.left
        }
    }

    /// Runs the last operation of this lease, which must begin no transaction.
    pub(crate) async fn finish<T>(
        mut self,
        operation: impl for<'c> FnOnce(&'c mut Connection<D>) -> BoxFuture<'c, Result<T, Error>>,
    ) -> Result<T, Error> {
        let on_success = self.left;
        let result = operation(self.lend(Left::Running)).await;
        self.left = on_success.after::<D>(result.as_ref().err());
        result
    }

    pub(super) fn into_parts(mut self) -> (Claim<D>, D::Session) {
        match self.parts.take() {
            Some(parts) => parts,
            None => unreachable!("a lease has its connection until it is consumed"),
        }
    }
}

impl<D: Driver> Drop for Held<D> {
    fn drop(&mut self) {
        if let Some((claim, session)) = self.parts.take() {
            claim.release(session, self.left);
        }
    }
}
