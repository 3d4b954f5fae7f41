//! A mistake in a description, with the way to where it is.

use std::fmt;

use serde::de;
use shardis_core::{ConfigError, text};
use toml::de::DeTable;

pub(super) struct Problem {
    /// Innermost first.
    path: Vec<Step>,
    pub(super) message: String,
}

enum Step {
    Key(String),
    Index(usize),
}

impl Problem {
    pub(super) fn new(message: impl fmt::Display) -> Self {
        Self {
            path: Vec::new(),
            message: message.to_string(),
        }
    }

    /// From the error of an option's own check, whose message starts with the option's name.
    pub(super) fn of_option(error: &ConfigError) -> Self {
        let problem = Self::new(error);
        let name = problem.message.split(' ').next().unwrap_or_default();
        match name.to_owned() {
            name if name.contains('_') => problem.at(&name),
            _ => problem,
        }
    }

    /// Says that what has the problem is the value of this key.
    pub(super) fn at(mut self, key: &str) -> Self {
        self.path.push(Step::Key(key.to_owned()));
        self
    }

    /// Says that what has the problem is this item of the list under this key.
    pub(super) fn at_item(mut self, key: &str, index: usize) -> Self {
        self.path.push(Step::Index(index));
        self.at(key)
    }

    /// Where in the text the path leads, or else the last part of it that is written there.
    pub(super) fn offset(&self, document: &DeTable<'_>) -> Option<usize> {
        let mut steps = self.path.iter().rev();
        let Step::Key(first) = steps.next()? else {
            return None;
        };
        let mut value = document.get(first.as_str())?;
        for step in steps {
            let inner = match step {
                Step::Key(key) => value.get_ref().get(key.as_str()),
                Step::Index(index) => value.get_ref().get(*index),
            };
            match inner {
                Some(inner) => value = inner,
                None => break,
            }
        }
        Some(value.span().start)
    }
}

/// For formats with no lines: `shards[1].url: what is wrong`.
impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut path = String::new();
        for step in self.path.iter().rev() {
            path += &match step {
                Step::Key(key) => format!(".{key}"),
                Step::Index(index) => format!("[{index}]"),
            };
        }
        match path.strip_prefix('.') {
            Some(path) => write!(f, "{path}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

pub(super) trait At<T> {
    /// Turns an error into a problem with the value of this key.
    fn at(self, key: &str) -> Result<T, Problem>;
}

impl<T, E: fmt::Display> At<T> for Result<T, E> {
    fn at(self, key: &str) -> Result<T, Problem> {
        self.map_err(|error| Problem::new(error).at(key))
    }
}

/// Serde quotes text that is in the wrong place, and that text is often a URL.
pub(super) fn unquoted(message: &str) -> String {
    // Some formats put a path first.
    let Some((path, rest)) = message.split_once("invalid type: string ") else {
        return message.to_owned();
    };
    match rest.rsplit_once(", expected ") {
        Some((_, expected)) => format!("{path}invalid type: text, expected {expected}"),
        None => format!("{path}invalid type: text"),
    }
}

/// Another format's error with no secret in it. One that has none keeps its own form and position.
pub(super) fn without_secrets<E: de::Error>(error: E) -> E {
    let message = error.to_string();
    match text::redact(&unquoted(&message)) {
        clean if clean == message => error,
        clean => E::custom(clean),
    }
}
