//! One cluster's checked description.

use std::{collections::HashSet, fmt, sync::Arc};

use serde::{Deserialize, Deserializer, de};
use shardis_core::{Backend, ConfigError, HealthOptions, Placement, Routing};
use shardis_query::{Cluster, ClusterBuilder};

use super::{
    FromConfig, Store,
    problem::{At, Problem, without_secrets},
    routing::routing,
    schema::{ClusterSection, ShardSection},
    store::StoreSection,
    stores,
    values::set,
    variables::expand,
};

/// One cluster of a [`TopologyFile`](super::TopologyFile), checked and with its variables filled
/// in. It also deserializes as a field of your own settings, in any self-describing format.
#[derive(Clone)]
pub struct ClusterConfig {
    section: Arc<ClusterSection>,
    store: Store,
    routing: Routing,
    placement: Placement,
    /// Each shard's URLs, the primary's first.
    urls: Vec<Vec<String>>,
}

impl ClusterConfig {
    pub(super) fn check(section: ClusterSection) -> Result<Self, Problem> {
        let (mut store, mut urls, mut ids) = (None, Vec::new(), HashSet::new());
        for (index, shard) in section.shards.iter().enumerate() {
            let checked = check_id(&shard.id.text, &mut ids).at("id");
            let checked = checked.and_then(|()| shard_urls(shard, &mut store));
            urls.push(checked.map_err(|problem| problem.at_item("shards", index))?);
        }
        let Some(store) = store else {
            return Err(Problem::new(
                "there are no shards; add one, with an `id` and a `url`",
            ));
        };
        section.store.check(store).map_err(|p| p.at("store"))?;
        check_nodes(store, &urls, &section.store)?;
        section.health.check()?;
        check_options(&section)?;
        let routing = routing(&section)?;
        let ids = section.shards.iter().map(|shard| &shard.id.text);
        Ok(Self {
            placement: Placement::new(routing.clone(), ids).at("routing")?,
            section: Arc::new(section),
            store,
            routing,
            urls,
        })
    }

    /// The store that its URLs name.
    pub fn store(&self) -> Store {
        self.store
    }

    /// Which shard owns which key.
    pub fn placement(&self) -> &Placement {
        &self.placement
    }

    /// Its health options.
    pub fn health_options(&self) -> HealthOptions {
        self.section.health.options()
    }

    /// A builder with everything that is described here, which you can add to before building. It
    /// fails if the URLs are of another store than `B`.
    pub fn builder<B: FromConfig>(&self, name: &str) -> Result<ClusterBuilder<B>, ConfigError> {
        self.builder_with(name, |node| node)
    }

    /// As [`builder`](Self::builder), passing each node through `adjust`: for hooks and probes,
    /// which no file can hold.
    pub fn builder_with<B: FromConfig>(
        &self,
        name: &str,
        mut adjust: impl FnMut(B) -> B,
    ) -> Result<ClusterBuilder<B>, ConfigError> {
        if self.store != B::STORE {
            let (is, wanted) = (self.store, B::STORE);
            return Err(ConfigError::new(format!(
                "cluster {name:?} has {is} URLs, but is being built as a {wanted} cluster"
            )));
        }
        let mut builder = self.options(Cluster::builder(name));
        for (id, urls) in self.placement.shards().iter().zip(&self.urls) {
            for (number, url) in urls.iter().enumerate() {
                let node = adjust(B::open(url, &self.section.store)?);
                builder = match number {
                    0 => builder.shard(id, node),
                    _ => builder.replica(id, node),
                };
            }
        }
        Ok(builder)
    }

    fn options<B: Backend>(&self, builder: ClusterBuilder<B>) -> ClusterBuilder<B> {
        let section = &self.section;
        let mut builder = builder
            .routing(self.routing.clone())
            .health(section.health.policy());
        set!(builder, section, availability => |need| *need);
        set!(builder, section, timeout, queue_timeout, failover_window => |span| span.0);
        set!(builder, section, max_in_flight, max_queued => |count| count.size());
        set!(builder, section, max_concurrency, max_rows => |count| count.size());
        set!(builder, section, max_lag, read_preference, hedge => |value| value.0);
        set!(builder, section, retry_budget_percent, retry_budget_floor => |count| count.0);
        builder
    }
}

fn check_id<'a>(id: &'a str, seen: &mut HashSet<&'a str>) -> Result<(), ConfigError> {
    Placement::new(Routing::modulo(), [id])?;
    let problem = if id.trim() != id {
        "has a space at one end, which would move its keys; remove it"
    } else if !seen.insert(id) {
        "is given twice; give every shard its own name"
    } else {
        return Ok(());
    };
    Err(ConfigError::new(format!("shard id {id:?} {problem}")))
}

fn shard_urls(shard: &ShardSection, store: &mut Option<Store>) -> Result<Vec<String>, Problem> {
    let mut url = |template: &str| -> Result<String, String> {
        let url = expand(template)?.trim().to_owned();
        let this = Store::of(&url)?;
        let first = *store.get_or_insert(this);
        if this != first {
            return Err(format!(
                "this is a {this} URL, and the cluster's first is a {first} URL; \
                 put each store in a cluster of its own"
            ));
        }
        stores::check(this, &url, &StoreSection::default()).map_err(|error| error.to_string())?;
        Ok(url)
    };
    let mut urls = vec![url(&shard.url).at("url")?];
    for (index, replica) in shard.replicas.0.iter().enumerate() {
        let problem = |message| Problem::new(message).at_item("replicas", index);
        urls.push(url(&replica.text).map_err(problem)?);
    }
    Ok(urls)
}

/// Tries the store's options on every URL. If they suit none the mistake is in the options, and
/// otherwise in the first URL that they do not suit.
fn check_nodes(store: Store, urls: &[Vec<String>], options: &StoreSection) -> Result<(), Problem> {
    let check = |url: &String| stores::check(store, url, options);
    for (shard, nodes) in urls.iter().enumerate() {
        for (number, url) in nodes.iter().enumerate() {
            let Err(error) = check(url) else { continue };
            if urls.iter().flatten().all(|url| check(url).is_err()) {
                return Err(Problem::of_option(&error).at("store"));
            }
            let problem = match number {
                0 => Problem::new(error).at("url"),
                _ => Problem::new(error).at_item("replicas", number - 1),
            };
            return Err(problem.at_item("shards", shard));
        }
    }
    Ok(())
}

/// What the builder would refuse too, caught here, where its line is known.
fn check_options(section: &ClusterSection) -> Result<(), Problem> {
    let zeros = [
        (
            "timeout",
            section.timeout.is_some_and(|span| span.0.is_zero()),
        ),
        (
            "queue_timeout",
            section.queue_timeout.is_some_and(|span| span.0.is_zero()),
        ),
        (
            "max_in_flight",
            section.max_in_flight.is_some_and(|count| count.0 == 0),
        ),
        (
            "max_concurrency",
            section.max_concurrency.is_some_and(|count| count.0 == 0),
        ),
    ];
    if let Some((key, _)) = zeros.iter().find(|(_, zero)| *zero) {
        return Err(format!("{key} must be more than zero")).at(key);
    }
    if section
        .retry_budget_percent
        .is_some_and(|percent| percent.0 > 100)
    {
        return Err("retry_budget_percent must be at most 100").at("retry_budget_percent");
    }
    let availability = section.availability.unwrap_or_default();
    availability
        .validate(section.shards.len())
        .at("availability")
}

impl<'de> Deserialize<'de> for ClusterConfig {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let section = ClusterSection::deserialize(from).map_err(without_secrets)?;
        Self::check(section).map_err(de::Error::custom)
    }
}

impl fmt::Debug for ClusterConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClusterConfig")
            .field("store", &self.store)
            .field("shards", &self.placement.shards())
            .finish_non_exhaustive()
    }
}
