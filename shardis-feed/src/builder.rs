//! Describing a feed, and starting it.

use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    marker::PhantomData,
    sync::Arc,
    time::Duration,
};

use mongodb::{
    bson::Document,
    options::{FullDocumentBeforeChangeType, FullDocumentType},
};
use opentelemetry::{global, metrics::Meter};
use parking_lot::Mutex;
use shardis_core::{ConfigError, MonitoredFeed};
use shardis_probes::mongo::Mongo;
use shardis_query::Cluster;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout_at},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    CheckpointStore, Feed, FeedHandle, FeedOptions, Source, Start,
    record::Subject,
    run::{Context, Starting, coordinate},
    source::Origin,
    store::Guarded,
};

/// How long `start` waits for the shards to tell their time.
const ASKING: Duration = Duration::from_secs(3);
/// How much longer it waits for the store.
const SAVING: Duration = Duration::from_secs(2);
const LONGEST_NAME: usize = 200;

/// Describes a [`Feed`]. Unless told otherwise, it follows each shard's whole database.
#[must_use = "a feed reads nothing until it is started"]
pub struct FeedBuilder<T, B: Source = Mongo> {
    name: String,
    cluster: Cluster<B>,
    store: Arc<dyn CheckpointStore>,
    pub(crate) watch: B::Watch,
    options: FeedOptions,
    rescan: bool,
    instance: Option<String>,
    meter: Option<Meter>,
    gives: PhantomData<fn() -> T>,
}

impl<T, B: Source> Feed<T, B> {
    /// Starts describing a feed. Instances with the same name and store share the shards and the
    /// checkpoints; under another name, a feed gets every change for itself.
    pub fn builder(
        name: impl Into<String>,
        cluster: &Cluster<B>,
        store: impl CheckpointStore,
    ) -> FeedBuilder<T, B> {
        FeedBuilder {
            name: name.into(),
            cluster: cluster.clone(),
            store: Arc::new(store),
            watch: Default::default(),
            options: FeedOptions::default(),
            rescan: false,
            instance: None,
            meter: None,
            gives: PhantomData,
        }
    }
}

impl<T> FeedBuilder<T, Mongo> {
    /// Follows only this collection.
    pub fn collection(mut self, name: impl Into<String>) -> Self {
        self.watch.collection = Some(name.into());
        self
    }

    /// Filters or reshapes the events on the server. The stages must leave an event's `_id` as it
    /// is, and keep its `operationType`. If the last is `$changeStreamSplitLargeEvent`, an event
    /// over 16 MiB is split by the server and joined again here.
    pub fn pipeline(mut self, stages: impl IntoIterator<Item = Document>) -> Self {
        self.watch.pipeline = stages.into_iter().collect();
        self
    }

    /// Whether an update comes with its whole document. By default it does not.
    pub fn full_document(mut self, mode: FullDocumentType) -> Self {
        self.watch.full_document = Some(mode);
        self
    }

    /// Whether a change comes with the document as it was before. By default it does not.
    pub fn full_document_before_change(mut self, mode: FullDocumentBeforeChangeType) -> Self {
        self.watch.before_change = Some(mode);
        self
    }
}

impl<T, B: Source> FeedBuilder<T, B> {
    /// Whether a [`Resync`](crate::Resync) notice is followed by all of the shard's documents, and
    /// then by the changes since. It is off by default.
    pub fn rescan(mut self, rescan: bool) -> Self {
        self.rescan = rescan;
        self
    }

    /// The feed's limits and timings.
    pub fn options(mut self, options: FeedOptions) -> Self {
        self.options = options;
        self
    }

    /// What this instance is called in leases and reports: `$HOSTNAME` by default. A random ending
    /// is added, so it need not be unique.
    pub fn instance(mut self, name: impl Into<String>) -> Self {
        self.instance = Some(name.into());
        self
    }

    /// Where the feed's metrics go. The default is the global meter as it is at the start.
    pub fn meter(mut self, meter: Meter) -> Self {
        self.meter = Some(meter);
        self
    }

    /// Starts the feed. `start` applies to each shard that has no checkpoint.
    ///
    /// It waits up to 5 s to fix and save where those shards begin. A shard or store that is down
    /// does not make it fail: that shows in the feed's health, and is retried.
    ///
    /// # Errors
    /// If a name or an option cannot work.
    ///
    /// # Cancellation
    /// The feed shuts down in the background.
    pub async fn start(self, start: Start) -> Result<Feed<T, B>, ConfigError> {
        let checked = self.validate();
        checked.map_err(|error| error.within(format_args!("feed {:?}", self.name)))?;
        let (queue, receiver) = mpsc::unbounded_channel();
        let subject = Subject {
            cluster: self.cluster.name().to_owned(),
            collection: B::collection(&self.watch).map(str::to_owned),
        };
        let shards = Arc::new(Origin {
            cluster: self.cluster,
            watch: Arc::new(self.watch),
            batch: self.options.batch(),
        });
        let context = Arc::new(Context {
            instance: unique(self.instance),
            subject,
            start,
            rescan: self.rescan,
            store: Guarded::new(self.store, self.name.clone(), self.options.store_timeout()),
            name: self.name,
            options: Arc::new(self.options),
            lanes: Mutex::default(),
            queue,
            stop: CancellationToken::new(),
            stopped: CancellationToken::new(),
            unclean: Mutex::default(),
            is_replaced: false.into(),
        });
        let meter = self.meter.unwrap_or_else(|| global::meter("shardis"));
        context.clone().report_to(&meter);
        let feed = Feed::new(FeedHandle(context.clone()), receiver);

        let (first_steps, until) = (TaskTracker::new(), Instant::now() + ASKING);
        let _token = first_steps.token();
        tokio::spawn(coordinate(context, shards, Starting { until, _token }));
        first_steps.close();
        let _ = timeout_at(until + SAVING, first_steps.wait()).await;
        Ok(feed)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        let names = [
            ("its name", Some(self.name.as_str())),
            ("the instance's name", self.instance.as_deref()),
        ];
        for (what, name) in names {
            if name.is_some_and(|name| !is_plain(name)) {
                return Err(ConfigError::new(format!(
                    "{what} must have 1 to {LONGEST_NAME} bytes, and no control characters"
                )));
            }
        }
        if B::collection(&self.watch).is_some_and(|name| name.is_empty() || name.contains('\0')) {
            return Err(ConfigError::new(
                "the collection's name must not be empty, or hold a null character",
            ));
        }
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(ConfigError::new("it must be started in a Tokio runtime"));
        }
        self.options.validate()
    }
}

impl<T, B: Source> fmt::Debug for FeedBuilder<T, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FeedBuilder")
            .field("name", &self.name)
            .field("cluster", &self.cluster.name())
            .finish_non_exhaustive()
    }
}

fn is_plain(name: &str) -> bool {
    (1..=LONGEST_NAME).contains(&name.len()) && !name.contains(char::is_control)
}

fn unique(name: Option<String>) -> String {
    let host = || std::env::var("HOSTNAME").ok().filter(|name| is_plain(name));
    let name = name.or_else(host).unwrap_or_else(|| "instance".into());
    // From the system's randomness: an application may have seeded any other.
    let ending = RandomState::new().hash_one(&name) >> 16;
    format!("{name}-{ending:012x}")
}
