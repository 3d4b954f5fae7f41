//! A cluster's transactions on Postgres.

use std::{sync::Arc, time::Duration};

use futures::FutureExt;
use shardis_core::{
    Backend, Begun, CommitError, Fault, Isolation, LeaseRequest, Setback, Transactional,
};
use sqlx::{
    AssertSqlSafe, Connection, Error, Executor, PgConnection, Row, SqlSafeStr,
    postgres::PgTransactionManager as Manager,
};
use sqlx_core::transaction::TransactionManager;
use tokio::time::{Instant, timeout};

use super::{
    Postgres,
    connector::Connector,
    driver::PgDriver,
    errors,
    records::{self, PRUNED_AT_ONCE, Receipt},
    session::Session,
    wrap,
};
use crate::sql::{
    Driver,
    open::{Notes, Open, Witness},
    transaction_types,
};

transaction_types!(PgDriver, sqlx::Postgres, PgConnection);

/// It fails unless a transaction is open and sound. `COMMIT` itself would report success.
const CHECK: &str = "savepoint shardis; release shardis";
/// An error on sqlx's own connection cannot be seen, and may as well be a deadlock as a mistake.
const BLIND_RERUNS: u32 = 3;
const PRUNE_EVERY: Duration = Duration::from_secs(5);
const PRUNE_LIMIT: Duration = Duration::from_secs(30);

impl Witness for Postgres {
    fn setback(&self, error: &Error) -> Setback {
        let setback = Setback::new(self.diagnose(error), Self::describe(error));
        match setback.fault() {
            // The caller has asked not to wait for a lock.
            Fault::Transient if errors::code(error) == Some("55P03") => setback.with_reruns(0),
            Fault::Query if errors::staleness(error).is_some() => setback.with_reruns(1),
            _ => setback,
        }
    }
}

async fn begin(
    connector: &Connector,
    session: &mut Session,
    statement: String,
) -> Result<(), Error> {
    if session.wrap.is_none() {
        return Manager::begin(session, Some(AssertSqlSafe(statement).into_sql_str())).await;
    }
    wrap::roll_back(session).await?;
    wrap::open(connector, session, true, Some(&statement)).await
}

/// For a transaction that the closure may have ended: what went wrong, if it is no longer sound.
async fn check(session: &mut Session, notes: &mut Notes) -> Result<Option<Setback>, Error> {
    session.drain().await?;
    if Manager::get_transaction_depth(session) != 1 {
        let why = "the closure has left a nested transaction open";
        return Ok(Some(Setback::new(Fault::Query, why)));
    }
    let Err(error) = session.execute(CHECK).await else {
        return Ok(None);
    };
    let unseen = || {
        Setback::new(
            Fault::Query,
            "a statement failed, and ended the transaction",
        )
    };
    match errors::code(&error) {
        Some("25P02") => {
            let reruns = if notes.is_lent { BLIND_RERUNS } else { 0 };
            Ok(notes
                .setback
                .take()
                .or_else(|| Some(unseen().with_reruns(reruns))))
        }
        Some("25P01") => Err(Error::InvalidArgument(errors::ESCAPED.into())),
        _ => Err(error),
    }
}

impl Postgres {
    /// Deletes the records that have expired, in the background, unless that was just done.
    fn prune_soon(self: &Arc<Self>) {
        let (now, mut last) = (Instant::now(), self.pruned.lock());
        if now - *last.get_or_insert(now) < PRUNE_EVERY {
            return;
        }
        *last = Some(now);
        let node = self.clone();
        tokio::spawn(timeout(PRUNE_LIMIT, async move {
            let sql = records::prune(&*node.home.lock().clone()?);
            loop {
                let db = node.lease().await.ok()?;
                let done = db.execute(AssertSqlSafe(sql.clone())).await.ok()?;
                if done.rows_affected() < PRUNED_AT_ONCE {
                    return Some(());
                }
            }
        }));
    }
}

impl Transactional for Postgres {
    type Transaction = Transaction;
    type Control = (Control, Option<Arc<Receipt>>);
    type Receipt = Arc<Receipt>;

    async fn begin(
        self: &Arc<Self>,
        request: LeaseRequest,
        isolation: Option<Isolation>,
    ) -> Result<Begun<Self>, Error> {
        let start = match isolation {
            None => "begin",
            Some(Isolation::ReadCommitted) => "begin isolation level read committed",
            Some(Isolation::RepeatableRead) => "begin isolation level repeatable read",
            Some(_) => "begin isolation level serializable",
        };
        let mut retries = 0..1;
        loop {
            let mut open = Open::new(self.lease_for(request).await?.0, self.clone());
            let held = open.parts().0;
            let home = self
                .home
                .lock()
                .clone()
                .filter(|home| home.commits == Some(true));
            let trace = PgDriver::trace(held.session());
            let receipt = home.map(|home| Arc::new(Receipt::new(home, request, trace)));
            let statement = match &receipt {
                Some(receipt) => format!("{start}; {}", receipt.insert()),
                // A standby is to refuse it before the closure runs.
                None if held.session().identity.is_standby => format!("{start} read write"),
                None => start.into(),
            };
            match held
                .run(|driver, db| Box::pin(begin(&driver.connector, db, statement)))
                .await
            {
                Ok(()) => {
                    let (lent, control) = open.split();
                    let transaction = Transaction(TransactionConnection(lent));
                    return Ok((transaction, (Control(control), receipt.clone()), receipt));
                }
                // The table has gone, or the right to it. A new connection looks again.
                Err(error) if errors::is_unsupported(&error) && retries.next().is_some() => {
                    self.home.lock().take();
                    self.pool().retire();
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn commit(
        self: &Arc<Self>,
        (control, receipt): Self::Control,
    ) -> Result<(), CommitError<Error>> {
        let mut open = control.0.take().map_err(CommitError::Aborted)?;
        let (held, notes) = open.parts();
        let in_doubt = |error| match errors::may_be_applied(&error, errors::classify(&error)) {
            true => CommitError::InDoubt(error),
            false => CommitError::Refused(error),
        };
        // A statement may have been dropped unanswered, with its error still to come.
        let drained = held.session_mut().flush().now_or_never();
        if notes.is_doubted || !matches!(drained, Some(Ok(()))) {
            match check(held.session_mut(), notes).await {
                Ok(None) => {}
                Ok(Some(setback)) => return Err(CommitError::Aborted(setback)),
                Err(error) if errors::is_broken(&error) => return Err(CommitError::Refused(error)),
                Err(error) => return Err(in_doubt(error)),
            }
        }
        receipt
            .as_ref()
            .inspect(|it| _ = it.sent.set(Instant::now()));
        let committed = held.run(|_, db| match db.wrap {
            Some(_) => Box::pin(wrap::close(db, true)),
            None => Box::pin(Manager::commit(db)),
        });
        committed.await.map_err(in_doubt)?;
        open.ended();
        if receipt.is_some() {
            self.prune_soon();
        }
        Ok(())
    }

    async fn roll_back(&self, (control, _): Self::Control) -> Option<Setback> {
        let mut open = control.0.take().ok()?;
        let (held, notes) = open.parts();
        let mut setback = notes.setback.clone();
        if notes.is_lent && setback.is_none() {
            setback = match check(held.session_mut(), notes).await {
                Ok(setback) => setback,
                Err(error) => Some(self.setback(&error)),
            };
        }
        // So that its locks are free when the caller goes on. If this fails, the pool sees to it.
        let undone = held.run(|_, db| match db.wrap {
            Some(_) => Box::pin(wrap::roll_back(db)),
            None => Box::pin(Manager::rollback(db)),
        });
        if undone.await.is_ok() && !notes.is_lent {
            open.ended();
        }
        setback
    }

    async fn settle(&self, receipt: &Arc<Receipt>, request: LeaseRequest) -> Result<bool, Error> {
        if receipt.end_if_idle().is_some() {
            let db = self.lease_for(request).await?;
            let sql = receipt.end_if_idle().unwrap_or_default();
            let ended = db.execute(AssertSqlSafe(sql)).await;
            ended.err().filter(errors::is_broken).map_or(Ok(()), Err)?;
        }
        let db = self.lease_for(request).await?;
        let row = db.fetch_all(AssertSqlSafe(receipt.settle())).await?.pop();
        match row.filter(|_| receipt.holds()) {
            Some(row) => row.try_get(0),
            None => Err(Error::RowNotFound),
        }
    }
}
