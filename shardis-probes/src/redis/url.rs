//! Reading a Redis URL without letting its password out.

use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};
use shardis_core::ConfigError;

use crate::common::url;

const STORE: &str = "Redis";

pub(super) fn parse(text: &str) -> Result<ConnectionInfo, ConfigError> {
    let given = url::parse(text, STORE, &["redis", "rediss"])?;
    if given.query().is_some_and(|query| query.contains('@')) {
        return Err(url::malformed(STORE, "an `@` is out of place"));
    }
    let database = given.path().trim_matches('/');
    if !database.is_empty() && database.parse::<u32>().is_err() {
        return Err(url::malformed(STORE, "the database must be a number"));
    }
    for (index, (key, value)) in given.query_pairs().enumerate() {
        if key != "protocol" {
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

/// Where `info` leads, as `host:port/database`.
pub(super) fn address(info: &ConnectionInfo) -> String {
    let database = info.redis_settings().db();
    match info.addr() {
        ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. }
            if host.contains(':') =>
        {
            format!("[{host}]:{port}/{database}")
        }
        other => format!("{other}/{database}"),
    }
}
