//! `${NAME}` in a URL.

use std::env::{self, VarError};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

/// Fills in variables from the environment. In a user name, password or parameter the value is
/// percent-encoded. Anywhere else it may be a host, a path or the whole URL, and goes in as it is.
pub(super) fn expand(template: &str) -> Result<String, String> {
    let (mut url, mut rest) = (String::new(), template.trim());
    while let Some((before, after)) = rest.split_once("${") {
        url += before;
        // What follows is not quoted, since it may be the rest of a password.
        let (name, after) = after
            .split_once('}')
            .filter(|(name, _)| is_name(name))
            .ok_or(
                "`${` must be followed by a variable's name and `}`; for a plain `$`, write %24",
            )?;
        let value = env::var(name).map_err(|error| match error {
            VarError::NotPresent => {
                format!("the environment variable {name} is not set; set it, or write its value")
            }
            VarError::NotUnicode(_) => format!("the environment variable {name} is not UTF-8"),
        })?;
        let before_host = after
            .split('?')
            .next()
            .is_some_and(|part| part.contains('@'));
        let in_login = before_host && url.split_once("://").is_some_and(|(_, r)| !r.contains('/'));
        if in_login || (url.contains('?') && url.rsplit('&').next().is_some_and(has_key)) {
            url.extend(utf8_percent_encode(&value, RESERVED));
        } else {
            url += &value;
        }
        rest = after;
    }
    Ok(url + rest)
}

fn has_key(parameter: &str) -> bool {
    parameter.contains('=')
}

fn is_name(name: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || c == '_';
    !name.is_empty() && name.chars().all(allowed)
}
