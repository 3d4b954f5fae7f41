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
    errors, greeting,
    records::{self, PRUNED_AT_ONCE, Receipt},
    script,
    session::Session,
    wrap,
};
use crate::sql::{
    Purpose,
    open::{Notes, Open, Witness},
    transaction_types,
};

transaction_types!(PgDriver, sqlx::Postgres, PgConnection);

/// It fails unless a transaction is open and sound, and says whether that can take no record and needs none.
const CHECK: &str = "savepoint shardis; release shardis; \
    select current_setting('transaction_read_only') = 'on' and txid_current_if_assigned() is null";
/// An error on sqlx's own connection cannot be seen, and may as well be a deadlock as a mistake.
const BLIND_RERUNS: u32 = 3;
/// Above read committed, several conflicts in a row are usual.
const STRICT_BLIND_RERUNS: u32 = 12;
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

    fn refusal(&self, sql: &str) -> Option<Error> {
        let why = "a transaction's closure cannot run COMMIT or ROLLBACK by hand; return Ok or Err";
        script::ends_transaction(sql).then(|| Error::InvalidArgument(why.into()))
    }
}

/// Gives the server's process.
async fn begin(
    connector: &Connector,
    session: &mut Session,
    statement: String,
) -> Result<Option<(i32, i64)>, Error> {
    if session.wrap.is_some() {
        let process = greeting::process(session).await?;
        wrap::reopen(connector, session, &statement).await?;
        return Ok(process);
    }
    let statement = AssertSqlSafe(statement).into_sql_str();
    match std::mem::take(&mut session.is_miscounted) {
        true => _ = session.execute(statement).await?,
        false => Manager::begin(session, Some(statement)).await?,
    }
    Ok(session.identity.process)
}

async fn commit(session: &mut Session, record: Option<String>) -> Result<(), Error> {
    if let Some(wrap) = &mut session.wrap {
        wrap.record = Some(record.unwrap_or_default());
        return wrap::close(session, true).await;
    }
    let Some(record) = record else {
        return Manager::commit(session).await;
    };
    session.execute(AssertSqlSafe(record + " COMMIT")).await?;
    session.is_miscounted = true;
    Ok(())
}

/// What a closure has left of its transaction.
enum State {
    Sound { is_read_only: bool },
    Failed(Setback),
}

fn unseen(notes: &Notes) -> Setback {
    let cause = "a statement failed, and ended the transaction";
    Setback::new(Fault::Query, cause).with_reruns(match notes.is_strict {
        true => STRICT_BLIND_RERUNS,
        false => BLIND_RERUNS,
    })
}

async fn check(session: &mut Session, notes: &mut Notes) -> Result<State, Error> {
    session.drain().await?;
    if Manager::get_transaction_depth(session) != 1 {
        let why = "the closure has left a nested transaction open";
        return Ok(State::Failed(Setback::new(Fault::Query, why)));
    }
    let error = match session.fetch_all(CHECK).await {
        Ok(rows) => {
            let is_read_only = rows.iter().any(|row| row.try_get(0).unwrap_or(false));
            return Ok(State::Sound { is_read_only });
        }
        Err(error) => error,
    };
    match errors::code(&error) {
        Some("25P02") => Ok(State::Failed(match notes.setback.take() {
            Some(seen) if seen.reruns() > 0 || !notes.is_lent_lately => seen,
            _ if notes.is_lent => unseen(notes),
            _ => unseen(notes).with_reruns(0),
        })),
        Some("25P01") => Err(Error::InvalidArgument(errors::ESCAPED.into())),
        _ => Err(error),
    }
}

impl Postgres {
    fn failure_of(&self, error: Error) -> CommitError<Error> {
        let of_server = error.as_database_error();
        if of_server.is_some_and(|it| it.message().contains("shardis_commits")) {
            let setback = self.setback(&error);
            return CommitError::Aborted(match errors::code(&error) {
                // It came so late that it has been settled as never to commit.
                Some("23505") => Setback::new(Fault::Transient, setback.cause()),
                // The table has gone, or the right to it. A new connection looks again.
                _ => {
                    self.home.lock().take();
                    self.pool().retire();
                    setback.with_reruns(1)
                }
            });
        }
        match errors::may_be_applied(&error, errors::classify(&error)) {
            true => CommitError::InDoubt(error),
            false => CommitError::Refused(error),
        }
    }

    /// Deletes the records that have expired, in the background, unless that was just done.
    fn prune_soon(self: &Arc<Self>) {
        let (now, mut last) = (Instant::now(), self.pruned.lock());
        if last.is_some_and(|last| now - last < PRUNE_EVERY) {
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
        let mut open = Open::new(self.lease_for(request).await?.0, self.clone());
        let (held, notes) = open.parts();
        notes.is_strict = isolation.is_some_and(|it| it != Isolation::ReadCommitted);
        let statement = match held.session().identity.is_standby {
            // It is to be refused before the closure runs.
            true => format!("{start} read write"),
            false => start.into(),
        };
        let beginning = held.run(|driver, db| Box::pin(begin(&driver.connector, db, statement)));
        let process = beginning.await?;
        let home = self.home.lock().clone();
        let home = home.filter(|home| home.commits == Some(true));
        let receipt = home.map(|home| Arc::new(Receipt::new(home, request, process)));
        let (lent, control) = open.split();
        let transaction = Transaction(TransactionConnection(lent));
        Ok((transaction, (Control(control), receipt.clone()), receipt))
    }

    async fn commit(
        self: &Arc<Self>,
        (control, mut receipt): Self::Control,
    ) -> Result<(), CommitError<Error>> {
        let mut open = control.0.take().map_err(CommitError::Aborted)?;
        let (held, notes) = open.parts();
        // A statement may have been dropped unanswered, with its error still to come.
        let drained = held.session_mut().flush().now_or_never();
        if notes.is_doubted || !matches!(drained, Some(Ok(()))) {
            match check(held.session_mut(), notes).await {
                Ok(State::Sound { is_read_only }) => _ = receipt.take_if(|_| is_read_only),
                Ok(State::Failed(setback)) => return Err(CommitError::Aborted(setback)),
                Err(error) if errors::is_broken(&error) => return Err(CommitError::Refused(error)),
                Err(error) => return Err(self.failure_of(error)),
            }
        }
        let record = receipt.as_ref().map(|receipt| {
            let _ = receipt.sent.set(Instant::now());
            receipt.insert(held.notes())
        });
        let committed = held.run(|_, db| Box::pin(commit(db, record))).await;
        committed.map_err(|error| self.failure_of(error))?;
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
        if notes.is_lent_lately && setback.as_ref().is_none_or(|it| it.reruns() == 0) {
            // A nested transaction that has just been dropped is about to hide its error.
            let was_nested = held.session().should_flush();
            setback = match check(held.session_mut(), notes).await {
                Ok(State::Sound { .. }) => was_nested.then(|| unseen(notes)).or(setback),
                Ok(State::Failed(setback)) => Some(setback),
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
            let db = self.lease_as(Purpose::Settling, request).await?;
            let sql = receipt.end_if_idle().unwrap_or_default();
            let ended = db.execute(AssertSqlSafe(sql)).await;
            ended.err().filter(errors::is_broken).map_or(Ok(()), Err)?;
        }
        let db = self.lease_as(Purpose::Settling, request).await?;
        let row = db.fetch_all(AssertSqlSafe(receipt.settle())).await?.pop();
        match row.filter(|_| receipt.holds()) {
            Some(row) => row.try_get(0),
            None => Err(Error::RowNotFound),
        }
    }

    fn cut_off(&self) -> impl Future<Output = ()> + Send {
        self.unanswered.notified()
    }
}
