//! What the pool needs to know of a database.

use std::{ops::DerefMut, time::Duration};

use futures::stream::BoxStream;
use shardis_core::LeaseRequest;
use sqlx::{Database, Either, Error};

use super::Statement;

pub(crate) type Connection<D> = <<D as Driver>::Db as Database>::Connection;

/// One item of a result: a row, or the end of a statement.
pub(crate) type Item<Db> = Either<<Db as Database>::QueryResult, <Db as Database>::Row>;

/// Opens, checks and tidies the connections of one node. Any of its futures may be dropped, and
/// the session is then dropped too.
pub(crate) trait Driver: Send + Sync + Sized + 'static {
    type Db: Database;

    /// An open connection. Dropping it closes it, which stops whatever it is running.
    type Session: DerefMut<Target = Connection<Self>> + Send + 'static;

    /// How long the server may take to notice that a busy connection was closed.
    const LINGER: Duration;

    /// Opens a session. It must end by itself, as it runs on when the caller has left.
    fn open(&self) -> impl Future<Output = Result<Self::Session, Error>> + Send;

    /// Takes a sound session that is no longer in use, and returns it if it is ours to keep.
    fn park(session: Self::Session) -> Option<Self::Session> {
        Some(session)
    }

    /// Whether a session that has been idle must pass [`check`](Self::check) before use.
    fn doubts(idle: Duration, request: LeaseRequest) -> bool;

    /// Whether an idle session still reaches the node.
    fn check(&self, session: &mut Self::Session) -> impl Future<Output = bool> + Send;

    /// Waits for unread results, and ends any open transaction.
    fn settle(connection: &mut Connection<Self>) -> impl Future<Output = Result<(), Error>> + Send;

    /// Closes a session that is at rest.
    fn close(session: Self::Session) -> impl Future<Output = ()> + Send;

    /// Whether the connection that met this error is of no further use.
    fn is_broken(error: &Error) -> bool;

    /// Whether this error, though no fault of the node, leaves its connection out of step.
    fn is_spoiled(_: &Error) -> bool {
        false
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

    /// Runs a statement. Generic code cannot name sqlx's own method without a bound on every
    /// lifetime, which the compiler then fails to prove inside a `Send` future.
    fn fetch_many(
        connection: &mut Connection<Self>,
        statement: Statement<Self::Db>,
    ) -> BoxStream<'_, Result<Item<Self::Db>, Error>>;
}
