//! Reading a Redis URL without letting its password out.

use percent_encoding::percent_decode_str;
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};
use shardis_core::ConfigError;

use super::sentinel::{Place, Plan};
use crate::common::url;

const STORE: &str = "Redis";

const SENTINEL_PORT: u16 = 26379;

/// For a Sentinel URL, the address in the first part is a stand-in.
pub(super) fn parse(text: &str) -> Result<(ConnectionInfo, Option<Plan>), ConfigError> {
    let text = text.trim();
    let scheme = url::scheme(text).unwrap_or_default().to_ascii_lowercase();
    let Some(plain) = scheme
        .strip_suffix("+sentinel")
        .filter(|it| matches!(*it, "redis" | "rediss"))
    else {
        return Ok((parse_plain(text)?, None));
    };
    let rest = &text[scheme.len() + "://".len()..];
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
    if path.contains('@') || query.contains('@') || text.contains('#') {
        return Err(url::malformed(STORE, "an `@` or `#` is out of place"));
    }
    let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let (name, database) = path.split_once('/').unwrap_or((path, ""));
    // With such a character, the name has run on into what may be a password.
    if name.is_empty() || name.contains([' ', ';', '&', '=']) {
        return Err(ConfigError::new(
            "a Sentinel URL needs the primary's name after the hosts, as in \
             `redis+sentinel://s1,s2/orders`",
        ));
    }
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let mut plan = Plan {
        sentinels: hosts.split(',').map(place).collect::<Result<_, _>>()?,
        name: decode(name),
        user: None,
        password: None,
        uses_tls: plain == "rediss",
    };
    let mut others = Vec::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=').unwrap_or_default() {
            ("sentinel_username", user) => plan.user = Some(decode(user)),
            ("sentinel_password", password) => plan.password = Some(decode(password)),
            ("sentinel_tls", on @ ("true" | "false")) => plan.uses_tls = on == "true",
            ("protocol", _) => others.push(pair),
            _ => {
                let known = "protocol, sentinel_username, sentinel_password and sentinel_tls (true or false)";
                return Err(url::malformed(
                    STORE,
                    format_args!("its parameters can be only {known}"),
                ));
            }
        }
    }
    let info = parse_plain(&format!(
        "{plain}://{login}sentinel/{database}?{}",
        others.join("&")
    ))?;
    Ok((info, Some(plan)))
}

fn place(text: &str) -> Result<Place, ConfigError> {
    let parsed = url::parse(&format!("redis://{text}"), STORE, &["redis"])?;
    let host = parsed
        .host_str()
        .ok_or_else(|| url::malformed(STORE, "a sentinel's host is missing"))?;
    Ok((
        host.trim_matches(['[', ']']).into(),
        parsed.port().unwrap_or(SENTINEL_PORT),
    ))
}

fn parse_plain(text: &str) -> Result<ConnectionInfo, ConfigError> {
    let given = url::parse(text, STORE, &["redis", "rediss"])?;
    if given.query().is_some_and(|query| query.contains('@')) {
        return Err(url::malformed(STORE, "an `@` is out of place"));
    }
    let database = given.path().trim_matches('/');
    if !database.is_empty() && database.parse::<u32>().is_err() {
        return Err(url::malformed(STORE, "the database must be a number"));
    }
    for (index, (key, value)) in given.query_pairs().enumerate() {
        if key.starts_with("ssl") || key.starts_with("tls") {
            return Err(ConfigError::new(
                "a Redis URL takes no ssl or tls parameter; for TLS, start it with `rediss://`",
            ));
        } else if key != "protocol" {
            // By position: even the name may be part of a password.
            let position = index + 1;
            tracing::warn!(position, "ignoring an unknown parameter of a Redis URL");
        } else if !matches!(&*value, "2" | "3" | "resp2" | "resp3") {
            return Err(url::malformed(STORE, "protocol must be resp2 or resp3"));
        }
    }
    // The driver's own message may quote the URL.
    let problem = "the host is missing or a wildcard, or the login is not UTF-8";
    let info = given.as_str().into_connection_info();
    info.map_err(|_| url::malformed(STORE, problem))
}

/// As `host:port/database`, or `sentinels/name/database`.
pub(super) fn address(info: &ConnectionInfo, sentinels: Option<&Plan>) -> String {
    let database = info.redis_settings().db();
    let shown = |host: &str, port| match host.contains(':') {
        true => format!("[{}]:{port}", url::redact(host)),
        false => format!("{}:{port}", url::redact(host)),
    };
    match (info.addr(), sentinels) {
        (
            _,
            Some(Plan {
                sentinels, name, ..
            }),
        ) => {
            let all = Vec::from_iter(sentinels.iter().map(|(host, port)| shown(host, port)));
            format!("{}/{}/{database}", all.join(","), url::redact(name))
        }
        (ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. }, _) => {
            format!("{}/{database}", shown(host, port))
        }
        (other, _) => format!("{other}/{database}"),
    }
}
