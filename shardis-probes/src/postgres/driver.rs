//! Postgres connections, as the pool sees them.

use std::time::Duration;

use futures::stream::BoxStream;
use shardis_core::{Fault, LeaseRequest};
use sqlx::{
    AssertSqlSafe, Connection, Error, Executor, Postgres, SqlStr, migrate::Migrator,
    postgres::PgTransactionManager,
};
use sqlx_core::transaction::TransactionManager;
use tokio::time::timeout;

use super::{
    connector::Connector,
    effects, errors, last,
    lender::Lender,
    migrate,
    pooler::Pooler,
    reset,
    server::Member,
    session::{Session, Wire},
    target::Source,
    wrap,
};
use crate::sql::{Driver, Item, Purpose, Refusal, Statement};

/// No server restarts faster than this, and a busy pool never waits this long.
const DOUBT_BEFORE_WRITE: Duration = Duration::from_millis(25);
/// A read can be rerun after an error, but not after the silence of a firewall that forgot the
/// connection.
const DOUBT_BEFORE_READ: Duration = Duration::from_secs(30);
/// For how long writes go to a connection that led to a standby, before its address is tried anew.
const STANDBY_HOLDS_FOR: Duration = Duration::from_millis(250);
const HANDOVER_LIMIT: Duration = Duration::from_millis(500);

pub(super) struct PgDriver {
    pub(super) connector: Connector,
    pub(super) member: Member<Self>,
    pub(super) lender: Lender,
}

#[derive(Clone, Copy)]
pub(super) enum Trace {
    /// A process that was ours alone, and when its server was started.
    Own(i32, i64),
    /// One that a pooler may have given to another client since.
    Lent(i32, i64),
    /// The token of a transaction.
    Commit(u64),
}

fn is_misdirected(session: &Session, request: LeaseRequest) -> bool {
    session.identity.is_standby
        && request.is_write()
        && session.opened.elapsed() > STANDBY_HOLDS_FOR
}

impl Driver for PgDriver {
    type Db = Postgres;
    type Session = Session;
    type Trace = Trace;

    const LINGER: Duration = Duration::from_millis(100);

    async fn open(&self, purpose: Purpose, request: LeaseRequest) -> Result<Session, Error> {
        if let (Source::Pool(pool), Purpose::Calls) = (&self.connector.source, purpose) {
            return self.lender.borrow(pool, &self.connector, request).await;
        }
        let is_to_be_shared = self.member.budget(purpose).has_run_short();
        let give_way = || self.member.give_way();
        let (session, survey) = self.connector.connect(is_to_be_shared, &give_way).await?;
        if survey.is_pooled && self.connector.presumed_mode() != Some(Pooler::Transaction) {
            self.member.found_session_pooler();
        }
        if let Some(((_, started), room)) = session.identity.process.zip(survey.room) {
            self.member.found(started, room);
        }
        Ok(session)
    }

    async fn adopt(&self, mut session: Session) -> Option<Session> {
        // One of this node's own is here only because it was retired.
        if session.owner != self.member.id && session.kin == Some(self.connector.kin()) {
            session.owner = self.member.id;
            let limit = HANDOVER_LIMIT + self.round_trip() * 8;
            let taken = timeout(limit, reset::take_over(&self.connector, &mut session)).await;
            return matches!(taken, Ok(Ok(true))).then_some(session);
        }
        let _ = timeout(HANDOVER_LIMIT, session.close()).await;
        None
    }

    fn refusal(error: &Error) -> Refusal {
        match (error, errors::classify(error)) {
            (Error::Database(_), Fault::Overloaded) => Refusal::Full,
            (Error::Database(_) | Error::Tls(_), Fault::Config) => Refusal::Login,
            _ => Refusal::Unreachable,
        }
    }

    fn park(mut session: Session) -> Option<Session> {
        if session.is_borrowed() {
            session.recount();
        }
        match session.wire {
            Wire::Borrowed(borrowed) => {
                borrowed.give_back();
                None
            }
            Wire::Own(_) => Some(session),
        }
    }

    fn doubts(session: &Session, idle: Duration, is_suspect: bool, request: LeaseRequest) -> bool {
        let limit = match request.is_write() {
            true => DOUBT_BEFORE_WRITE,
            false => DOUBT_BEFORE_READ,
        };
        // There a ping waits for a server connection, and the lease's `BEGIN` does as well as one.
        let needs_ping = (is_suspect || idle > limit) && session.pooler != Pooler::Transaction;
        needs_ping || is_misdirected(session, request)
    }

    async fn check(&self, session: &mut Session, request: LeaseRequest) -> bool {
        !is_misdirected(session, request) && session.ping().await.is_ok()
    }

    fn may_leave_state(statement: &Statement<Postgres>) -> bool {
        effects::may_leave_state(statement.text())
    }

    fn lend(session: &mut Session) {
        session.recount();
        wrap::lend(session);
    }

    fn taint(session: &mut Session) {
        session.is_tainted = true;
    }

    fn is_tainted(session: &Session) -> bool {
        session.is_tainted || session.wrap.is_some()
    }

    async fn settle(&self, session: &mut Session) -> Result<bool, Error> {
        session.drain().await?;
        if session.wrap.is_some() {
            wrap::roll_back(session).await?;
        }
        if !session.is_tainted || session.pooler == Pooler::Transaction {
            return Ok(true);
        }
        let is_new = reset::reset(&self.connector, session).await?;
        Ok(is_new && (!session.is_borrowed() || self.lender.has_no_hook(&self.connector)))
    }

    async fn close(session: Session) {
        session.close().await;
    }

    fn is_broken(error: &Error) -> bool {
        errors::is_broken(error)
    }

    fn is_spoiled(error: &Error) -> bool {
        errors::is_stray_copy(error)
    }

    fn trace(session: &Session) -> Option<Trace> {
        let process = session.identity.process;
        match session.pooler {
            Pooler::None => process.map(|(pid, started)| Trace::Own(pid, started)),
            Pooler::Session => process.map(|(pid, started)| Trace::Lent(pid, started)),
            Pooler::Transaction => {
                let wrap = session.wrap.as_ref().filter(|wrap| wrap.is_write);
                wrap.map(|_| Trace::Commit(session.token))
            }
        }
    }

    async fn end_traced(session: &mut Session, trace: Trace, ago: Duration) -> Result<bool, Error> {
        let closed = format!("statement_timestamp() - interval '{} ms'", ago.as_millis());
        let process = |pid, started| {
            format!(
                "pid = {pid} and (extract(epoch from pg_postmaster_start_time()) * 1000000)::int8 \
                 = {started}"
            )
        };
        let which = match trace {
            Trace::Own(pid, at) => format!("{} and backend_start < {closed}", process(pid, at)),
            Trace::Lent(pid, at) => {
                format!(
                    "{} and wait_event = 'SyncRep' and query_start < {closed}",
                    process(pid, at)
                )
            }
            Trace::Commit(token) => {
                format!(
                    "wait_event = 'SyncRep' and starts_with(query, '{}')",
                    wrap::tag(token)
                )
            }
        };
        // A hook may have set a role that has no right to signal the login's own processes.
        let sql = format!(
            "set local role none; select pg_terminate_backend(pid) from pg_stat_activity \
             where pid <> pg_backend_pid() and {which}"
        );
        Ok(!session.fetch_all(AssertSqlSafe(sql)).await?.is_empty())
    }

    fn round_trip(&self) -> Duration {
        self.connector.round_trip()
    }

    fn fetch_many(
        session: &mut Session,
        statement: Statement<Postgres>,
    ) -> BoxStream<'_, Result<Item<Postgres>, Error>> {
        match session.wrap {
            Some(_) => last::fetch_many(session, statement),
            None => (&mut **session).fetch_many(statement),
        }
    }

    async fn before_begin(
        &self,
        session: &mut Session,
        statement: Option<SqlStr>,
    ) -> Result<Option<SqlStr>, Error> {
        session.recount();
        let statement = match session.wrap {
            Some(_) => wrap::before_begin(&self.connector, session, statement)
                .await
                .map(|()| None),
            None => Ok(statement),
        };
        session.is_tainted = true;
        statement
    }

    fn start_rollback(session: &mut Session) {
        if session.wrap.is_none() && !session.is_miscounted {
            PgTransactionManager::start_rollback(session);
        }
    }

    fn is_unconcluded(session: &Session) -> bool {
        session.wrap.is_some()
    }

    async fn conclude(session: &mut Session, succeeded: bool) -> Result<(), Error> {
        wrap::close(session, succeeded).await
    }

    async fn migrate(&self, session: &mut Session, migrator: &Migrator) -> Result<(), Error> {
        session.recount();
        migrate::migrate(&self.connector, session, migrator).await
    }
}
