//! Taking a URL apart. General parsers will not do: libpq allows no host, or several.

use percent_encoding::percent_decode_str;
use shardis_core::ConfigError;

use crate::common::url;

const STORE: &str = "Postgres";

pub(super) fn malformed(problem: &str) -> ConfigError {
    url::malformed(STORE, problem)
}

/// Every part of a URL as a parameter, in order.
pub(super) fn split(text: &str) -> Result<Vec<(String, String)>, ConfigError> {
    let text = text.trim();
    let known = |scheme: &&str| matches!(&*scheme.to_ascii_lowercase(), "postgres" | "postgresql");
    let Some(scheme) = url::scheme(text).filter(known) else {
        return Err(url::wrong_scheme(text, STORE, "postgres://"));
    };
    let rest = &text[scheme.len() + "://".len()..];
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
    // `app:12/34@db` would be host `app`, port 12 and database `34@db`: the password would be shown
    // as the address.
    if database.contains('@') || text.contains('#') {
        return Err(malformed("an `@` or `#` is out of place"));
    }
    let (login, places) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = places.split(',').map(host_and_port).unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));

    let mut all = Vec::new();
    for (key, value) in [
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database.trim_start_matches('/')),
    ] {
        if !value.is_empty() {
            all.push((key.to_owned(), decode(value)?));
        }
    }
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (key, value) = pair
            .split_once('=')
            .ok_or_else(|| malformed("a parameter has no `=`"))?;
        // libpq takes a `+` as it is, but URL builders write one for each space in the options.
        let value = match key.starts_with("options") {
            true => decode(&value.replace('+', " "))?,
            false => decode(value)?,
        };
        all.push((decode(key)?, value));
    }
    Ok(all)
}

fn host_and_port(place: &str) -> (&str, &str) {
    match place.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => (host, port),
        _ => (place, ""),
    }
}

fn decode(text: &str) -> Result<String, ConfigError> {
    match percent_decode_str(text).decode_utf8() {
        Ok(text) if !text.contains('\0') => Ok(text.into_owned()),
        _ => Err(malformed("it holds a NUL, or bytes that are not UTF-8")),
    }
}
