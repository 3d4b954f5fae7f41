//! A cluster's transactions on a SQLite file. No reply can be lost, so none needs settling.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use shardis_core::{
    Backend, Begun, CommitError, Fault, Isolation, LeaseRequest, Setback, Transactional,
};
use sqlx::{Error, SqlSafeStr, SqliteConnection, sqlite::SqliteTransactionManager as Manager};
use sqlx_core::transaction::TransactionManager;

use super::{Sqlite, driver::SqliteDriver};
use crate::sql::{
    open::{Open, Witness},
    transaction_types,
};

transaction_types!(SqliteDriver, sqlx::Sqlite, SqliteConnection);

impl Witness for Sqlite {
    fn setback(&self, error: &Error) -> Setback {
        Setback::new(self.diagnose(error), Self::describe(error))
    }
}

impl Transactional for Sqlite {
    type Transaction = Transaction;
    type Control = Control;
    type Receipt = Infallible;

    async fn begin(
        self: &Arc<Self>,
        _: LeaseRequest,
        _: Option<Isolation>,
    ) -> Result<Begun<Self>, Error> {
        let mut open = Open::new(self.lease().await?.0, self.clone());
        // A lock that is taken only at the first write cannot be waited for.
        let immediate = Some("begin immediate".into_sql_str());
        let begun = open.parts().0.run(|_, session| {
            session.veto.store(true, Relaxed);
            session.has_rolled_back.store(false, Relaxed);
            Box::pin(Manager::begin(session, immediate))
        });
        begun.await?;
        let (lent, control) = open.split();
        Ok((
            Transaction(TransactionConnection(lent)),
            Control(control),
            None,
        ))
    }

    async fn commit(self: &Arc<Self>, control: Control) -> Result<(), CommitError<Error>> {
        let mut open = control.0.take().map_err(CommitError::Aborted)?;
        let (held, notes) = open.parts();
        let committed = held.run(|_, session| {
            Box::pin(async move {
                // It waits for statements that the closure has left running.
                sqlx::Connection::ping(&mut **session).await?;
                if Manager::get_transaction_depth(session) != 1 {
                    return Err(Error::InvalidArgument(
                        "a nested transaction was left open".into(),
                    ));
                }
                // A savepoint may have begun another since.
                if session.has_rolled_back.load(Relaxed) {
                    let why = "the closure has ended its transaction";
                    return Err(Error::InvalidArgument(why.into()));
                }
                session.veto.store(false, Relaxed);
                Manager::commit(session).await
            })
        });
        match (committed.await, notes.setback.take()) {
            (Ok(()), _) => {
                open.ended();
                Ok(())
            }
            (Err(error), _) if self.may_be_applied(&error, Self::classify(&error)) => {
                Err(CommitError::InDoubt(error))
            }
            (Err(error), Some(setback)) if Self::classify(&error) == Fault::Query => {
                Err(CommitError::Aborted(setback))
            }
            (Err(error), _) => Err(CommitError::Refused(error)),
        }
    }

    async fn roll_back(&self, control: Control) -> Option<Setback> {
        let mut open = control.0.take().ok()?;
        let (held, notes) = open.parts();
        let setback = notes.setback.take();
        // So that the caller's next call finds the lock free. If it fails, the pool tries again.
        let _ = held
            .run(|_, session| Box::pin(Manager::rollback(session)))
            .await;
        setback
    }

    async fn settle(&self, receipt: &Infallible, _: LeaseRequest) -> Result<bool, Error> {
        match *receipt {}
    }
}
