//! The server settings in a URL's `options`, for where they cannot be sent at start-up.

use std::iter;

pub(super) const SEARCH_PATH: &str = "search_path";

/// Names in lower case, and values.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Settings(pub(super) Vec<(String, String)>);

impl Settings {
    /// `None` if there is more in `options` than `-c name=value` and `--name=value`.
    pub(super) fn parse(options: &str) -> Option<Self> {
        let (mut words, mut all) = (words(options), Vec::new());
        while let Some(word) = words.next() {
            let setting = match word.strip_prefix("-c").or(word.strip_prefix("--"))? {
                "" => words.next()?,
                rest => rest.to_owned(),
            };
            let (name, value) = setting.split_once('=')?;
            all.push((name.to_ascii_lowercase().replace('-', "_"), value.into()));
        }
        Some(Self(all))
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        let found = self.0.iter().rfind(|(key, _)| key == name);
        found.map(|(_, value)| &**value)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }
}

/// Splits at spaces that no backslash escapes, as the server does.
fn words(text: &str) -> impl Iterator<Item = String> {
    let mut chars = text.chars().peekable();
    iter::from_fn(move || {
        while chars.next_if(char::is_ascii_whitespace).is_some() {}
        let mut word = String::new();
        while let Some(next) = chars.next_if(|next| !next.is_ascii_whitespace()) {
            word.extend(if next == '\\' {
                chars.next()
            } else {
                Some(next)
            });
        }
        (!word.is_empty()).then_some(word)
    })
}

/// Statements that make these settings, for the session or else until the transaction ends.
pub(super) fn script<'a>(
    settings: impl IntoIterator<Item = (&'a str, &'a str)>,
    is_local: bool,
) -> String {
    let statement = |(name, value): (&str, &str)| {
        if !is_local {
            let (name, value) = (literal(name), literal(value));
            return format!("select pg_catalog.set_config({name}, {value}, false);");
        }
        // Not a `SELECT`, which would take the transaction's snapshot.
        let value = match [SEARCH_PATH, "temp_tablespaces"].contains(&name) {
            true => Vec::from_iter(names(value).iter().map(|it| literal(it))).join(", "),
            false => literal(value),
        };
        let name = name.replace('"', r#""""#).replace('.', r#"".""#);
        format!(r#"set local "{name}" = {value};"#)
    };
    settings.into_iter().map(statement).collect()
}

/// The identifiers of a list, as the server reads them.
fn names(list: &str) -> Vec<String> {
    let (mut chars, mut is_quoted) = (list.chars().peekable(), false);
    let (mut all, mut name) = (Vec::new(), String::new());
    while let Some(next) = chars.next() {
        match next {
            '"' if is_quoted && chars.next_if_eq(&'"').is_some() => name.push('"'),
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => name.push(next),
            ',' => all.push(std::mem::take(&mut name)),
            _ if next.is_ascii_whitespace() => {}
            _ => name.push(next.to_ascii_lowercase()),
        }
    }
    all.push(name);
    all
}

/// Text as a constant, whatever the server's `standard_conforming_strings`.
pub(super) fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', r"\\").replace('\'', "''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn local_settings_keep_their_lists_and_stay_text() {
        let given = [(SEARCH_PATH, r#"Shop, "A, ""b""#), (r#"a.b";"#, "x, y")];
        let expected =
            r#"set local "search_path" = E'shop', E'A, "b';set local "a"."b"";" = E'x, y';"#;
        assert_eq!(script(given, true), expected);
    }

    #[test]
    fn options_are_read_as_the_server_reads_them() {
        let read = Settings::parse(r" -c search_path=a,\ b  -cWork_Mem=1MB --lock-timeout=it's\\");
        let read = read.unwrap();
        assert_eq!(read.get(SEARCH_PATH), Some("a, b"));
        assert_eq!(read.get("work_mem"), Some("1MB"));
        assert_eq!(
            read.get("lock_timeout").map(literal).unwrap(),
            r"E'it''s\\'"
        );
        for other in ["-e", "-c", "-c name", "name=value"] {
            assert_eq!(Settings::parse(other), None, "{other}");
        }
    }
}
