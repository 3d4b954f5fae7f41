//! Taking connections from a user's `PgPool`, without its silent retries and unbounded waits.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use shardis_core::{Fault, LeaseRequest};
use sqlx::{Connection, Error, PgConnection, PgPool};
use tokio::{
    sync::{Mutex, Semaphore},
    time::{Instant, sleep, timeout},
};

use super::{
    borrowed::Borrowed,
    connector::Connector,
    errors,
    greeting::Survey,
    session::{Session, Wire},
    target::Source,
};
use crate::sql::last_chance;

/// How long the pool may stay silent before we look at the server ourselves.
const SILENCE: Duration = Duration::from_millis(50);
/// How long a look at the server holds good. A full pool is most likely just busy, and then
/// extra connections are the last thing that its server needs.
const TRUST: Duration = Duration::from_millis(100);
const TRUST_WHEN_FULL: Duration = Duration::from_millis(500);
const SURVEY_HOLDS_FOR: Duration = Duration::from_secs(5);

pub(super) struct Lender {
    /// When a connection of our own last reached the server. Held while one is being tried.
    reached: Mutex<Option<Instant>>,
    survey: parking_lot::Mutex<Option<(Survey, Instant)>>,
    has_hook: Arc<OnceLock<bool>>,
    looking_for_hook: Arc<Semaphore>,
}

impl Lender {
    pub(super) fn new() -> Self {
        Self {
            reached: Mutex::default(),
            survey: Default::default(),
            has_hook: Arc::default(),
            looking_for_hook: Arc::new(Semaphore::new(1)),
        }
    }

    pub(super) async fn borrow(
        &self,
        pool: &PgPool,
        connector: &Connector,
        request: LeaseRequest,
    ) -> Result<Session, Error> {
        // A pool that does not test its connections may hold nothing but dead ones.
        let (mut retries, until) = (pool.size(), last_chance(request));
        loop {
            let connection = tokio::select! {
                biased;
                acquired = pool.acquire() => acquired?,
                cause = self.find_cause(pool, connector, until) => return Err(cause),
            };
            let (wire, options) = (
                Wire::Borrowed(Borrowed::new(connection)),
                pool.connect_options(),
            );
            let known = self.survey.lock().clone();
            let known = known.filter(|(_, at)| at.elapsed() < SURVEY_HOLDS_FOR);
            let since = known.as_ref().map_or_else(Instant::now, |(_, at)| *at);
            // On every lease, as nothing tells a pool's new connections from its old ones.
            let meeting = async { Ok(connector.meet(wire, &options, known.map(|it| it.0)).await) };
            match connector.options.in_time(meeting).await? {
                Ok((session, survey)) => {
                    *self.survey.lock() = Some((survey, since));
                    return Ok(session);
                }
                Err(error) if retries == 0 || !errors::is_broken(&error) => return Err(error),
                Err(_) => retries -= 1,
            }
        }
    }

    /// Ends if the server cannot be connected to, which the pool would retry until its own timeout
    /// and then report as that; or at `until`, if the server is well and the pool is full.
    async fn find_cause(&self, pool: &PgPool, connector: &Connector, until: Instant) -> Error {
        let full = || pool.size() >= pool.options().get_max_connections();
        let mut has_reached = false;
        loop {
            let pause = if has_reached {
                SILENCE.min(until - Instant::now())
            } else {
                SILENCE
            };
            sleep(pause.max(SILENCE / 10)).await;
            let trust = if full() { TRUST_WHEN_FULL } else { TRUST };
            let mut reached = self.reached.lock().await;
            if reached.is_none_or(|at| at.elapsed() > trust) {
                match connector.connect(false, &|| false).await {
                    Ok((session, _)) => session.close().await,
                    // The server is up, and a full pool needs no new connection from it.
                    Err(cause) if errors::classify(&cause) == Fault::Overloaded && full() => {}
                    Err(cause) => return cause,
                }
                *reached = Some(Instant::now());
            }
            has_reached = true;
            if full() && Instant::now() >= until {
                return Error::PoolTimedOut;
            }
        }
    }

    /// Whether the pool is known to run nothing on a new connection. If it does, a reset would undo
    /// that for good, since its hook cannot be reached from here.
    pub(super) fn has_no_hook(&self, connector: &Connector) -> bool {
        if let (None, Source::Pool(pool)) = (self.has_hook.get(), &connector.source)
            && let Ok(turn) = self.looking_for_hook.clone().try_acquire_owned()
        {
            let (pool, found) = (pool.clone(), self.has_hook.clone());
            tokio::spawn(async move {
                if let Ok(Ok(has_hook)) = timeout(SURVEY_HOLDS_FOR, has_hook(pool)).await {
                    found.get_or_init(|| has_hook);
                }
                drop(turn);
            });
        }
        self.has_hook.get() == Some(&false)
    }
}

/// Has a pool with the same hooks open a connection, and asks the server what was last run on that.
async fn has_hook(pool: PgPool) -> Result<bool, Error> {
    let (options, name) = (
        pool.connect_options(),
        format!("shardis {}", fastrand::u64(..)),
    );
    let twin = pool.options().clone().min_connections(0);
    let twin = twin.connect_lazy_with((*options).clone().application_name(&name));
    let new = twin.acquire().await?.detach();
    let mut other = PgConnection::connect_with(&options).await?;
    let sql =
        format!("select from pg_stat_activity where application_name = '{name}' and query = ''");
    let unused = sqlx::raw_sql(sqlx::AssertSqlSafe(sql))
        .fetch_all(&mut other)
        .await?;
    let _ = futures::join!(new.close(), other.close());
    Ok(unused.is_empty())
}
