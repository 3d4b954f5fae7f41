//! The secret that a hub and its reporters share.

use std::{fmt, hint::black_box, sync::Arc};

use axum::http::{HeaderMap, header::AUTHORIZATION};
use shardis_core::ConfigError;

const LONGEST: usize = 1024;

/// A bearer token. Its `Debug` output hides it.
#[derive(Clone)]
pub(super) struct Token(Arc<str>);

impl Token {
    pub(super) fn new(token: String) -> Result<Self, ConfigError> {
        if !(1..=LONGEST).contains(&token.len()) || !token.bytes().all(|b| b.is_ascii_graphic()) {
            return Err(ConfigError::new(format!(
                "the fleet token must be 1 to {LONGEST} visible ASCII characters, with no space or \
                 line break; `openssl rand -hex 32` makes a good one"
            )));
        }
        Ok(Self(token.into()))
    }

    pub(super) fn expose(&self) -> &str {
        &self.0
    }

    /// Whether a request with these headers bears this token.
    pub(super) fn admits(&self, headers: &HeaderMap) -> bool {
        headers
            .get(AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '))
            .is_some_and(|(scheme, given)| {
                scheme.eq_ignore_ascii_case("bearer") && self.equals(given.trim_start())
            })
    }

    /// Takes a time that depends on the length of `given`, and not on how much of it is right.
    fn equals(&self, given: &str) -> bool {
        let pairs = given.bytes().zip(self.0.bytes().cycle());
        let difference = pairs.fold(given.len() ^ self.0.len(), |sum, (a, b)| {
            black_box(sum | usize::from(a ^ b))
        });
        difference == 0
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}
