//! I/O errors in the words that reports use.

use std::{
    io::{Error, ErrorKind},
    time::Duration,
};

use shardis_core::time::Human;

/// A short, lower-case cause, the same on every platform for the common failures.
pub(crate) fn describe(error: &Error) -> String {
    match error.kind() {
        ErrorKind::ConnectionRefused => "connection refused".into(),
        ErrorKind::ConnectionReset | ErrorKind::ConnectionAborted => "connection reset".into(),
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe => "connection closed".into(),
        _ => {
            let text = error.to_string();
            lower_first(text.split(" (os error").next().unwrap_or(&text))
        }
    }
}

/// The error of a connection that was not ready within `limit`.
pub(crate) fn connect_timed_out(limit: Duration) -> Error {
    let message = format!("no connection after {}", Human(limit));
    Error::new(ErrorKind::TimedOut, message)
}

/// Lowers the capital that starts a sentence, and leaves an acronym alone.
fn lower_first(text: &str) -> String {
    let mut chars = text.chars();
    match (chars.next(), chars.as_str()) {
        (Some(first), rest) if rest.starts_with(char::is_lowercase) => {
            first.to_lowercase().chain(rest.chars()).collect()
        }
        _ => text.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn causes_are_short_and_lower_case() {
        for (error, cause) in [
            (ErrorKind::ConnectionRefused.into(), "connection refused"),
            (Error::other("No route (os error 113)"), "no route"),
            (Error::other("TLS alert"), "TLS alert"),
        ] {
            assert_eq!(describe(&error), cause);
        }
    }
}
