//! From a URL's parameters to the places that a node connects to.

use std::{path::Path, time::Duration};

use shardis_core::ConfigError;
use sqlx::{ConnectOptions, postgres::PgConnectOptions};
use url::Url;

use super::{
    parameters::{Parameters, refused},
    split::{malformed, split},
};
use crate::{
    common::url::redact,
    postgres::{
        pooler::Pooler,
        settings::Settings,
        target::{Target, Wanted},
    },
    sql::errors,
};

pub(in crate::postgres) struct Parsed {
    pub(in crate::postgres) target: Target,
    pub(in crate::postgres) connect_timeout: Option<Duration>,
    pub(in crate::postgres) pooler: Option<Pooler>,
}

pub(in crate::postgres) fn parse(text: &str) -> Result<Parsed, ConfigError> {
    let given = Parameters::new(split(text)?)?;
    let settings = Settings::parse(given.get("options").unwrap_or_default());
    // Switches other than settings are left for the server to read.
    let switches = given.get("options").filter(|_| settings.is_none());
    let mut hosts = places(&given)?
        .into_iter()
        .map(|it| host(&given, it, switches));
    let wanted = [
        ("any", Wanted::Any),
        ("read-write", Wanted::ReadWrite),
        ("read-only", Wanted::ReadOnly),
        ("primary", Wanted::Primary),
        ("standby", Wanted::Standby),
        ("prefer-standby", Wanted::PreferStandby),
    ];
    let orders = [("disable", false), ("random", true)];
    let poolers = [Pooler::None, Pooler::Session, Pooler::Transaction].map(|it| (it.as_str(), it));
    Ok(Parsed {
        target: Target {
            first: hosts.next().ok_or_else(|| malformed("it has no host"))??,
            others: hosts.collect::<Result<_, _>>()?,
            settings: settings.unwrap_or_default(),
            wanted: given
                .choice("target_session_attrs", &wanted)?
                .unwrap_or_default(),
            is_shuffled: given.choice("load_balance_hosts", &orders)? == Some(true),
        },
        connect_timeout: given.get("connect_timeout").map(seconds).transpose()?,
        pooler: given.choice("pooler", &poolers)?,
    })
}

/// Each host's name, address and port; empty for the default.
fn places(given: &Parameters) -> Result<Vec<[&str; 3]>, ConfigError> {
    let list = |name| Vec::from_iter(given.get(name).into_iter().flat_map(|it| it.split(',')));
    let (names, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = names.len().max(addresses.len()).max(1);
    if !names.is_empty() && !addresses.is_empty() && names.len() != addresses.len() {
        return Err(refused("hostaddr", "needs one value for each host"));
    }
    if ports
        .iter()
        .any(|it| !it.is_empty() && it.parse::<u16>().is_err())
    {
        return Err(malformed("invalid port number"));
    }
    if ports.len() > 1 && ports.len() != count {
        return Err(refused("port", "needs one value, or one for each host"));
    }
    if names.iter().any(|name| name.starts_with('@')) {
        return Err(refused("host", "cannot be an abstract socket"));
    }
    let place = |at: usize| {
        let port = ports.get(at).or(ports.first());
        [names.get(at), addresses.get(at), port].map(|it| it.copied().unwrap_or_default())
    };
    Ok((0..count).map(place).collect())
}

/// Through a URL of sqlx's kind, which is the one way to have it read `.pgpass` for this host.
fn host(
    given: &Parameters,
    [name, address, port]: [&str; 3],
    switches: Option<&str>,
) -> Result<PgConnectOptions, ConfigError> {
    let name = match (name, address) {
        ("", _) => address,
        (name, address) if name.starts_with('/') && !address.is_empty() => address,
        _ => name,
    };
    let (mode, authorities) = tls(given, name.starts_with('/'))?;
    let application = given.get("application_name");
    let application = application.or(given.get("fallback_application_name"));
    let as_given = [
        "dbname",
        "password",
        "sslcert",
        "sslkey",
        "statement-cache-capacity",
        "user",
    ];
    let pairs = [
        ("host", Some(name)),
        ("hostaddr", Some(address)),
        ("port", Some(port)),
        ("sslmode", mode),
        ("sslrootcert", authorities),
        ("application_name", application),
        ("options", switches),
    ];
    let pairs = pairs
        .into_iter()
        .chain(as_given.map(|key| (key, given.get(key))));
    let pairs = pairs.filter_map(|(key, value)| Some((key, value.filter(|it| !it.is_empty())?)));
    let url = Url::parse_with_params("postgres://", pairs);
    let url = url.map_err(|error| malformed(&error.to_string()))?;
    let options = PgConnectOptions::from_url(&url).map_err(|error| {
        ConfigError::new(format!(
            "malformed Postgres URL: {}",
            redact(&errors::describe(&error))
        ))
    })?;
    // sqlx would take the word for a file's name, if it came from the environment.
    Ok(match given.get("sslrootcert") {
        Some("system") => options.ssl_root_cert_from_pem(Vec::new()),
        _ => options,
    })
}

/// The mode and the file of authorities that the parameters come to.
fn tls(given: &Parameters, is_socket: bool) -> Result<(Option<&str>, Option<&str>), ConfigError> {
    let mode = given.get("sslmode");
    let is_required = mode.is_some_and(|mode| mode.eq_ignore_ascii_case("require"));
    Ok(match given.get("sslrootcert") {
        Some("system") if mode.is_some_and(|mode| mode != "verify-full") => {
            return Err(refused(
                "sslmode",
                "must be verify-full with sslrootcert=system",
            ));
        }
        _ if is_socket => (Some("disable"), None),
        Some("system") => (Some("verify-full"), None),
        Some(file) if is_required && Path::new(file).exists() => (Some("verify-ca"), Some(file)),
        // From the environment, sqlx has taken it as it is.
        Some(text) if text.trim_start().starts_with("-----BEGIN") => (mode, None),
        file => (mode, file),
    })
}

/// Whole seconds, and zero for no limit.
fn seconds(value: &str) -> Result<Duration, ConfigError> {
    match value.trim().parse::<i64>() {
        Ok(..=0) => Ok(Duration::MAX),
        Ok(seconds) => Ok(Duration::from_secs(seconds.unsigned_abs())),
        Err(_) => Err(refused(
            "connect_timeout",
            "must be a whole number of seconds",
        )),
    }
}
