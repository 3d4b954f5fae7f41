//! Finding out whether a SQLite file can be read.

use std::{io, sync::atomic::Ordering::Relaxed, time::Duration};

use async_trait::async_trait;
use shardis_core::{Backend, Fault, HealthProbe, ProbeOutcome};
use sqlx::{Error, Executor, Row, SqliteConnection};
use tokio::time::{Instant, sleep, timeout};

use super::{Sqlite, driver::SqliteDriver, errors, label};
use crate::{common::probe, sql::Driver};

/// A writer's lock must end as "degraded" before the probe's own timeout makes it a failure.
const BUSY_TIMEOUT: Duration = Duration::from_millis(500);
/// A database up to this size is read whole by every probe.
const SMALL: i64 = 1 << 20;
/// How long a probe may search for damage. The search holds a read lock.
const SEARCH_LIMIT: Duration = Duration::from_millis(500);

/// How long a probe waits for a moment with no calls, and then may keep new ones waiting.
const TURN: Duration = Duration::from_millis(100);

const SIZE: &str = "select page_count * page_size, (select count(*) from sqlite_master) \
                    from pragma_page_count, pragma_page_size";

#[async_trait]
impl HealthProbe for Sqlite {
    async fn probe(&self) -> ProbeOutcome {
        self.probe_in_turn()
            .await
            .map_err(errors::of_own_file)
            .unwrap_or_else(|error| probe::failed(self.diagnose(&error), Self::describe(&error)))
    }
}

impl Sqlite {
    async fn probe_in_turn(&self) -> Result<ProbeOutcome, Error> {
        // It takes no place in line, which would keep new calls behind a long one.
        let turn = timeout(TURN, async {
            loop {
                match self.turns.try_write() {
                    Ok(turn) => return turn,
                    Err(_) => sleep(TURN / 50).await,
                }
            }
        });
        let turn = turn.await;
        // Calls that never pause are reading the file themselves.
        if turn.is_err() && self.probe.custom.is_none() {
            return self
                .pool()
                .driver()
                .look()
                .await
                .map(|_| ProbeOutcome::healthy());
        }
        let mut probing = std::pin::pin!(self.try_probe());
        let in_turn = timeout(TURN, &mut probing).await;
        drop(turn);
        match in_turn {
            Ok(outcome) => outcome,
            Err(_) => probing.await,
        }
    }

    async fn try_probe(&self) -> Result<ProbeOutcome, Error> {
        // A new connection each time: a kept one would answer from its cache.
        let driver = self.pool().driver();
        let mut session = driver.open_impatient(BUSY_TIMEOUT).await?;
        let start = Instant::now();
        let size: i64 = session.fetch_one(SIZE).await?.try_get(0)?;
        let labelled = self.label.check(&label::read(&mut session).await?);
        labelled.inspect_err(|_| self.pool().retire())?;
        let outcome = match &self.probe.custom {
            Some(custom) => custom(&mut session).await?,
            None => ProbeOutcome::healthy(),
        };
        let took = start.elapsed();
        if size <= SMALL || self.damaged.load(Relaxed) {
            // A search that runs out of time passes, or a large file could never recover.
            let search = timeout(SEARCH_LIMIT, search_for_damage(&mut session));
            search.await.unwrap_or(Ok(()))?;
            self.damaged.store(false, Relaxed);
        }
        // The last connection to close takes a lock too.
        let _ = timeout(TURN, SqliteDriver::close(session)).await;
        Ok(self.probe.judge(outcome, took))
    }
}

async fn search_for_damage(connection: &mut SqliteConnection) -> Result<(), Error> {
    let found = connection.fetch_one("pragma quick_check(1)").await;
    match found.map_err(errors::of_own_file) {
        // Its other findings are rows that break a constraint, which leave the file readable.
        Ok(row) if row.try_get::<&str, _>(0)?.starts_with("***") => {
            Err(io::Error::other("database disk image is malformed").into())
        }
        Err(error) if errors::classify(&error) != Fault::Query => Err(error),
        _ => Ok(()),
    }
}
