//! A secret that requests must bear.

use std::{fmt, hint::black_box, sync::Arc};

use axum::http::{HeaderMap, header::AUTHORIZATION};
use base64::{Engine, engine::general_purpose::STANDARD};
use shardis_core::ConfigError;

const LONGEST: usize = 1024;

/// A bearer token. Its `Debug` output hides it.
#[derive(Clone)]
pub(crate) struct Token(Arc<str>);

impl Token {
    pub(crate) fn new(token: String) -> Result<Self, ConfigError> {
        if !(1..=LONGEST).contains(&token.len()) || !token.bytes().all(|b| b.is_ascii_graphic()) {
            return Err(ConfigError::new(format!(
                "a token must be 1 to {LONGEST} visible ASCII characters, with no space or \
                 line break; `openssl rand -hex 32` makes a good one"
            )));
        }
        Ok(Self(token.into()))
    }

    pub(crate) fn expose(&self) -> &str {
        &self.0
    }

    /// Whether a request with these headers bears this token.
    pub(crate) fn admits(&self, headers: &HeaderMap) -> bool {
        headers
            .get(AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '))
            .is_some_and(|(scheme, given)| {
                scheme.eq_ignore_ascii_case("bearer") && self.equals(given.trim_start())
            })
    }

    /// A browser can be asked for a password, and not for a token.
    pub(crate) fn admits_a_browser(&self, headers: &HeaderMap) -> bool {
        let password = || {
            let (scheme, login) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
            let login = String::from_utf8(STANDARD.decode(login.trim()).ok()?).ok()?;
            let is_basic = scheme.eq_ignore_ascii_case("basic");
            Some(is_basic && self.equals(login.split_once(':')?.1))
        };
        password().unwrap_or(false)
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
