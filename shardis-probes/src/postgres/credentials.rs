//! A login that is fetched for each new connection.

use std::{error::Error as StdError, fmt, panic::AssertUnwindSafe, sync::Arc};

use futures::{FutureExt, future::BoxFuture};
use sqlx::{Error, postgres::PgConnectOptions};

/// A password or token, and perhaps the user that it is for. See
/// [`Postgres::credentials_with`](super::Postgres::credentials_with).
#[derive(Clone)]
pub struct Credentials {
    user: Option<String>,
    password: String,
}

impl Credentials {
    /// This password, for the URL's user.
    pub fn password(password: impl Into<String>) -> Self {
        Self {
            user: None,
            password: password.into(),
        }
    }

    /// For this user in place of the URL's.
    #[must_use]
    pub fn user(mut self, user: impl Into<String>) -> Self {
        self.user = Some(user.into());
        self
    }

    pub(super) fn apply(&self, options: PgConnectOptions) -> PgConnectOptions {
        match &self.user {
            Some(user) => options.username(user).password(&self.password),
            None => options.password(&self.password),
        }
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("user", &self.user)
            .finish_non_exhaustive()
    }
}

type Fetch = dyn Fn() -> BoxFuture<'static, Result<Credentials, String>> + Send + Sync;

#[derive(Clone)]
pub(super) struct Provider(Arc<Fetch>);

impl Provider {
    pub(super) fn new<F, E>(fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, E>> + Send + 'static,
        E: Into<Box<dyn StdError + Send + Sync>>,
    {
        let describe = |fetched: Result<_, E>| fetched.map_err(|error| error.into().to_string());
        Self(Arc::new(move || fetch().map(describe).boxed()))
    }

    pub(super) async fn fetch(&self) -> Result<Credentials, Error> {
        let fetching = AssertUnwindSafe(async { (self.0)().await }).catch_unwind();
        let fetched = fetching.await.unwrap_or_else(|_| Err("it panicked".into()));
        fetched
            .map_err(|why| Error::Configuration(format!("credentials_with failed: {why}").into()))
    }
}
