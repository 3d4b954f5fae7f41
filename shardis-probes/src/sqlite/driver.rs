//! Opening, checking and tidying SQLite connections.

use std::{
    ops::{Deref, DerefMut},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::stream::BoxStream;
use shardis_core::{Fault, LeaseRequest};
use sqlx::{Connection, Error, Executor, Sqlite, SqliteConnection, sqlite::SqliteConnectOptions};
use tokio::sync::Mutex;

use super::{
    errors,
    file::{File, Identity},
    url::Target,
};
use crate::sql::{Driver, Item, PoolOptions, Statement};

/// How many steps of SQLite's virtual machine pass between looks at the interrupt flag.
const STEPS_PER_LOOK: i32 = 1000;

pub(super) struct SqliteDriver {
    connect: SqliteConnectOptions,
    options: PoolOptions<SqliteConnection>,
    storage: Storage,
}

enum Storage {
    File(Arc<File>),
    /// With a connection that is never used: the database lasts only while one is open.
    Memory(Mutex<Option<SqliteConnection>>),
}

pub(super) struct Session {
    // Dropped first, so that the connection's thread is free to notice that it is to end.
    _interrupt: Interrupt,
    connection: SqliteConnection,
    file: Option<Identity>,
}

/// Interrupts a connection's statement when dropped, and vetoes its commit. Closing alone would let
/// it run to its end.
struct Interrupt(Arc<AtomicBool>);

impl Drop for Interrupt {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl SqliteDriver {
    pub(super) fn new(target: Target, options: PoolOptions<SqliteConnection>) -> Self {
        Self {
            connect: target.options,
            options,
            storage: match target.path {
                Some(path) => Storage::File(File::new(path, target.create)),
                None => Storage::Memory(Mutex::default()),
            },
        }
    }

    /// Opens a session whose statements wait only this long for a lock.
    pub(super) async fn open_impatient(&self, busy_timeout: Duration) -> Result<Session, Error> {
        let connect = self.connect.clone().busy_timeout(busy_timeout);
        self.options.in_time(self.open_with(connect)).await
    }

    async fn open_with(&self, connect: SqliteConnectOptions) -> Result<Session, Error> {
        let before = self.look().await?;
        let connect = connect.create_if_missing(before.is_none());
        if let Storage::Memory(anchor) = &self.storage {
            let mut anchor = anchor.lock().await;
            if anchor.is_none() {
                *anchor = Some(SqliteConnection::connect_with(&connect).await?);
            }
        }
        let mut connection = SqliteConnection::connect_with(&connect)
            .await
            .map_err(errors::of_own_file)?;
        let interrupted = Arc::new(AtomicBool::new(false));
        let interrupt = Interrupt(Arc::clone(&interrupted));
        let mut handle = connection.lock_handle().await?;
        // The progress handler is not called during a wait for a lock, nor in a short statement.
        let abandoned = Arc::clone(&interrupted);
        handle.set_commit_hook(move || !abandoned.load(Relaxed));
        handle.set_progress_handler(STEPS_PER_LOOK, move || !interrupted.load(Relaxed));
        drop(handle);
        let hook = self.options.run_hook(&mut connection, errors::classify);
        hook.await?;
        Ok(Session {
            _interrupt: interrupt,
            connection,
            // The earlier look is the safe one: a file replaced since then fails the next check.
            file: match before {
                None => self.look().await?,
                seen => seen,
            },
        })
    }

    async fn look(&self) -> Result<Option<Identity>, Error> {
        match &self.storage {
            Storage::File(file) => Ok(file.look().await?),
            Storage::Memory(_) => Ok(None),
        }
    }

    /// Frees a database in memory.
    pub(super) async fn release(&self) {
        if let Storage::Memory(anchor) = &self.storage {
            anchor.lock().await.take();
        }
    }
}

impl Driver for SqliteDriver {
    type Db = Sqlite;
    type Session = Session;

    const LINGER: Duration = Duration::ZERO;

    async fn open(&self) -> Result<Session, Error> {
        let opening = self.open_with(self.connect.clone());
        self.options.in_time(opening).await
    }

    fn doubts(_: Duration, _: LeaseRequest) -> bool {
        true
    }

    async fn check(&self, session: &mut Session) -> bool {
        self.look().await.is_ok_and(|file| file == session.file)
    }

    async fn settle(connection: &mut SqliteConnection) -> Result<(), Error> {
        match connection.execute("rollback").await {
            // With no transaction to end, that is the expected answer.
            Err(error) if errors::classify(&error) != Fault::Query => Err(error),
            _ => Ok(()),
        }
    }

    async fn close(session: Session) {
        let _ = session.connection.close().await;
    }

    fn is_broken(error: &Error) -> bool {
        errors::is_broken(error)
    }

    // A write commits after its last row, and sqlx drops the error of one that it cuts short.
    fn stops_at_first_row(statement: &Statement<Sqlite>) -> bool {
        statement.only_reads()
    }

    fn fetch_many(
        connection: &mut SqliteConnection,
        statement: Statement<Sqlite>,
    ) -> BoxStream<'_, Result<Item<Sqlite>, Error>> {
        connection.fetch_many(statement)
    }
}

impl Deref for Session {
    type Target = SqliteConnection;

    fn deref(&self) -> &SqliteConnection {
        &self.connection
    }
}

impl DerefMut for Session {
    fn deref_mut(&mut self) -> &mut SqliteConnection {
        &mut self.connection
    }
}
