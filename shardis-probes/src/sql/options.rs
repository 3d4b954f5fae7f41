//! The options that both sqlx stores have.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures::FutureExt;
use shardis_core::{ConfigError, Fault, ProbeOutcome, client};
use sqlx::{Connection, Error, Executor, SqlStr};

use super::errors::HookFailed;
use crate::common::{
    io,
    probe::{Callback, ProbeOptions},
};

pub(crate) struct PoolOptions<C> {
    pub(crate) size: usize,
    pub(crate) connect_timeout: Duration,
    pub(crate) lifetimes: Lifetimes,
    pub(crate) after_connect: Option<Callback<C, (), Error>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Lifetimes {
    pub(crate) longest: Duration,
    pub(crate) idle: Duration,
}

/// The setters of a node that has `PoolOptions` as its `options`, and a method `changed`.
macro_rules! lifetime_setters {
    () => {
        /// How long a connection may be used, less up to a fifth by chance: 30 minutes by default.
        /// No call is cut short for it. `Duration::MAX` turns it off.
        #[must_use]
        pub fn max_lifetime(mut self, limit: std::time::Duration) -> Self {
            self.options.lifetimes.longest = limit;
            self.changed()
        }

        /// How long a connection is kept while no call uses it: 5 minutes by default.
        /// `Duration::MAX` turns it off.
        #[must_use]
        pub fn idle_timeout(mut self, limit: std::time::Duration) -> Self {
            self.options.lifetimes.idle = limit;
            self.changed()
        }
    };
}
pub(crate) use lifetime_setters;

impl<C> Clone for PoolOptions<C> {
    fn clone(&self) -> Self {
        Self {
            after_connect: self.after_connect.clone(),
            ..*self
        }
    }
}

impl<C: Connection> PoolOptions<C> {
    pub(crate) fn new(size: usize) -> Self {
        Self {
            size,
            connect_timeout: Duration::from_secs(5),
            lifetimes: Lifetimes {
                longest: Duration::from_secs(30 * 60),
                idle: Duration::from_secs(5 * 60),
            },
            after_connect: None,
        }
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if self.size == 0 {
            return Err(ConfigError::new("pool_size must be at least 1"));
        }
        for (option, time) in [
            ("connect_timeout", self.connect_timeout),
            ("max_lifetime", self.lifetimes.longest),
            ("idle_timeout", self.lifetimes.idle),
        ] {
            if time.is_zero() {
                return Err(ConfigError::new(format!("{option} must be above zero")));
            }
        }
        Ok(())
    }

    /// Hooks cannot be compared, so any two count as equal.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.size == other.size
            && self.connect_timeout == other.connect_timeout
            && self.lifetimes == other.lifetimes
            && self.after_connect.is_some() == other.after_connect.is_some()
    }

    /// Gives up on `connecting` at the connect timeout.
    pub(crate) async fn in_time<T>(
        &self,
        connecting: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let waited = client::wait(self.connect_timeout, connecting).await;
        waited
            .output
            .unwrap_or_else(|| Err(io::connect_timed_out(self.connect_timeout).into()))
    }

    /// Runs the user's hook. A failure that is the hook's own becomes a configuration error: as a
    /// query error it would fail whole calls and never count against the node.
    pub(crate) async fn run_hook(
        &self,
        connection: &mut C,
        classify: fn(&Error) -> Fault,
    ) -> Result<(), Error> {
        let Some(hook) = &self.after_connect else {
            return Ok(());
        };
        let run = AssertUnwindSafe(async { hook(connection).await });
        let error = match run.catch_unwind().await {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(error)) => error,
            Err(_) => return Err(Error::Configuration("after_connect panicked".into())),
        };
        let own = match error {
            // The hook may do I/O of its own, such as reading a key from a file.
            Error::Io(_) => connection.ping().await.is_ok(),
            _ => classify(&error) == Fault::Query,
        };
        Err(if own { HookFailed(error).into() } else { error })
    }
}

/// Makes the probe run `sql`, and pass if that gives no error.
pub(crate) fn probe_by_statement<C: Connection>(probe: &mut ProbeOptions<C, Error>, sql: SqlStr)
where
    for<'c> &'c mut C: Executor<'c, Database = C::Database>,
{
    probe.statement = Some(sql.as_str().to_owned());
    probe.custom = Some(Arc::new(move |db| {
        let run = db.execute(sql.clone());
        Box::pin(async { run.await.map(|_| ProbeOutcome::healthy()) })
    }));
}

/// Compares sqlx's connect options, which have no `PartialEq` and no getter for some fields. Their
/// `Debug` text has every field, the password too, and so must go no further.
pub(crate) fn connect_alike<O: sqlx::ConnectOptions>(one: &O, other: &O) -> bool {
    format!("{one:?}") == format!("{other:?}")
}
