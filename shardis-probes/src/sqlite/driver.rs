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
use sqlx::{
    Connection, Error, Executor, Sqlite, SqliteConnection,
    migrate::Migrator,
    sqlite::{SqliteConnectOptions, SqliteTransactionManager},
};
use sqlx_core::transaction::TransactionManager;
use tokio::sync::{Mutex, OwnedRwLockReadGuard};

use super::{
    errors,
    file::{File, Identity},
    state,
    url::Target,
};
use crate::sql::{Driver, Item, PoolOptions, Purpose, Statement, text};

/// How many steps of SQLite's virtual machine pass between looks at the interrupt flag.
const STEPS_PER_LOOK: i32 = 1000;

pub(super) struct SqliteDriver {
    connect: SqliteConnectOptions,
    options: PoolOptions<SqliteConnection>,
    storage: Storage,
    /// A hook that changes the journal mode fails at once if another is doing the same.
    running_hook: Mutex<()>,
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
    /// Its settings and temporary tables, as they were after the hook.
    state: Vec<String>,
    is_tainted: bool,
    /// While it is set, nothing commits. An error can end a transaction, and the statements after
    /// that would each commit by themselves.
    pub(super) veto: Arc<AtomicBool>,
    /// Set by every rollback of a whole transaction.
    pub(super) has_rolled_back: Arc<AtomicBool>,
    /// The version of the schema for which its statements were prepared.
    pub(super) schema: Option<i64>,
    /// The file's label has been found right.
    pub(super) is_checked: bool,
    /// Keeps the probe out while a call has it.
    pub(super) turn: Option<OwnedRwLockReadGuard<()>>,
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
            running_hook: Mutex::default(),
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
        let veto = Arc::new(AtomicBool::new(false));
        let reasons = [Arc::clone(&interrupted), Arc::clone(&veto)];
        handle.set_commit_hook(move || !reasons.iter().any(|reason| reason.load(Relaxed)));
        handle.set_progress_handler(STEPS_PER_LOOK, move || !interrupted.load(Relaxed));
        let has_rolled_back = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&has_rolled_back);
        handle.set_rollback_hook(move || flag.store(true, Relaxed));
        drop(handle);
        let turn = self.running_hook.lock().await;
        let hook = self.options.run_hook(&mut connection, errors::classify);
        hook.await?;
        drop(turn);
        Ok(Session {
            state: Vec::new(),
            is_tainted: false,
            veto,
            has_rolled_back,
            schema: None,
            is_checked: false,
            turn: None,
            _interrupt: interrupt,
            connection,
            // The earlier look is the safe one: a file replaced since then fails the next check.
            file: match before {
                None => self.look().await?,
                seen => seen,
            },
        })
    }

    pub(super) async fn look(&self) -> Result<Option<Identity>, Error> {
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
    type Trace = ();

    const LINGER: Duration = Duration::ZERO;

    async fn open(&self, _: Purpose, _: LeaseRequest) -> Result<Session, Error> {
        let opening = self.open_with(self.connect.clone());
        let mut session = self.options.in_time(opening).await?;
        session.state = state::of(&mut session).await?;
        Ok(session)
    }

    fn park(mut session: Session) -> Option<Session> {
        session.turn = None;
        Some(session)
    }

    fn doubts(_: &Session, _: Duration, _: bool, _: LeaseRequest) -> bool {
        true
    }

    async fn check(&self, session: &mut Session, _: LeaseRequest) -> bool {
        self.look().await.is_ok_and(|file| file == session.file)
    }

    fn may_leave_state(statement: &Statement<Sqlite>) -> bool {
        !text::is_plain(statement.text())
    }

    fn taint(session: &mut Session) {
        session.is_tainted = true;
    }

    fn is_tainted(session: &Session) -> bool {
        session.is_tainted
    }

    async fn settle(&self, session: &mut Session) -> Result<bool, Error> {
        match session.execute("rollback").await {
            // With no transaction to end, that is the expected answer.
            Err(error) if errors::classify(&error) != Fault::Query => return Err(error),
            _ => {}
        }
        session.veto.store(false, Relaxed);
        let is_unchanged = !session.is_tainted || state::of(session).await? == session.state;
        session.is_tainted = false;
        Ok(is_unchanged && !session.is_in_transaction())
    }

    async fn close(session: Session) {
        let _ = session.connection.close().await;
    }

    fn is_broken(error: &Error) -> bool {
        errors::is_broken(error)
    }

    // A write commits after its last row, and sqlx drops the error of one that it cuts short.
    fn stops_at_first_row(statement: &Statement<Sqlite>) -> bool {
        text::only_reads(statement.text())
    }

    fn fetch_many(
        session: &mut Session,
        statement: Statement<Sqlite>,
    ) -> BoxStream<'_, Result<Item<Sqlite>, Error>> {
        session.connection.fetch_many(statement)
    }

    fn start_rollback(session: &mut Session) {
        SqliteTransactionManager::start_rollback(session);
    }

    async fn migrate(&self, session: &mut Session, migrator: &Migrator) -> Result<(), Error> {
        session.is_tainted = true;
        Ok(migrator
            .run_direct(None, &mut session.connection, false)
            .await?)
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
