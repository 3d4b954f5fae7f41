//! Where a node is: a URL, or the options of the application's client.

use std::{path::PathBuf, time::Duration};

use mongodb::{
    error::Error,
    options::{ClientOptions, ConnectionString, HostInfo, ServerAddress, Tls, TlsOptions},
};
use shardis_core::ConfigError;

use crate::common::url;

const STORE: &str = "MongoDB";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const POOL_SIZE: usize = 10;
/// How long a set may lack a primary before calls stop waiting for one. With MongoDB's defaults,
/// members notice a dead primary after 10 s, and the winner waits 10 s more for a frozen one's word.
pub(super) const ELECTION: Duration = Duration::from_secs(30);

/// All that is needed to make a client. It holds the password, and so has no `Debug`.
#[derive(Clone)]
pub(super) struct Source {
    origin: Origin,
    pub(super) database: String,
    pub(super) address: String,
    pub(super) pool_size: usize,
    pub(super) connect_timeout: Duration,
    pub(super) root_certificate: Option<PathBuf>,
}

#[derive(Clone)]
enum Origin {
    /// Kept as text, because turning it into options may need DNS.
    Url(String),
    Options(Box<ClientOptions>),
}

impl Source {
    pub(super) fn from_url(text: &str) -> Result<Self, ConfigError> {
        let text = text.trim();
        let known = |scheme: &&str| {
            scheme.eq_ignore_ascii_case("mongodb") || scheme.eq_ignore_ascii_case("mongodb+srv")
        };
        let Some(scheme) = url::scheme(text).filter(known) else {
            return Err(url::wrong_scheme(text, STORE, "mongodb://"));
        };
        let text = text.replacen(scheme, &scheme.to_ascii_lowercase(), 1);
        // The driver's message may quote a piece of the password.
        let parsed = ConnectionString::parse(&text).map_err(|_| malformed(&text))?;
        let database = parsed.default_database.ok_or_else(|| {
            ConfigError::new(
                "the MongoDB URL names no database; put it after the hosts, as in \
                 `mongodb://db-a/orders`",
            )
        })?;
        let hosts = match &parsed.host_info {
            HostInfo::HostIdentifiers(hosts) => list(hosts),
            HostInfo::DnsRecord(name) => name.clone(),
            _ => String::new(),
        };
        Ok(Self {
            origin: Origin::Url(text),
            address: url::redact(&format!("{hosts}/{database}")),
            database,
            pool_size: pool_size(parsed.max_pool_size),
            connect_timeout: connect_timeout(parsed.connect_timeout),
            root_certificate: None,
        })
    }

    pub(super) fn from_options(options: ClientOptions) -> Result<Self, ConfigError> {
        let database = options.default_database.clone().ok_or_else(|| {
            ConfigError::new("the MongoDB options name no database; set `default_database`")
        })?;
        Ok(Self {
            address: format!("{}/{database}", list(&options.hosts)),
            database,
            pool_size: pool_size(options.max_pool_size),
            connect_timeout: connect_timeout(options.connect_timeout),
            root_certificate: None,
            origin: Origin::Options(Box::new(options)),
        })
    }

    /// The application's clients are never the same, as nothing tells one from another.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        matches!((&self.origin, &other.origin), (Origin::Url(one), Origin::Url(other)) if one == other)
            && self.pool_size == other.pool_size
            && self.connect_timeout == other.connect_timeout
            && self.root_certificate == other.root_certificate
    }

    /// The options of a client of our own. This looks up a `mongodb+srv` name.
    pub(super) async fn options(&self) -> Result<ClientOptions, Error> {
        let mut options = match &self.origin {
            Origin::Url(url) => ClientOptions::parse(url.as_str()).await?,
            Origin::Options(theirs) => {
                // Our checks are no part of the application's traffic.
                let mut options = (**theirs).clone();
                options.command_event_handler = None;
                options.cmap_event_handler = None;
                options.min_pool_size = None;
                options
            }
        };
        let size = u32::try_from(self.pool_size).unwrap_or(u32::MAX);
        // One more for the `hello` before a write, which must not wait behind calls.
        options.max_pool_size = Some(size.saturating_add(1));
        options.min_pool_size = options.min_pool_size.map(|least| least.min(size));
        options.connect_timeout = Some(self.connect_timeout);
        // A retry that gave up during an election would leave its write in doubt, and count
        // against the node.
        let is_set = options.repl_set_name.is_some() || options.hosts.len() > 1;
        let patience = if is_set && options.direct_connection != Some(true) {
            self.connect_timeout.max(ELECTION)
        } else {
            self.connect_timeout
        };
        options.server_selection_timeout.get_or_insert(patience);
        if let Some(path) = &self.root_certificate {
            let mut tls = match options.tls.take() {
                Some(Tls::Enabled(tls)) => tls,
                _ => TlsOptions::default(),
            };
            tls.ca_file_path = Some(path.clone());
            options.tls = Some(Tls::Enabled(tls));
        }
        Ok(options)
    }
}

fn list(hosts: &[ServerAddress]) -> String {
    let hosts: Vec<_> = hosts.iter().map(ServerAddress::to_string).collect();
    hosts.join(",")
}

fn pool_size(given: Option<u32>) -> usize {
    given.map_or(POOL_SIZE, |size| size as usize)
}

/// To MongoDB, zero means no limit.
fn connect_timeout(given: Option<Duration>) -> Duration {
    match given {
        Some(Duration::ZERO) => Duration::MAX,
        given => given.unwrap_or(CONNECT_TIMEOUT),
    }
}

/// Says which part of a URL the driver refused, quoting no more than the name of an option.
fn malformed(text: &str) -> ConfigError {
    let (base, query) = text.split_once('?').unwrap_or((text, ""));
    // After a `?` in the password, the rest of it looks like options.
    if query.contains('@') || ConnectionString::parse(base).is_err() {
        return url::malformed(STORE, "the user, hosts or database cannot be read");
    }
    let refused = |option: &&str| ConnectionString::parse(format!("{base}?{option}")).is_err();
    let culprit = query.split('&').find(refused);
    // A name that has lost its `=` runs on into the value.
    let is_name = |(name, _): &(&str, &str)| {
        let is_secret = ["password", "token"].map(|it| name.to_ascii_lowercase().contains(it));
        name.bytes().all(|byte| byte.is_ascii_alphabetic()) && !is_secret.contains(&true)
    };
    let culprit = culprit.and_then(|option| option.split_once('='));
    ConfigError::new(match culprit.filter(is_name) {
        Some((name, _)) => format!(
            "malformed {STORE} URL: the option `{name}` is unknown, or its value cannot be used"
        ),
        None => format!("malformed {STORE} URL: its options cannot be read, or are in conflict"),
    })
}
