//! A connection while a caller has it.

use std::{mem, sync::Arc};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use sqlx::{Connection as _, Error, SqlStr, Transaction, migrate::Migrator};
use tokio::time::Instant;

use super::{
    Connection, Driver, Statement,
    budget::Tenure,
    claim::{Claim, Left, Permit},
    shared::Shared,
};

/// The inside of a lease. It notes what is done with the connection, and returns it when dropped.
pub(crate) struct Held<D: Driver> {
    /// `None` only while `self` is being consumed. Boxed, since a lease is moved many times.
    parts: Option<Box<Parts<D>>>,
    left: Left,
}

struct Parts<D: Driver> {
    session: D::Session,
    claim: Claim<D>,
    handback: Option<Arc<Mutex<Handback<D>>>>,
}

/// Where a lease goes when it is dropped, if its call has yet to conclude it.
#[cfg_attr(not(feature = "postgres"), expect(dead_code))]
enum Handback<D: Driver> {
    Awaited,
    Back(Unconcluded<D>),
    /// It has outlived its call's closure.
    Over,
}

/// Dropping it, as a call that is cancelled does, undoes what the lease did.
struct Unconcluded<D: Driver>(Option<(Box<Parts<D>>, Left)>);

impl<D: Driver> Held<D> {
    pub(super) fn new(
        permit: Permit<D>,
        tenure: Tenure<D>,
        session: D::Session,
        since: Instant,
    ) -> Self {
        let claim = Claim {
            trace: D::trace(&session),
            permit,
            tenure,
            since,
        };
        let parts = Parts {
            session,
            claim,
            handback: None,
        };
        Self {
            parts: Some(Box::new(parts)),
            left: Left::Ready,
        }
    }

    fn parts(&mut self) -> &mut Parts<D> {
        match &mut self.parts {
            Some(parts) => parts,
            None => unreachable!("a lease has its connection until it is consumed"),
        }
    }

    pub(crate) fn session(&self) -> &D::Session {
        match &self.parts {
            Some(parts) => &parts.session,
            None => unreachable!("a lease has its connection until it is consumed"),
        }
    }

    /// The connection, for uses that the lease cannot follow.
    pub(crate) fn connection_mut(&mut self) -> &mut Connection<D> {
        self.left = Left::Unsettled;
        let session = &mut self.parts().session;
        D::taint(session);
        D::lend(session);
        session
    }

    /// The session, to note something on.
    pub(crate) fn notes(&mut self) -> &mut D::Session {
        &mut self.parts().session
    }

    /// The session, for a use that its caller follows.
    pub(crate) fn session_mut(&mut self) -> &mut D::Session {
        self.left = Left::Unsettled;
        &mut self.parts().session
    }

    /// Gives back a connection that is known to be at rest.
    pub(super) fn rest(mut self) {
        self.left = Left::Ready;
    }

    /// Gives back a connection whose transaction is to be rolled back.
    pub(super) fn abandon(mut self) {
        if let Some(mut parts) = self.parts.take() {
            D::start_rollback(&mut parts.session);
            let left = if self.left == Left::Ready {
                Left::Unsettled
            } else {
                self.left
            };
            parts.claim.release(parts.session, left);
        }
    }

    pub(crate) async fn begin(
        &mut self,
        statement: Option<SqlStr>,
    ) -> Result<Transaction<'_, D::Db>, Error> {
        self.left = Left::Unsettled;
        let Parts { session, claim, .. } = self.parts();
        let driver = &claim.permit.pool.driver;
        match driver.before_begin(session, statement).await? {
            Some(statement) => session.begin_with(statement).await,
            None => session.begin().await,
        }
    }

    /// However it ends, the node's connections are retired: each remembers tables and types.
    pub(crate) async fn migrate(mut self, migrator: &Migrator) -> Result<(), Error> {
        struct Retiring<'a, D: Driver>(&'a Shared<D>);

        impl<D: Driver> Drop for Retiring<'_, D> {
            fn drop(&mut self) {
                self.0.retire(self.0.generation());
            }
        }

        self.left = Left::Unsettled;
        let Parts { session, claim, .. } = self.parts();
        let pool = Retiring(&*claim.permit.pool);
        pool.0.driver.migrate(session, migrator).await
    }

    /// Runs an operation that leaves no state behind, unless it says so on the session.
    pub(crate) async fn run<T>(
        &mut self,
        operation: impl for<'c> FnOnce(&'c D, &'c mut D::Session) -> BoxFuture<'c, Result<T, Error>>,
    ) -> Result<T, Error> {
        let on_success = mem::replace(&mut self.left, Left::Running);
        let Parts { session, claim, .. } = self.parts();
        let result = operation(&claim.permit.pool.driver, session).await;
        claim.trace = D::trace(session);
        self.left = on_success.after::<D>(result.as_ref().err());
        result
    }

    /// As [`run`](Self::run), for the last operation of this lease.
    pub(crate) async fn finish<T>(
        mut self,
        operation: impl for<'c> FnOnce(&'c mut D::Session) -> BoxFuture<'c, Result<T, Error>>,
    ) -> Result<T, Error> {
        self.run(|_, session| operation(session)).await
    }

    /// Takes the lease apart for its last statement, and gives the state in which success would
    /// leave it.
    pub(super) fn spend_on(mut self, last: &Statement<D::Db>) -> (Claim<D>, D::Session, Left) {
        let Some(mut parts) = self.parts.take() else {
            unreachable!("a lease has its connection until it is consumed");
        };
        if D::may_leave_state(last) {
            D::taint(&mut parts.session);
        }
        (parts.claim, parts.session, self.left)
    }

    /// What its call must do once the caller's closure has ended, if anything.
    #[cfg(feature = "postgres")]
    pub(crate) fn conclusion(&mut self) -> Option<shardis_core::Conclusion<Error>> {
        if !D::is_unconcluded(self.session()) {
            return None;
        }
        let handback = Arc::new(Mutex::new(Handback::Awaited));
        self.parts().handback = Some(handback.clone());
        Some(shardis_core::Conclusion::new(move |succeeded| async move {
            let came = mem::replace(&mut *handback.lock(), Handback::Over);
            let Handback::Back(mut back) = came else {
                return Ok(());
            };
            let Some((mut parts, left)) = back.0.take() else {
                return Ok(());
            };
            // Should this be dropped halfway, that is no reason to conclude again.
            parts.handback = Some(Arc::new(Mutex::new(Handback::Awaited)));
            let parts = Some(parts);
            let held = Self { parts, left };
            held.finish(|db| Box::pin(D::conclude(db, succeeded))).await
        }))
    }
}

impl<D: Driver> Drop for Held<D> {
    fn drop(&mut self) {
        let Some(mut parts) = self.parts.take() else {
            return;
        };
        let left = self.left;
        if !D::is_unconcluded(&parts.session) || !matches!(left, Left::Ready | Left::Unsettled) {
            return parts.claim.release(parts.session, left);
        }
        if let Some(handback) = parts.handback.take()
            && let handback @ Handback::Awaited = &mut *handback.lock()
        {
            *handback = Handback::Back(Unconcluded(Some((parts, left))));
            return;
        }
        // No call will conclude it, and its statements have been reported as done.
        let Parts {
            mut session, claim, ..
        } = *parts;
        claim.reclaim(Left::Unsettled, async move {
            let concluded = D::conclude(&mut session, true).await;
            Some((session, left.after::<D>(concluded.as_ref().err())))
        });
    }
}

impl<D: Driver> Drop for Unconcluded<D> {
    fn drop(&mut self) {
        if let Some((parts, left)) = self.0.take() {
            parts.claim.release(parts.session, left);
        }
    }
}
