//! The error of building something from options that cannot work.

use std::fmt;

use crate::text;

/// A cluster, routing, policy or store was given options that cannot work. The message names the
/// option and the remedy, and holds no password.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ConfigError {
    message: String,
}

impl ConfigError {
    /// An error with this message, cleared of anything that looks like a password.
    pub fn new(message: impl AsRef<str>) -> Self {
        Self {
            message: text::redact(message.as_ref()),
        }
    }

    /// The same error, with where it arose put in front.
    #[doc(hidden)]
    #[must_use]
    pub fn within(self, place: impl fmt::Display) -> Self {
        Self::new(format!("{place}: {}", self.message))
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for ConfigError {}
