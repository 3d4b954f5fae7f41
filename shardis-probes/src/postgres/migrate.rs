//! Running sqlx's migrator where shards share a database, or lie behind a pooler.

use std::time::Duration;

use sqlx::{
    AssertSqlSafe, Error, Executor, Row,
    migrate::{Migrate, Migrator},
};
use tokio::time::sleep;

use super::{connector::Connector, session::Session, wrap};

/// "shardis" in ASCII. Advisory locks are per database.
const LOCK: i64 = 0x73_6861_7264_6973;
const PAUSE: Duration = Duration::from_millis(50);

pub(super) async fn migrate(
    connector: &Connector,
    session: &mut Session,
    migrator: &Migrator,
) -> Result<(), Error> {
    session.is_tainted = true;
    if session.wrap.is_some() {
        return one_by_one(connector, session, migrator).await;
    }
    // sqlx waits for its own lock inside a query. `CREATE INDEX CONCURRENTLY` waits for every query
    // in the database, so that would be a deadlock.
    while migrator.locking && !try_lock(session, "pg_try_advisory_lock").await? {
        sleep(PAUSE).await;
    }
    Ok(migrator.run_direct(None, &mut **session, false).await?)
}

async fn try_lock(session: &mut Session, function: &str) -> Result<bool, Error> {
    let sql = AssertSqlSafe(format!("select {function}({LOCK})"));
    session.fetch_one(sql).await?.try_get(0)
}

/// Behind a transaction pooler, each migration gets a transaction with a lock of its own.
async fn one_by_one(
    connector: &Connector,
    session: &mut Session,
    migrator: &Migrator,
) -> Result<(), Error> {
    let unlocked = Migrator {
        migrations: migrator.migrations.clone(),
        table_name: migrator.table_name.clone(),
        create_schemas: migrator.create_schemas.clone(),
        locking: false,
        ..*migrator
    };
    // What the caller has run on this lease comes first.
    wrap::close(session, true).await?;
    let mut up_to = i64::MIN;
    loop {
        wrap::open(connector, session, true, None).await?;
        session.is_tainted = true;
        if migrator.locking && !try_lock(session, "pg_try_advisory_xact_lock").await? {
            wrap::roll_back(session).await?;
            sleep(PAUSE).await;
            continue;
        }
        let next = step(session, &unlocked, up_to).await;
        wrap::close(session, next.is_ok()).await?;
        match next? {
            Some(version) => up_to = version,
            None => return Ok(()),
        }
    }
}

/// Applies what is due up to a version, and gives the next to go up to.
async fn step(
    session: &mut Session,
    migrator: &Migrator,
    up_to: i64,
) -> Result<Option<i64>, Error> {
    migrator
        .run_direct(Some(up_to), &mut **session, false)
        .await?;
    let applied = session
        .list_applied_migrations(&migrator.table_name)
        .await?;
    let mut due = migrator.iter().filter(|it| {
        it.migration_type.is_up_migration() && applied.iter().all(|done| done.version != it.version)
    });
    if let Some(lone) = due.clone().find(|it| it.no_tx) {
        let version = lone.version;
        return Err(wrap::refusal(&format!(
            "migration {version} cannot run, since it needs no transaction; \
             migrate on the server's own port"
        )));
    }
    // The last step checks those that were applied before.
    let last = (up_to < i64::MAX).then_some(i64::MAX);
    Ok(due.next().map(|it| it.version).or(last))
}
