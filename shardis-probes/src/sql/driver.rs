//! What the pool needs to know of a database.

use std::{ops::DerefMut, time::Duration};

use futures::stream::BoxStream;
use shardis_core::LeaseRequest;
use sqlx::{Database, Either, Error, SqlStr, migrate::Migrator};

use super::Statement;

pub(crate) type Connection<D> = <<D as Driver>::Db as Database>::Connection;

/// One item of a result: a row, or the end of a statement.
pub(crate) type Item<Db> = Either<<Db as Database>::QueryResult, <Db as Database>::Row>;

/// Who a connection is for. Probes have their own, so that busy calls cannot keep them waiting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Calls,
    Probes,
    /// Asking what became of commits, which may hold all of the calls' connections. None is kept.
    #[cfg_attr(not(feature = "postgres"), expect(dead_code))]
    Settling,
}

/// What a failure to connect says of a node's other connections.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// Nothing.
    Unreachable,
    /// That they were let in under rules that have changed.
    #[cfg_attr(not(feature = "postgres"), expect(dead_code))]
    Login,
    /// That the server has room for no more.
    Full,
}

/// Opens, checks and tidies the connections of one node. Any of its futures may be dropped, and
/// the session is then dropped too.
pub(crate) trait Driver: Send + Sync + Sized + 'static {
    type Db: Database;

    /// An open connection. Dropping it closes it, which mostly stops whatever it is running.
    type Session: DerefMut<Target = Connection<Self>> + Send + 'static;

    /// How to find a session's work on the server, once the session is gone.
    type Trace: Copy + Send + Sync + 'static;

    /// How long the server may take to notice that a busy connection was closed.
    const LINGER: Duration;

    /// Opens a session. It must end by itself, as it runs on when the caller has left.
    fn open(
        &self,
        purpose: Purpose,
        request: LeaseRequest,
    ) -> impl Future<Output = Result<Self::Session, Error>> + Send;

    /// Makes an idle session of another node of the same server this node's, or else closes it.
    /// It must end by itself.
    fn adopt(&self, session: Self::Session) -> impl Future<Output = Option<Self::Session>> + Send {
        drop(session);
        async { None }
    }

    fn refusal(_: &Error) -> Refusal {
        Refusal::Unreachable
    }

    /// Takes a sound session that is no longer in use, and returns it if it is ours to keep.
    fn park(session: Self::Session) -> Option<Self::Session> {
        Some(session)
    }

    /// Whether an idle session must pass [`check`](Self::check) before use. `is_suspect` if another
    /// has been silent since this one was last used.
    fn doubts(
        session: &Self::Session,
        idle: Duration,
        is_suspect: bool,
        request: LeaseRequest,
    ) -> bool;

    /// Whether an idle session still reaches the node.
    fn check(
        &self,
        session: &mut Self::Session,
        request: LeaseRequest,
    ) -> impl Future<Output = bool> + Send;

    /// Whether the next lease might notice that this statement had run.
    fn may_leave_state(statement: &Statement<Self::Db>) -> bool;

    /// Notes that the caller is given the connection itself.
    fn lend(_: &mut Self::Session) {}

    /// Notes that the session is about to be used in a way that may leave state behind.
    fn taint(session: &mut Self::Session);

    /// Whether a session that is at rest must be settled all the same.
    fn is_tainted(session: &Self::Session) -> bool;

    /// Waits for unread results, and undoes all that a lease has left behind. Says whether the
    /// session is then as a new one would be.
    fn settle(
        &self,
        session: &mut Self::Session,
    ) -> impl Future<Output = Result<bool, Error>> + Send;

    /// Closes a session that is at rest.
    fn close(session: Self::Session) -> impl Future<Output = ()> + Send;

    /// Whether the connection that met this error is of no further use.
    fn is_broken(error: &Error) -> bool;

    /// Whether this error, though no fault of the node, leaves its connection out of step.
    fn is_spoiled(_: &Error) -> bool {
        false
    }

    fn trace(_: &Self::Session) -> Option<Self::Trace> {
        None
    }

    /// Ends the work of a session that was closed `ago`. Says whether there was any.
    fn end_traced(
        _: &mut Self::Session,
        _trace: Self::Trace,
        _ago: Duration,
    ) -> impl Future<Output = Result<bool, Error>> + Send {
        async { Ok(false) }
    }

    /// Whether a caller that wants one row can leave the rest of this statement unrun. It must
    /// neither write nor begin a transaction.
    fn stops_at_first_row(_: &Statement<Self::Db>) -> bool {
        false
    }

    /// How long a message to the node and its reply took lately.
    fn round_trip(&self) -> Duration {
        Duration::ZERO
    }

    /// Runs a lease's last statement. Generic code cannot name sqlx's own method without a bound on
    /// every lifetime, which the compiler then fails to prove inside a `Send` future.
    fn fetch_many(
        session: &mut Self::Session,
        statement: Statement<Self::Db>,
    ) -> BoxStream<'_, Result<Item<Self::Db>, Error>>;

    /// Readies a session for a caller's transaction, and gives the statement to begin that with.
    fn before_begin(
        &self,
        session: &mut Self::Session,
        statement: Option<SqlStr>,
    ) -> impl Future<Output = Result<Option<SqlStr>, Error>> + Send {
        Self::taint(session);
        async { Ok(statement) }
    }

    /// Has a cluster's transaction rolled back by the time that the session is settled.
    fn start_rollback(session: &mut Self::Session);

    /// Whether what a lease has done takes effect only with [`conclude`](Self::conclude).
    fn is_unconcluded(_: &Self::Session) -> bool {
        false
    }

    fn conclude(
        _: &mut Self::Session,
        _succeeded: bool,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        async { Ok(()) }
    }

    fn migrate(
        &self,
        session: &mut Self::Session,
        migrator: &Migrator,
    ) -> impl Future<Output = Result<(), Error>> + Send;
}
