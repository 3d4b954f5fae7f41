//! A whole topology file, and errors that say where in it they are.

use std::{collections::BTreeMap, path::Path, str::FromStr};

use serde::{Deserialize, Deserializer, de};
use shardis_core::{ConfigError, text};
use shardis_query::Cluster;
use toml::de::DeTable;

use super::{
    ClusterConfig, FromConfig, encoding,
    problem::{At, Problem, unquoted, without_secrets},
    schema::FileSection,
};

/// The format that this release reads, and that a file with no `version` has.
const VERSION: u32 = 1;

/// The clusters of a topology file. It also deserializes as a part of your own settings.
///
/// ```no_run
/// use shardis::{Cluster, config::TopologyFile, postgres::Postgres};
///
/// # async fn example() -> Result<(), shardis::ConfigError> {
/// let orders: Cluster<Postgres> = TopologyFile::load("shardis.toml")?.build("orders")?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct TopologyFile {
    clusters: BTreeMap<String, ClusterConfig>,
}

impl TopologyFile {
    /// Reads and checks a file. It blocks while it reads, so in a running service call it through
    /// `spawn_blocking`, or read the text yourself and `parse` it.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let text = encoding::read(path).map_err(ConfigError::new);
        let file = text.and_then(|text| Self::parse(&text));
        file.map_err(|error| error.within(path.display()))
    }

    /// Every cluster with its name, in order of name.
    pub fn clusters(&self) -> impl ExactSizeIterator<Item = (&str, &ClusterConfig)> {
        self.clusters.iter().map(|(name, c)| (name.as_str(), c))
    }

    /// The cluster with this name.
    pub fn cluster(&self, name: &str) -> Result<&ClusterConfig, ConfigError> {
        self.clusters.get(name).ok_or_else(|| {
            let names: Vec<_> = self.clusters.keys().collect();
            ConfigError::new(format!("there is no cluster {name:?}; there are {names:?}"))
        })
    }

    /// Builds the cluster with this name. To add to it first, use [`ClusterConfig::builder`].
    pub fn build<B: FromConfig>(&self, name: &str) -> Result<Cluster<B>, ConfigError> {
        self.cluster(name)?.builder(name)?.build()
    }

    /// Gives a running cluster the topology that this file has under its name, as
    /// [`Cluster::swap`] does. For a change that moves keys, pass that a
    /// [`builder`](ClusterConfig::builder) with `data_has_moved`.
    pub fn reload<B: FromConfig>(&self, cluster: &Cluster<B>) -> Result<(), ConfigError> {
        let name = cluster.name();
        cluster.swap(self.cluster(name)?.builder(name)?)
    }

    fn parse(text: &str) -> Result<Self, ConfigError> {
        let text = encoding::normalize(text);
        let error = |offset: Option<usize>, message: &str| {
            let error = ConfigError::new(text::cause(message));
            match offset.map(|offset| encoding::line_of(text.as_bytes(), offset)) {
                Some(line) => error.within(format_args!("line {line}")),
                None => error,
            }
        };
        // Only the message: the error's own display quotes the line, which may hold a password.
        let offset = |error: &toml::de::Error| error.span().map(|span| span.start);
        let (document, mistakes) = DeTable::parse_recoverable(&text);
        // The earliest, since the rest often follow from it.
        if let Some(syntax) = mistakes
            .iter()
            .min_by_key(|e| offset(e).unwrap_or(usize::MAX))
        {
            let message = format!("this is not valid TOML: {}", syntax.message());
            return Err(error(offset(syntax), &message));
        }
        let section = FileSection::deserialize(toml::Deserializer::from(document.clone()))
            .map_err(|shape| error(offset(&shape), &unquoted(shape.message())))?;
        Self::check(section).map_err(|p| error(p.offset(document.get_ref()), &p.message))
    }

    fn check(section: FileSection) -> Result<Self, Problem> {
        if let Some(version) = section.version.filter(|version| version.0 != VERSION) {
            let version = version.0;
            let message = format!("this release reads version {VERSION} files, not {version}");
            return Err(message).at("version");
        }
        if section.clusters.is_empty() {
            return Err("there are no clusters; start one with [clusters.NAME]").at("clusters");
        }
        let mut clusters = BTreeMap::new();
        for (name, cluster) in section.clusters {
            let checked = if name.trim().is_empty() || name.contains(char::is_control) {
                Err(Problem::new("a cluster's name must be visible text"))
            } else {
                ClusterConfig::check(cluster)
            };
            let cluster = checked.map_err(|problem| problem.at(&name).at("clusters"))?;
            clusters.insert(name, cluster);
        }
        Ok(Self { clusters })
    }
}

impl FromStr for TopologyFile {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        encoding::check_size(text.len() as u64).map_err(ConfigError::new)?;
        Self::parse(text)
    }
}

impl<'de> Deserialize<'de> for TopologyFile {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let section = FileSection::deserialize(from).map_err(without_secrets)?;
        Self::check(section).map_err(de::Error::custom)
    }
}
