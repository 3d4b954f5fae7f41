//! Making text from drivers and users safe to show.

const HIDDEN: &str = "***";
const LONGEST_CAUSE: usize = 500;

/// Hides the passwords in `text`: those of URLs, and the values of `password=` settings.
///
/// This is a net under the stores, which keep their own secrets out of their messages.
pub fn redact(text: &str) -> String {
    hide_settings(&hide_in_urls(text))
}

/// A cause fit for one line of a report: redacted, with no control characters, and of bounded
/// length.
pub fn cause(text: &str) -> String {
    // Cut after redacting: a cut through a URL would hide the `@` that marks its password.
    let redacted = redact(text);
    let mut chars = redacted.trim().chars();
    let mut line: String = chars
        .by_ref()
        .take(LONGEST_CAUSE)
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect();
    if chars.next().is_some() {
        line.push('…');
    }
    line
}

fn hide_in_urls(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for word in text.split_inclusive(char::is_whitespace) {
        // The last `@`, not the first: a password that was not escaped may hold `@` and `/`.
        let parts = word.split_once("://").and_then(|(scheme, rest)| {
            let (credentials, host) = rest.rsplit_once('@')?;
            Some((scheme, credentials.split_once(':')?.0, host))
        });
        match parts {
            Some((scheme, user, host)) => out.extend([scheme, "://", user, ":", HIDDEN, "@", host]),
            None => out.push_str(word),
        }
    }
    out
}

fn hide_settings(text: &str) -> String {
    const SETTING: &str = "password=";
    // ASCII lowering keeps every byte offset.
    let lower = text.to_ascii_lowercase();
    let mut out = String::with_capacity(text.len());
    let mut done = 0;
    while let Some(found) = lower[done..].find(SETTING) {
        let start = done + found + SETTING.len();
        let value = &text[start..];
        let length = match value.chars().next() {
            Some(quote @ ('\'' | '"')) => value[1..].find(quote).map(|end| end + 2),
            _ => value.find(|c: char| c == '&' || c.is_whitespace()),
        };
        out.extend([&text[done..start], HIDDEN]);
        done = start + length.unwrap_or(value.len());
    }
    out + &text[done..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_are_hidden_and_the_rest_is_kept() {
        for (text, shown) in [
            ("at pg://app:s3@c/t@db/x now", "at pg://app:***@db/x now"),
            ("redis://:secret@cache", "redis://:***@cache"),
            ("pg://db/x?Password=s&a=1", "pg://db/x?Password=***&a=1"),
            ("password='a b' host=é", "password=*** host=é"),
            ("password=\"open", "password=***"),
            ("pg://app@db:5432/x", "pg://app@db:5432/x"),
        ] {
            assert_eq!(redact(text), shown);
        }
    }

    #[test]
    fn a_cause_is_one_short_line() {
        assert_eq!(cause("a\n\u{1b}b\n"), "a  b");
        assert_eq!(cause(&"é".repeat(9999)).chars().count(), LONGEST_CAUSE + 1);
    }
}
