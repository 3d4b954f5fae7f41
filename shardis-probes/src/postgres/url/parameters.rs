//! Which of libpq's parameters can be honoured.

use std::{collections::BTreeMap, env};

use shardis_core::ConfigError;

use super::split::malformed;

enum Rule {
    /// It is acted on.
    Read,
    /// It tunes what sqlx does not offer, and makes nothing less safe.
    Ignored,
    /// These values ask for what happens anyway, and no other can be had.
    Only(&'static [&'static str]),
}
use Rule::{Ignored, Only, Read};

/// Each with the variable that stands in for it, unless sqlx reads that well enough itself.
const PARAMETERS: &[(&str, &str, Rule)] = &[
    ("application_name", "PGAPPNAME", Read),
    (
        "channel_binding",
        "PGCHANNELBINDING",
        Only(&["disable", "prefer"]),
    ),
    (
        "client_encoding",
        "",
        Only(&["auto", "utf8", "utf-8", "unicode"]),
    ),
    ("connect_timeout", "PGCONNECT_TIMEOUT", Read),
    ("dbname", "", Read),
    ("fallback_application_name", "", Read),
    ("gssdelegation", "", Ignored),
    ("gssencmode", "PGGSSENCMODE", Only(&["disable", "prefer"])),
    ("gsslib", "", Ignored),
    ("host", "PGHOST", Read),
    ("hostaddr", "PGHOSTADDR", Read),
    ("keepalives", "", Ignored),
    ("keepalives_count", "", Ignored),
    ("keepalives_idle", "", Ignored),
    ("keepalives_interval", "", Ignored),
    ("krbsrvname", "", Ignored),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS", Read),
    ("max_protocol_version", "", Ignored),
    ("min_protocol_version", "", Only(&["3.0"])),
    ("options", "", Read),
    ("passfile", "", Only(&[])),
    ("password", "", Read),
    ("port", "PGPORT", Read),
    ("replication", "", Only(&["0", "false", "no", "off"])),
    ("require_auth", "PGREQUIREAUTH", Only(&[])),
    ("requirepeer", "PGREQUIREPEER", Only(&[])),
    ("service", "", Only(&[])),
    ("ssl_max_protocol_version", "", Only(&["tlsv1.3"])),
    (
        "ssl_min_protocol_version",
        "PGSSLMINPROTOCOLVERSION",
        Only(&["tlsv1", "tlsv1.1", "tlsv1.2"]),
    ),
    ("sslcert", "", Read),
    ("sslcertmode", "PGSSLCERTMODE", Only(&["allow"])),
    ("sslcompression", "", Ignored),
    ("sslcrl", "PGSSLCRL", Only(&[])),
    ("sslcrldir", "PGSSLCRLDIR", Only(&[])),
    ("sslkey", "", Read),
    ("sslmode", "PGSSLMODE", Read),
    ("sslnegotiation", "PGSSLNEGOTIATION", Only(&["postgres"])),
    ("sslpassword", "", Only(&[])),
    ("sslrootcert", "PGSSLROOTCERT", Read),
    ("sslsni", "", Only(&["1"])),
    ("target_session_attrs", "PGTARGETSESSIONATTRS", Read),
    ("tcp_user_timeout", "", Ignored),
    ("user", "", Read),
    // Not libpq's.
    ("pooler", "", Read),
    ("statement-cache-capacity", "", Read),
];

/// The values in force, by libpq's names.
pub(super) struct Parameters(BTreeMap<&'static str, String>);

impl Parameters {
    pub(super) fn new(given: Vec<(String, String)>) -> Result<Self, ConfigError> {
        let (mut all, mut follows_password) = (BTreeMap::<_, String>::new(), false);
        let last_with_at = given
            .iter()
            .rposition(|(k, v)| k.contains('@') || v.contains('@'));
        for (place, (key, value)) in given.iter().enumerate() {
            let (name, value) = respell(key, value);
            let Some(&(name, ..)) = PARAMETERS.iter().find(|known| known.0 == name) else {
                // Even a name may be the tail of a password with a `?` or an `&` in it.
                return Err(match follows_password || last_with_at >= Some(place) {
                    true => malformed("a parameter is unknown, or an `@` or `&` is out of place"),
                    false => refused(key, "is unknown"),
                });
            };
            // The login's own password comes before the host, and has a clear end.
            follows_password = name.ends_with("password") && (place > 1 || given.len() <= 2);
            if name == "sslmode" && value.is_empty() {
                return Err(refused(key, "is empty"));
            }
            // A plain yes or no never weakens a mode that has been named.
            let is_vague = name == "sslmode" && !key.ends_with("mode");
            match all.get_mut(name) {
                Some(earlier)
                    if is_vague && (value == "prefer" || earlier.starts_with("verify")) => {}
                Some(earlier) if name == "options" => *earlier += &format!(" {value}"),
                _ => drop(all.insert(name, value)),
            }
        }
        for (name, variable, rule) in PARAMETERS {
            let mut source = *name;
            if !all.contains_key(name)
                && !variable.is_empty()
                && let Ok(value) = env::var(variable)
            {
                all.insert(name, value);
                source = variable;
            }
            let value = all.get(name).filter(|value| !value.is_empty());
            if let (Only(possible), Some(value)) = (rule, value)
                && !possible.contains(&&*value.to_ascii_lowercase())
            {
                return Err(match possible.join(", ") {
                    none if none.is_empty() => refused(source, "is not supported"),
                    some => refused(source, &format!("is supported only as one of {some}")),
                });
            }
        }
        if env::var("PGREQUIRESSL").is_ok_and(|value| value.starts_with('1')) {
            all.entry("sslmode").or_insert_with(|| "require".into());
        }
        Ok(Self(all))
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        let value = self.0.get(name)?;
        (!value.is_empty()).then_some(value)
    }

    /// The meaning of a parameter that is one of a few words.
    pub(super) fn choice<T: Copy>(
        &self,
        name: &str,
        all: &[(&str, T)],
    ) -> Result<Option<T>, ConfigError> {
        let meaning = |value| {
            let found = all.iter().find(|(word, _)| *word == value);
            found.map(|(_, meaning)| *meaning).ok_or_else(|| {
                let words: Vec<_> = all.iter().map(|(word, _)| *word).collect();
                refused(name, &format!("must be one of {}", words.join(", ")))
            })
        };
        self.get(name).map(meaning).transpose()
    }
}

/// Turns the older spellings of libpq, and those of sqlx, JDBC and Prisma, into today's.
fn respell<'a>(key: &'a str, value: &str) -> (&'a str, String) {
    let setting = key
        .strip_prefix("options[")
        .and_then(|it| it.strip_suffix(']'));
    if let Some(name) = setting {
        let escaped = format!("{name}={value}")
            .replace('\\', r"\\")
            .replace(' ', r"\ ");
        return ("options", format!("-c {escaped}"));
    }
    let (key, value) = match (key, value) {
        ("ssl-mode", _) => ("sslmode", value),
        ("ssl-ca" | "ssl-root-cert", _) => ("sslrootcert", value),
        ("ssl-cert", _) => ("sslcert", value),
        ("ssl-key", _) => ("sslkey", value),
        ("ssl", "true" | "1") | ("requiressl", "1") => ("sslmode", "require"),
        ("ssl", "false" | "0") | ("requiressl", "0") => ("sslmode", "prefer"),
        ("pgbouncer", "true") => ("pooler", "transaction"),
        other => other,
    };
    (key, value.to_owned())
}

pub(super) fn refused(name: &str, problem: &str) -> ConfigError {
    let name = name.escape_debug();
    ConfigError::new(format!("the Postgres parameter `{name}` {problem}"))
}
