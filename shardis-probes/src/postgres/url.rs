//! Reading a Postgres URL without letting its password out.

use std::time::Duration;

use shardis_core::ConfigError;
use sqlx::{ConnectOptions, postgres::PgConnectOptions};

use crate::{common::url, sql::errors};

const STORE: &str = "Postgres";

/// The parameters that sqlx reads. It logs any other with its value, so none may reach it.
const PARAMETERS: &[&str] = &[
    "application_name",
    "dbname",
    "host",
    "hostaddr",
    "options",
    "password",
    "port",
    "ssl-ca",
    "ssl-cert",
    "ssl-key",
    "ssl-mode",
    "ssl-root-cert",
    "sslcert",
    "sslkey",
    "sslmode",
    "sslrootcert",
    "statement-cache-capacity",
    "user",
];

/// The options in a URL, and its `connect_timeout` if it has one.
pub(super) fn parse(text: &str) -> Result<(PgConnectOptions, Option<Duration>), ConfigError> {
    let given = url::parse(text, STORE, &["postgres", "postgresql"])?;
    let mut known = given.clone();
    known.set_query(None);
    let mut connect_timeout = None;
    for (index, (key, value)) in given.query_pairs().enumerate() {
        if PARAMETERS.contains(&&*key) || key.starts_with("options[") {
            known.query_pairs_mut().append_pair(&key, &value);
        } else if key.contains('@') || value.contains('@') {
            return Err(url::malformed(STORE, "an `@` is out of place"));
        } else if key == "connect_timeout" {
            connect_timeout = Some(seconds(&value)?);
        } else {
            // By position: even the name may be the tail of a password with an `&` in it.
            let position = index + 1;
            tracing::warn!(position, "ignoring an unknown parameter of a Postgres URL");
        }
    }
    let options = PgConnectOptions::from_url(&known).map_err(|error| {
        ConfigError::new(format!(
            "malformed {STORE} URL: {}",
            errors::describe(&error)
        ))
    })?;
    Ok((options, connect_timeout))
}

/// As libpq reads it: whole seconds, and zero for no limit.
fn seconds(value: &str) -> Result<Duration, ConfigError> {
    match value.parse() {
        Ok(0) => Ok(Duration::MAX),
        Ok(seconds) => Ok(Duration::from_secs(seconds)),
        Err(_) => Err(ConfigError::new(
            "connect_timeout in a Postgres URL must be a whole number of seconds",
        )),
    }
}

/// Where `options` lead, as `host:port/database`.
pub(super) fn address(options: &PgConnectOptions) -> String {
    let host = match options.get_socket() {
        Some(folder) => folder.to_string_lossy(),
        None => options.get_host().into(),
    };
    let database = options.get_database().unwrap_or(options.get_username());
    format!(
        "{}:{}/{}",
        redact(&host),
        options.get_port(),
        redact(database)
    )
}

/// Whether a parameter has become part of a name, as with `&` written for `?`.
pub(super) fn has_stray_parameter(options: &PgConnectOptions) -> bool {
    let database = options.get_database().unwrap_or_default();
    database.contains('=') || options.get_username().contains('=')
}

/// Hides all that follows an `=`: a parameter that has strayed into a name may be the password.
pub(super) fn redact(text: &str) -> String {
    match text.split_once('=') {
        Some((name, _)) => format!("{name}=***"),
        None => text.into(),
    }
}
