//! Logging in at one host, and choosing among several.

use std::{io::ErrorKind, time::Duration};

use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use shardis_core::Fault;
use sqlx::{
    Connection, Error, PgConnection,
    postgres::{PgConnectOptions, PgSslMode},
};
use tokio::time::{Instant, timeout};

use super::{
    errors,
    target::{Target, has_stray_parameter},
};
use crate::common::{io, url::redact};

/// How long a host may stay silent before the next is tried as well.
const STAGGER: Duration = Duration::from_secs(1);
/// For how long a host that was silent is tried last.
const PASSED_OVER_FOR: Duration = Duration::from_secs(10);

pub(super) async fn log_in(options: &PgConnectOptions) -> Result<PgConnection, Error> {
    let mut connected = PgConnection::connect_with(options).await;
    // sqlx never goes on to TLS in this mode, as libpq does.
    if matches!(options.get_ssl_mode(), PgSslMode::Allow)
        && connected
            .as_ref()
            .is_err_and(|it| errors::code(it) == Some("28000"))
    {
        let encrypted = options.clone().ssl_mode(PgSslMode::Prefer);
        connected = PgConnection::connect_with(&encrypted).await;
    }
    connected.map_err(|error| explain(error, options))
}

/// Tells the failures that need a person from the I/O errors that sqlx reports them as.
fn explain(error: Error, options: &PgConnectOptions) -> Error {
    let over_tcp = options.get_socket().is_none() && !options.get_host().starts_with('/');
    match error {
        Error::Io(error) if error.kind() == ErrorKind::InvalidData => Error::Tls(error.into()),
        Error::Io(error) if error.kind() == ErrorKind::NotFound && over_tcp => {
            let cause = io::describe(&error);
            Error::Tls(format!("cannot read a certificate or key: {cause}").into())
        }
        Error::Protocol(message) if message.contains("authentication") => {
            Error::Configuration(message.into())
        }
        // The server quotes the name of a database or user that it does not know.
        Error::Database(ref refusal)
            if has_stray_parameter(options) && errors::classify(&error) == Fault::Config =>
        {
            Error::Configuration(redact(refusal.message()).into())
        }
        other => errors::without_user(other, options.get_username()),
    }
}

/// The host that last answered while those before it were silent, and when.
#[derive(Default)]
pub(super) struct Order(Mutex<Option<(usize, Instant)>>);

impl Order {
    /// Tries the hosts in turn, and gives the first success.
    pub(super) async fn first<'a, T, F: Future<Output = Result<T, Error>>>(
        &self,
        target: &'a Target,
        attempt: impl Fn(&'a PgConnectOptions) -> F,
    ) -> Result<T, Error> {
        let mut hosts = Vec::from_iter(target.hosts().enumerate());
        let head = self
            .0
            .lock()
            .filter(|(_, at)| at.elapsed() < PASSED_OVER_FOR);
        match head {
            Some((place, _)) => hosts.rotate_left(place),
            None if target.is_shuffled => fastrand::shuffle(&mut hosts),
            None => {}
        }
        let (mut untried, mut running) = (hosts.into_iter(), FuturesUnordered::new());
        let mut failure = None::<Error>;
        loop {
            if let Some((place, host)) = untried.next() {
                running.push(numbered(place, attempt(host)));
            }
            let ended = match untried.len() {
                0 => running.next().await,
                _ => timeout(STAGGER, running.next()).await.ok().flatten(),
            };
            match ended {
                Some((place, Ok(success))) => {
                    if !running.is_empty() {
                        *self.0.lock() = Some((place, Instant::now()));
                    }
                    return Ok(success);
                }
                // A refusal by a server says more than a host that is down or of the wrong kind.
                Some((_, Err(error)))
                    if failure.is_none() || errors::classify(&error) != Fault::Node =>
                {
                    failure = Some(error);
                }
                _ => {}
            }
            if running.is_empty() && untried.len() == 0 {
                return Err(failure.unwrap_or(Error::PoolClosed));
            }
        }
    }
}

fn numbered<F: Future>(place: usize, work: F) -> impl Future<Output = (usize, F::Output)> {
    work.map(move |output| (place, output))
}
