//! Poolers, and telling which kind one is.

use std::{fmt, time::Duration};

use sqlx::{Error, Executor, PgConnection, Row};
use tokio::time::timeout;

/// What lies between a node and its server.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Pooler {
    /// Nothing, or a proxy that only passes bytes on.
    None,
    /// A pooler that gives each connection one of the server's for as long as it is open.
    Session,
    /// A pooler that may give a connection another of the server's after each transaction.
    Transaction,
}

impl Pooler {
    /// The name used in URLs and in the topology file.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Session => "session",
            Self::Transaction => "transaction",
        }
    }
}

impl fmt::Display for Pooler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

const ROUNDS: usize = 6;
/// A session pooler with no room keeps a second client waiting for good.
const LIMIT: Duration = Duration::from_millis(750);

/// A server process, and how many transactions it has begun.
const LOOK: &str = "select pid, split_part(virtualtransaction, '/', 2)::int8 from pg_locks \
    where pid = pg_backend_pid() and locktype = 'virtualxid' limit 1";

/// The mode of the pooler that two connections lead to, if that can be told.
///
/// An idle transaction pooler gives both the same server process, or gives one several. A busy one
/// may by chance do neither, but then it lends that process to others in between.
pub(super) async fn mode(
    one: &mut PgConnection,
    other: impl Future<Output = Result<PgConnection, Error>>,
) -> Result<Option<Pooler>, Error> {
    let Ok(Ok(mut other)) = timeout(LIMIT, other).await else {
        return Ok(None);
    };
    let (mut earlier, mut gaps) = (None, 0);
    for _ in 0..ROUNDS {
        let (pid, begun) = look(one).await?;
        let Ok(Ok((others, _))) = timeout(LIMIT, look(&mut other)).await else {
            return Ok(None);
        };
        let before = earlier.replace((pid, others, begun));
        // A server may begin a transaction of its own now and then.
        gaps += usize::from(before.is_some_and(|before| begun != before.2 + 1));
        if pid == others || gaps > 1 || before.is_some_and(|it| (it.0, it.1) != (pid, others)) {
            return Ok(Some(Pooler::Transaction));
        }
    }
    Ok(Some(Pooler::Session))
}

async fn look(connection: &mut PgConnection) -> Result<(i32, i64), Error> {
    let row = connection.fetch_one(LOOK).await?;
    Ok((row.try_get(0)?, row.try_get(1)?))
}
