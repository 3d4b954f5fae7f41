//! The one error of every query.

use std::{error::Error as StdError, fmt, sync::Arc, time::Duration};

use shardis_core::ShardId;

use crate::Coverage;

/// Shared, since one failure may be that of a whole batch of loads.
pub(crate) type Source = Arc<dyn StdError + Send + Sync>;

/// A query failed. Match on [`kind`](Self::kind); the message names the cluster, the shards and
/// the causes.
pub struct Error(Box<Parts>);

struct Parts {
    kind: ErrorKind,
    message: String,
    shard: Option<ShardId>,
    coverage: Option<Coverage>,
    source: Option<Source>,
}

/// What went wrong, for programs to match on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Too few shards could answer. [`Error::coverage`] has each missing one with its cause.
    #[non_exhaustive]
    InsufficientShards {
        /// How many were targeted.
        total: usize,
        /// How many had answered, or still might have, when the query gave up.
        available: usize,
        /// How many were needed.
        required: usize,
    },
    /// The shard that owns the key is down, or could not serve the call. A write was not applied.
    #[non_exhaustive]
    ShardUnavailable {
        /// How long until the shard is next tried, if it has been ejected.
        retry_after: Option<Duration>,
    },
    /// The shard that owns the key had not answered by the deadline. A write had not been sent.
    Timeout,
    /// The shard that owns the key, or the cluster's queue for it, had no room.
    Overloaded,
    /// The server or its driver refused the statement: see [`Error::driver_error`].
    Query,
    /// A write may or may not have been applied. It was not run again.
    OutcomeUnknown,
    /// A shard's rows were not in the order that the query promised.
    OutOfOrder,
    /// The answer would hold more rows than `max_rows` allows, or a load of one row found several.
    TooManyRows,
    /// An aggregate does not fit in its type.
    Overflow,
    /// The query could never work as given, and nothing was sent.
    InvalidRequest,
    /// The cluster is shutting down.
    ShuttingDown,
    /// A write of this session may have been lost, in a failover to a replica that lagged. The
    /// session says so once, and then reads on.
    WriteLost,
}

impl ErrorKind {
    /// The name used in spans.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::InsufficientShards { .. } => "insufficient_shards",
            Self::ShardUnavailable { .. } => "shard_unavailable",
            Self::Timeout => "timeout",
            Self::Overloaded => "overloaded",
            Self::Query => "query",
            Self::OutcomeUnknown => "outcome_unknown",
            Self::OutOfOrder => "out_of_order",
            Self::TooManyRows => "too_many_rows",
            Self::Overflow => "overflow",
            Self::InvalidRequest => "invalid_request",
            Self::ShuttingDown => "shutting_down",
            Self::WriteLost => "write_lost",
        }
    }
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Parts {
            kind,
            message: message.into(),
            shard: None,
            coverage: None,
            source: None,
        }))
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidRequest, message)
    }

    pub(crate) fn too_many_rows(most: usize) -> Self {
        let remedy = "narrow the query, page or stream it, or raise max_rows";
        let message = format!("the answer has more than {most} rows; {remedy}");
        Self::new(ErrorKind::TooManyRows, message)
    }

    /// `row` counts from 1, among the rows that the shard returned.
    pub(crate) fn out_of_order(shard: &ShardId, row: u64) -> Self {
        let message = format!(
            "row {row} of shard {shard} is out of order; the server must sort as the comparison \
             does, in direction, in the place of NULLs (see NullsLast), and for text in \
             collation (Rust compares bytes, as COLLATE \"C\" does)"
        );
        Self::new(ErrorKind::OutOfOrder, message).on(shard)
    }

    pub(crate) fn coverage_mut(&mut self) -> Option<&mut Coverage> {
        self.0.coverage.as_mut()
    }

    /// Puts the cluster's name in front of the message.
    pub(crate) fn within(mut self, cluster: &str) -> Self {
        self.0.message = format!("{cluster}: {}", self.0.message);
        self
    }

    pub(crate) fn on(mut self, shard: &ShardId) -> Self {
        self.0.shard = Some(shard.clone());
        self
    }

    pub(crate) fn covering(mut self, coverage: Coverage) -> Self {
        self.0.coverage = Some(coverage);
        self
    }

    pub(crate) fn caused_by(mut self, source: Option<Source>) -> Self {
        self.0.source = source;
        self
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The shard at fault, if there is just one.
    pub fn shard(&self) -> Option<&ShardId> {
        self.0.shard.as_ref()
    }

    /// What became of each targeted shard, if the query got as far as having any.
    pub fn coverage(&self) -> Option<&Coverage> {
        self.0.coverage.as_ref()
    }

    /// The driver's own error, if there is one of this type: to match a unique violation, or
    /// `sqlx::Error::RowNotFound`.
    pub fn driver_error<E: StdError + 'static>(&self) -> Option<&E> {
        self.0.source.as_ref()?.downcast_ref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.0.kind, self.0.message)
    }
}

// No `source`: the message already has the driver's, cleared of secrets, and a reporter that walks
// the chain would print it a second time as it came.
impl StdError for Error {}
