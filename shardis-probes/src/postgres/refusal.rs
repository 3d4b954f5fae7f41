//! A server's refusal of a login, in words that can be shown.

use std::{borrow::Cow, error::Error, fmt};

use shardis_core::Fault;
use sqlx::error::{DatabaseError, ErrorKind};

/// The server cuts a name short at 63 bytes.
const KEPT_OF_A_NAME: usize = 60;

#[derive(Debug)]
pub(super) struct LoginRefusal {
    pub(super) fault: Fault,
    pub(super) code: String,
    pub(super) message: String,
}

impl LoginRefusal {
    /// `None` if the message does not quote `user`.
    pub(super) fn conceal(message: &str, user: &str) -> Option<String> {
        if user.len() <= KEPT_OF_A_NAME {
            // In other languages the quotes are others.
            let is_edge =
                |side: Option<char>| side.is_none_or(|it| !it.is_alphanumeric() && it != '_');
            let (mut shown, mut rest) = (String::new(), message);
            while let Some((before, after)) = rest.split_once(user) {
                shown += before;
                let is_whole = is_edge(shown.chars().next_back()) && is_edge(after.chars().next());
                shown += if is_whole { "***" } else { user };
                rest = after;
            }
            return Some(shown + rest).filter(|shown| shown != message);
        }
        let start = &user[..user.floor_char_boundary(KEPT_OF_A_NAME)];
        message
            .split_once(start)
            .map(|(before, _)| format!("{before}***"))
    }
}

impl fmt::Display for LoginRefusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for LoginRefusal {}

impl DatabaseError for LoginRefusal {
    fn message(&self) -> &str {
        &self.message
    }

    fn code(&self) -> Option<Cow<'_, str>> {
        Some(Cow::Borrowed(&self.code))
    }

    fn as_error(&self) -> &(dyn Error + Send + Sync + 'static) {
        self
    }

    fn as_error_mut(&mut self) -> &mut (dyn Error + Send + Sync + 'static) {
        self
    }

    fn into_error(self: Box<Self>) -> Box<dyn Error + Send + Sync + 'static> {
        self
    }

    fn kind(&self) -> ErrorKind {
        ErrorKind::Other
    }
}
