//! Checks on a URL that never repeat more of it than its scheme.

use shardis_core::ConfigError;

/// The scheme of `url`, if it starts with something that can only be one.
pub(crate) fn scheme(url: &str) -> Option<&str> {
    let (scheme, _) = url.split_once("://")?;
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '+' | '-' | '.');
    (!scheme.is_empty() && scheme.chars().all(allowed)).then_some(scheme)
}

/// The error for a URL that does not start with `expected`, as those of `store` do.
pub(crate) fn wrong_scheme(url: &str, store: &str, expected: &str) -> ConfigError {
    let found = match scheme(url) {
        Some(scheme) => format!("has the scheme `{scheme}`"),
        None if url.is_empty() => "is empty".into(),
        None => "has no scheme".into(),
    };
    ConfigError::new(format!(
        "a {store} URL starts with `{expected}`, and this one {found}"
    ))
}

/// Parses the URL of a network store, whose usual scheme is the first of `schemes`.
#[cfg(feature = "redis")]
pub(crate) fn parse(text: &str, store: &str, schemes: &[&str]) -> Result<url::Url, ConfigError> {
    let text = text.trim();
    let known = |found: &str| schemes.iter().any(|s| s.eq_ignore_ascii_case(found));
    if !scheme(text).is_some_and(known) {
        let usual = schemes.first().copied().unwrap_or_default();
        return Err(wrong_scheme(text, store, &format!("{usual}://")));
    }
    let url = url::Url::parse(text).map_err(|error| malformed(store, error))?;
    // `app:12/34@db` parses as host `app`, port 12 and path `34@db`: the password would be shown
    // as the address.
    if url.path().contains('@') || url.fragment().is_some() {
        return Err(malformed(store, "an `@` or `#` is out of place"));
    }
    Ok(url)
}

/// The error for a URL that cannot be read. `problem` must quote none of it.
pub(crate) fn malformed(store: &str, problem: impl std::fmt::Display) -> ConfigError {
    ConfigError::new(format!(
        "malformed {store} URL: {problem}; if the password holds any of / ? # @ & %, \
         percent-encode it"
    ))
}

/// Hides all that follows an `=`: a parameter that has strayed into a name may be the password.
pub(crate) fn redact(text: &str) -> String {
    match text.split_once('=') {
        Some((name, _)) => format!("{name}=***"),
        None => text.into(),
    }
}
