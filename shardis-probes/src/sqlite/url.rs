//! Reading a SQLite URL.

use std::{
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering},
};

use shardis_core::ConfigError;
use sqlx::sqlite::SqliteConnectOptions;

use crate::{
    common::url,
    sql::{connect_alike, errors},
};

/// Which database a node is, and how to open it.
#[derive(Clone)]
pub(super) struct Target {
    pub(super) options: SqliteConnectOptions,
    /// `None` for a database in memory.
    pub(super) path: Option<PathBuf>,
    pub(super) create: bool,
}

impl Target {
    pub(super) fn from_url(text: &str) -> Result<Self, ConfigError> {
        let text = text.trim();
        if !text.starts_with("sqlite:") && text != ":memory:" {
            return Err(url::wrong_scheme(text, "SQLite", "sqlite:"));
        }
        let options: SqliteConnectOptions = text.parse().map_err(|error| {
            ConfigError::new(format!(
                "malformed SQLite URL: {}",
                errors::describe(&error)
            ))
        })?;
        let (name, query) = text.split_once('?').unwrap_or((text, ""));
        let has = |wanted| query.split('&').any(|parameter| parameter == wanted);
        if name.ends_with(":memory:") || has("mode=memory") {
            return Ok(Self::in_memory());
        }
        let target = Self::from_path(options.get_filename())?;
        Ok(Self {
            options,
            create: has("mode=rwc"),
            ..target
        })
    }

    pub(super) fn from_path(path: &Path) -> Result<Self, ConfigError> {
        match path.to_str() {
            Some(":memory:") => Ok(Self::in_memory()),
            // SQLite would give each connection a temporary database of its own.
            Some("") => Err(ConfigError::new(
                "a SQLite node needs the path of a file, or `sqlite::memory:`",
            )),
            Some(name) if name.starts_with("file:") => Err(ConfigError::new(
                "SQLite's `file:` names are not supported; write `sqlite://` and the path",
            )),
            Some(name) if !name.contains('\0') => Ok(Self {
                options: SqliteConnectOptions::new().filename(path),
                path: Some(path.into()),
                create: false,
            }),
            _ => Err(ConfigError::new(
                "the path of a SQLite file must be UTF-8, with no NUL in it",
            )),
        }
    }

    /// Connections share a `memdb` database by its name, with the locking of a file. sqlx's own
    /// choice, a shared cache, waits for locks with no time limit.
    fn in_memory() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let name = format!("/shardis-{}", NEXT.fetch_add(1, Ordering::Relaxed));
        Self {
            options: SqliteConnectOptions::new().filename(name).vfs("memdb"),
            path: None,
            create: true,
        }
    }

    /// Any two databases in memory are the same, so that a swap keeps the rows.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        // The driver sets `create_if_missing` itself at each connect.
        let rest = |target: &Self| target.options.clone().filename("").create_if_missing(false);
        self.path == other.path
            && self.create == other.create
            && connect_alike(&rest(self), &rest(other))
    }

    pub(super) fn address(&self) -> String {
        match &self.path {
            Some(path) => path.display().to_string(),
            None => ":memory:".into(),
        }
    }
}
