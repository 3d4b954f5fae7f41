//! Why a member gave no answer, and whether it may have acted all the same.

use std::{error::Error, fmt};

use reqwest::StatusCode;

pub(super) enum Failure {
    /// The request never left.
    Unsent(String),
    /// The request may have arrived, but no usable answer came.
    Lost(String),
    /// The answer was an error, with etcd's message if it had one.
    Refused(StatusCode, String),
}

impl Failure {
    pub(super) fn garbled() -> Self {
        Self::Lost("the answer is not that of etcd's v3 gateway".to_owned())
    }

    /// Whether the request may have been carried out, or may yet be.
    pub(super) fn leaves_doubt(&self) -> bool {
        match self {
            Self::Unsent(_) => false,
            Self::Lost(_) => true,
            // The gateway says 408, or in later versions 499, of a call cancelled on its way.
            Self::Refused(status, _) => {
                !status.is_client_error() || matches!(status.as_u16(), 408 | 499)
            }
        }
    }

    /// Whether the token has expired, predates a change of roles, or is missing.
    pub(super) fn wants_login(&self) -> bool {
        matches!(self, Self::Refused(StatusCode::UNAUTHORIZED, _))
            || self.says("revision of auth store is old")
            || self.says("user name is empty")
    }

    pub(super) fn needs_no_login(&self) -> bool {
        self.says("authentication is not enabled")
    }

    /// What the failure of a login means for the request that was waiting for it.
    pub(super) fn of_login(self, password: &str) -> Self {
        Self::Unsent(format!("cannot log in: {}", self.hiding(password)))
    }

    /// The same failure, in case whatever answered has quoted `secret`.
    pub(super) fn hiding(self, secret: &str) -> Self {
        match self {
            Self::Refused(status, message) if !secret.is_empty() => {
                Self::Refused(status, message.replace(secret, "***"))
            }
            other => other,
        }
    }

    /// etcd gives many refusals the same code, so only their words tell them apart.
    fn says(&self, words: &str) -> bool {
        matches!(self, Self::Refused(_, message) if message.contains(words))
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        // The outer errors say only that a request failed.
        let mut cause: &dyn Error = &error;
        while let Some(inner) = cause.source() {
            cause = inner;
        }
        if error.is_connect() {
            Self::Unsent(cause.to_string())
        } else {
            Self::Lost(cause.to_string())
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(status, message) if message.is_empty() => {
                write!(f, "the answer was {status}")
            }
            Self::Unsent(cause) | Self::Lost(cause) | Self::Refused(_, cause) => f.write_str(cause),
        }
    }
}
