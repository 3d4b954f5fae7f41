//! Where a node's connections lead.

use std::{iter, sync::Arc};

use sqlx::{PgPool, postgres::PgConnectOptions};

use super::settings::{SEARCH_PATH, Settings};
use crate::{common::url::redact, sql::connect_alike};

/// Where a node's connections come from.
#[derive(Clone)]
pub(super) enum Source {
    Own(Arc<Target>),
    Pool(PgPool),
}

impl Source {
    /// Read anew each time: the owner of a pool may rotate its password.
    pub(super) fn target(&self) -> Arc<Target> {
        match self {
            Self::Own(target) => Arc::clone(target),
            Self::Pool(pool) => Arc::new(Target::at((*pool.connect_options()).clone())),
        }
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Own(one), Self::Own(other)) => one.is_same(other),
            // The handles of one pool share its options.
            (Self::Pool(one), Self::Pool(other)) => std::ptr::eq(one.options(), other.options()),
            _ => false,
        }
    }
}

/// libpq's `target_session_attrs`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) enum Wanted {
    #[default]
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

impl Wanted {
    /// What is wrong with such a server, if anything.
    pub(super) fn objection(self, is_standby: bool, is_read_only: bool) -> Option<&'static str> {
        match self {
            Self::ReadWrite if is_read_only => Some("is read-only"),
            Self::ReadOnly if !is_read_only => Some("takes writes"),
            Self::Primary if is_standby => Some("is a standby"),
            Self::Standby | Self::PreferStandby if !is_standby => Some("is no standby"),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub(super) struct Target {
    pub(super) first: PgConnectOptions,
    pub(super) others: Vec<PgConnectOptions>,
    /// Kept out of the options above, from which nothing can be taken out again.
    pub(super) settings: Settings,
    pub(super) wanted: Wanted,
    pub(super) is_shuffled: bool,
}

impl Target {
    pub(super) fn at(options: PgConnectOptions) -> Self {
        Self {
            first: options,
            others: Vec::new(),
            settings: Settings::default(),
            wanted: Wanted::Any,
            is_shuffled: false,
        }
    }

    pub(super) fn hosts(&self) -> impl Iterator<Item = &PgConnectOptions> {
        iter::once(&self.first).chain(&self.others)
    }

    pub(super) fn edited(&self, edit: impl Fn(PgConnectOptions) -> PgConnectOptions) -> Self {
        Self {
            first: edit(self.first.clone()),
            others: self.others.iter().cloned().map(edit).collect(),
            settings: self.settings.clone(),
            ..*self
        }
    }

    /// With those that are fixed in the options; `None` if those cannot be read.
    pub(super) fn all_settings(&self) -> Option<Settings> {
        let mut all = Settings::parse(self.first.get_options().unwrap_or_default())?;
        all.0.extend_from_slice(&self.settings.0);
        Some(all)
    }

    fn is_same(&self, other: &Self) -> bool {
        let (one_kind, other_kind) = (
            (self.wanted, self.is_shuffled),
            (other.wanted, other.is_shuffled),
        );
        one_kind == other_kind
            && self.settings == other.settings
            && self.address() == other.address()
            && iter::zip(self.hosts(), other.hosts()).all(|(one, other)| connect_alike(one, other))
    }

    /// Its hosts, as `host:port`.
    pub(super) fn server(&self) -> String {
        Vec::from_iter(self.hosts().map(place)).join(",")
    }

    /// As `host:port/database`, and the schemas that it is set to.
    pub(super) fn address(&self) -> String {
        let database = self.first.get_database();
        // By default it has the user's name, which may have come from a secret variable.
        let database = redact(database.unwrap_or_default());
        let settings = self.all_settings().unwrap_or_default();
        match settings.get(SEARCH_PATH) {
            Some(path) => format!("{}/{database} ({})", self.server(), redact(path)),
            None => format!("{}/{database}", self.server()),
        }
    }
}

pub(super) fn place(options: &PgConnectOptions) -> String {
    let host = match options.get_socket() {
        Some(folder) => folder.to_string_lossy(),
        None => options.get_host().into(),
    };
    format!("{}:{}", redact(&host), options.get_port())
}

/// Whether a parameter has become part of a name, as with `&` written for `?`.
pub(super) fn has_stray_parameter(options: &PgConnectOptions) -> bool {
    let database = options.get_database().unwrap_or_default();
    database.contains('=') || options.get_username().contains('=')
}
