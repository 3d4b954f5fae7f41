//! The error for a key that cannot be placed.

use std::fmt;

/// A routing cannot place a key. It never guesses instead.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RoutingError(String);

impl RoutingError {
    /// An error with this message. Leave the key's value out of it: keys may be personal data.
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    pub(super) fn wrong_type(routing: &str, takes: &str, key: &crate::Key<'_>) -> Self {
        let given = key.type_name();
        Self(format!(
            "{routing} routing places {takes} keys, not {given} keys"
        ))
    }
}

impl fmt::Display for RoutingError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for RoutingError {}
