//! Opening a node's connections, and setting them up as it says.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    io,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use shardis_core::Role;
use sqlx::{AssertSqlSafe, Error, Executor, PgConnection, Row, postgres::PgConnectOptions};
use tokio::{sync::Semaphore, time::Instant};

use super::{
    credentials::{Credentials, Provider},
    dial::{self, Order},
    errors,
    greeting::{Greeter, Survey},
    pooler::{self, Pooler},
    session::{Session, Wire},
    settings::{self, SEARCH_PATH, Settings},
    target::{Source, Target, Wanted, place},
    timeline::Latest,
};
use crate::sql::PoolOptions;

const LONGEST_ROUND_TRIP: Duration = Duration::from_millis(500);
/// How long it is believed that a pooler is in session mode, or that its mode cannot be told.
const MODE_HOLDS_FOR: Duration = Duration::from_secs(30);

/// sqlx gives its own at start-up, which wins over the URL's.
const TIME_ZONE: &str = "timezone";
/// A pooler that has logged a client in and then says nothing for this long has no connection for it.
const STALL: Duration = Duration::from_millis(250);

/// Closes an idle connection of this process, if that may help, and says whether it did.
pub(super) type GiveWay<'a> = &'a (dyn Fn() -> bool + Sync);

/// The options that only Postgres has.
#[derive(Clone, Default)]
pub(super) struct Extras {
    pub(super) pooler: Option<Pooler>,
    pub(super) credentials: Option<Provider>,
    pub(super) server_connections: Option<usize>,
}

pub(super) struct Connector {
    pub(super) source: Source,
    pub(super) options: PoolOptions<PgConnection>,
    pub(super) greeter: Greeter,
    id: u64,
    extras: Extras,
    /// `None` if the URL's `options` hold more than settings.
    settings: Option<Settings>,
    order: Order,
    kin: OnceLock<u64>,
    standby: AtomicBool,
    /// A pooler has refused the start-up parameters that sqlx and the URL add.
    starts_plainly: AtomicBool,
    /// The mode of the pooler that was last met, and when that was found out.
    mode: Mutex<Option<(Option<Pooler>, Instant)>>,
    finding_mode: Semaphore,
    round_trip_micros: AtomicU32,
    /// When the server that was last met had started.
    pub(super) incarnation: AtomicU64,
    pub(super) latest: Latest,
}

impl Connector {
    pub(super) fn new(
        id: u64,
        source: Source,
        options: PoolOptions<PgConnection>,
        extras: Extras,
    ) -> Self {
        Self {
            settings: source.target().all_settings(),
            starts_plainly: extras.pooler.is_some_and(|it| it != Pooler::None).into(),
            greeter: Greeter::new(),
            order: Order::default(),
            kin: OnceLock::new(),
            standby: AtomicBool::new(false),
            mode: Mutex::default(),
            finding_mode: Semaphore::new(1),
            round_trip_micros: AtomicU32::new(0),
            incarnation: AtomicU64::new(0),
            latest: Latest::default(),
            id,
            source,
            options,
            extras,
        }
    }

    /// Whether the node was a standby when last asked.
    pub(super) fn is_standby(&self) -> bool {
        self.standby.load(Relaxed)
    }

    /// How long the server last took to answer.
    pub(super) fn round_trip(&self) -> Duration {
        Duration::from_micros(self.round_trip_micros.load(Relaxed).into())
    }

    pub(super) async fn role(&self, connection: &mut PgConnection) -> Result<Role, Error> {
        let start = Instant::now();
        let row = connection.fetch_one("select pg_is_in_recovery()").await?;
        let is_standby = row.try_get(0)?;
        self.heard(is_standby, start);
        Ok(if is_standby {
            Role::Replica
        } else {
            Role::Primary
        })
    }

    fn heard(&self, is_standby: bool, asked: Instant) {
        let micros = asked.elapsed().min(LONGEST_ROUND_TRIP).subsec_micros();
        self.round_trip_micros.store(micros, Relaxed);
        self.standby.store(is_standby, Relaxed);
    }

    /// Makes a connection that belongs to no pool. One that `is_to_be_shared` can later be handed
    /// to a node that differs only in its `search_path`.
    pub(super) async fn connect(
        &self,
        is_to_be_shared: bool,
        give_way: GiveWay<'_>,
    ) -> Result<(Session, Survey), Error> {
        let target = &*self.source.target();
        let login = match &self.extras.credentials {
            Some(provider) => Some(self.options.in_time(provider.fetch()).await?),
            None => None,
        };
        let among_hosts = |wanted| {
            let login = login.as_ref();
            self.order.first(target, move |host| {
                let connecting =
                    self.connect_at(target, host, login, wanted, is_to_be_shared, give_way);
                self.options.in_time(Box::pin(connecting))
            })
        };
        let (session, survey) = match among_hosts(target.wanted).await {
            Err(_) if target.wanted == Wanted::PreferStandby => among_hosts(Wanted::Any).await?,
            connected => connected?,
        };
        self.standby.store(session.identity.is_standby, Relaxed);
        Ok((session, survey))
    }

    async fn connect_at(
        &self,
        target: &Target,
        host: &PgConnectOptions,
        login: Option<&Credentials>,
        wanted: Wanted,
        is_to_be_shared: bool,
        give_way: GiveWay<'_>,
    ) -> Result<(Session, Survey), Error> {
        let mut host = login.map_or_else(|| host.clone(), |login| login.apply(host.clone()));
        if let Source::Own(_) = self.source {
            // This makes sqlx forget the certificate files that it has read.
            let mode = host.get_ssl_mode();
            host = host.ssl_mode(mode);
        }
        let mut is_cached = self.presumed_mode() != Some(Pooler::Transaction);
        loop {
            let starts_plainly = self.starts_plainly.load(Relaxed);
            let is_sent = |it: &(&str, &str)| !(is_to_be_shared && it.0 == SEARCH_PATH);
            let mut options = match starts_plainly {
                true => host.clone().extra_float_digits(None),
                false if !target.settings.iter().any(|it| is_sent(&it)) => host.clone(),
                false => host.clone().options(target.settings.iter().filter(is_sent)),
            };
            if !is_cached {
                options = options.statement_cache_capacity(0);
            }
            let connection = match dial::log_in(&options).await {
                Err(error) if !starts_plainly && errors::is_unknown_to_pooler(&error) => {
                    self.starts_plainly.store(true, Relaxed);
                    continue;
                }
                Err(error)
                    if host.get_options().is_some() && errors::is_unknown_to_pooler(&error) =>
                {
                    let why = "the pooler refuses start-up options; give them in a URL, and not \
                               through PgConnectOptions or PGOPTIONS";
                    return Err(Error::Configuration(why.into()));
                }
                connected => connected?,
            };
            let mut meeting = std::pin::pin!(self.meet(Wire::Own(connection), &options, None));
            let mut patience = STALL;
            let (mut session, survey) = loop {
                match tokio::time::timeout(patience, &mut meeting).await {
                    Ok(met) => break met?,
                    Err(_) => patience = if give_way() { STALL } else { STALL / 16 },
                }
            };
            let found = session.identity;
            let mut objection = wanted.objection(found.is_standby, found.is_read_only);
            let is_sought = matches!(wanted, Wanted::ReadWrite | Wanted::Primary);
            if objection.is_none() && is_sought && target.hosts().count() > 1 {
                objection = self.latest.objection(&mut session).await?;
            }
            if let Some(objection) = objection {
                session.close().await;
                let why = format!(
                    "target_session_attrs is not met: {} {objection}",
                    place(&host)
                );
                return Err(io::Error::other(why).into());
            }
            // The names of its statements would meet those of other clients.
            if session.pooler == Pooler::Transaction && is_cached {
                session.close().await;
                is_cached = false;
                continue;
            }
            if starts_plainly || is_to_be_shared || session.pooler != Pooler::None {
                session.kin = Some(self.kin());
            }
            self.set_up(&mut session).await?;
            return Ok((session, survey));
        }
    }

    /// Learns where a connection leads. `options` are those that it was made with.
    pub(super) async fn meet(
        &self,
        wire: Wire,
        options: &PgConnectOptions,
        known: Option<Survey>,
    ) -> Result<(Session, Survey), Error> {
        let mut session = Session {
            wire,
            pooler: Pooler::None,
            identity: Default::default(),
            inherited: Arc::default(),
            opened: Instant::now(),
            owner: self.id,
            kin: None,
            is_tainted: false,
            is_miscounted: false,
            records_in: None,
            token: fastrand::u64(..),
            is_checked: false,
            knows_types: false,
            wrap: None,
        };
        let (identity, survey) = self.greeter.greet(&mut session, known).await?;
        self.heard(identity.is_standby, session.opened);
        if let Some((_, started)) = identity.process {
            self.incarnation.store(started.unsigned_abs(), Relaxed);
        }
        (session.identity, session.inherited) = (identity, survey.inherited.clone());
        session.pooler = match self.extras.pooler {
            Some(Pooler::Transaction) => Pooler::Transaction,
            Some(Pooler::None) if survey.is_pooled => {
                return Err(Error::Configuration(
                    "a pooler answers, but pooler is none".into(),
                ));
            }
            declared if survey.is_pooled => match self.mode(&mut session, options).await? {
                Some(Pooler::Transaction) if declared.is_some() => {
                    let why = "the pooler is in transaction mode, but pooler is session";
                    return Err(Error::Configuration(why.into()));
                }
                // What is safe behind a transaction pooler is safe behind any.
                found => found.or(declared).unwrap_or(Pooler::Transaction),
            },
            declared => {
                *self.mode.lock() = None;
                declared.unwrap_or(Pooler::None)
            }
        };
        if session.pooler != Pooler::None && self.settings.is_none() {
            let why = "behind a pooler, options can hold only settings, as in -c name=value";
            return Err(Error::Configuration(why.into()));
        }
        Ok((session, survey))
    }

    pub(super) fn presumed_mode(&self) -> Option<Pooler> {
        let found = || self.mode.lock().and_then(|(mode, _)| mode);
        self.extras.pooler.or_else(found)
    }

    async fn mode(
        &self,
        connection: &mut PgConnection,
        options: &PgConnectOptions,
    ) -> Result<Option<Pooler>, Error> {
        let _turn = self.finding_mode.acquire().await;
        let known = *self.mode.lock();
        if let Some((mode, at)) = known
            && (mode == Some(Pooler::Transaction) || at.elapsed() < MODE_HOLDS_FOR)
        {
            return Ok(mode);
        }
        let found = match pooler::mode(connection, dial::log_in(options)).await {
            Err(error) if errors::is_broken(&error) => return Err(error),
            found => found.ok().flatten(),
        };
        // A pooler that is too full to tell has not changed its mode for that.
        let mode = found.or(known.and_then(|(mode, _)| mode));
        *self.mode.lock() = Some((mode, Instant::now()));
        Ok(mode)
    }

    /// Nodes with the same number can use each other's connections, if those were made for it.
    pub(super) fn kin(&self) -> u64 {
        *self.kin.get_or_init(|| {
            let (target, mut hasher) = (self.source.target(), DefaultHasher::new());
            format!("{:?}", Vec::from_iter(target.hosts())).hash(&mut hasher);
            let others = target.settings.iter().filter(|it| it.0 != SEARCH_PATH);
            Vec::from_iter(others).hash(&mut hasher);
            let has_hook = self.options.after_connect.is_some();
            let own_login = self.extras.credentials.as_ref().map(|_| self.id);
            (target.wanted, self.extras.pooler, has_hook, own_login).hash(&mut hasher);
            hasher.finish()
        })
    }

    /// Those of the URL, and the one that stops abandoned queries.
    pub(super) fn settings(&self) -> impl Iterator<Item = (&str, &str)> {
        let given = self.settings.iter().flat_map(Settings::iter);
        self.greeter.watch().into_iter().chain(given)
    }

    /// Statements that make the settings which a reset, or the start-up, has left out.
    pub(super) fn restore(&self, session: &Session) -> String {
        let is_plain = session.pooler != Pooler::None || self.starts_plainly.load(Relaxed);
        let watch = self.greeter.watch().map(|(name, _)| name);
        let is_missing = |(name, _): &(&str, &str)| {
            is_plain
                || [watch, Some(TIME_ZONE)].contains(&Some(*name))
                || (session.kin.is_some() && *name == SEARCH_PATH)
        };
        let own = settings::script(self.settings().filter(is_missing), false);
        settings::script(session.inherited.iter(), false) + &own
    }

    /// Behind a transaction pooler, each lease does this for itself.
    async fn set_up(&self, session: &mut Session) -> Result<(), Error> {
        if session.pooler == Pooler::Transaction {
            return Ok(());
        }
        if session.kin.is_some() || self.settings().any(|(name, _)| name == TIME_ZONE) {
            let script = AssertSqlSafe(self.restore(session));
            session.execute(script).await.map_err(errors::of_settings)?;
        }
        self.run_hook(session).await
    }

    pub(super) async fn run_hook(&self, connection: &mut PgConnection) -> Result<(), Error> {
        self.options.run_hook(connection, errors::classify).await
    }
}
