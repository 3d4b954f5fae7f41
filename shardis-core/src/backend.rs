//! What a store must offer so that a cluster can run calls on it.

use std::{fmt, time::Duration};

use serde::Serialize;
use tokio::time::Instant;

use crate::{Conclusion, Effects, HealthProbe, LogStatus, ReadPreference, ShardId};

/// One node of some store: a source of leases, and the meaning of its errors.
///
/// Implement it, with [`HealthProbe`], to put a store of your own in a cluster.
///
/// ```
/// # use shardis_core as shardis;
/// use std::{io, path::PathBuf};
/// use shardis::{Backend, Fault, HealthProbe, ProbeOutcome};
///
/// /// A folder of files, on a disk that may go away.
/// struct Folder(PathBuf);
///
/// #[async_trait::async_trait]
/// impl HealthProbe for Folder {
///     async fn probe(&self) -> ProbeOutcome {
///         let path = self.0.clone();
///         match tokio::task::spawn_blocking(move || path.is_dir()).await {
///             Ok(true) => ProbeOutcome::healthy(),
///             _ => ProbeOutcome::unhealthy("the folder is gone"),
///         }
///     }
/// }
///
/// impl Backend for Folder {
///     type Lease = PathBuf;
///     type Error = io::Error;
///
///     async fn lease(&self) -> io::Result<PathBuf> {
///         Ok(self.0.clone())
///     }
///
///     fn classify(error: &io::Error) -> Fault {
///         match error.kind() {
///             io::ErrorKind::NotFound => Fault::Query,
///             io::ErrorKind::PermissionDenied => Fault::Config,
///             _ => Fault::Node,
///         }
///     }
/// }
/// ```
pub trait Backend: HealthProbe {
    /// What a caller's closure receives. Dropping it must free whatever it holds, and stop any
    /// work that it left running on the server.
    type Lease: Send + 'static;

    /// The driver's error.
    type Error: std::error::Error + Send + Sync + 'static;

    /// Takes a lease, connecting if need be. An error here means that nothing of the caller's was
    /// sent.
    ///
    /// # Cancellation
    /// The future is dropped at the call's deadline, and must leak nothing then.
    fn lease(&self) -> impl Future<Output = Result<Self::Lease, Self::Error>> + Send;

    /// Says whose fault an error is.
    fn classify(error: &Self::Error) -> Fault;

    /// As [`lease`](Self::lease), for a store that cares what the lease is for. A cluster always
    /// calls this one.
    ///
    /// # Cancellation
    /// As for `lease`.
    fn lease_for(
        &self,
        request: LeaseRequest,
    ) -> impl Future<Output = Result<Self::Lease, Self::Error>> + Send {
        let _ = request;
        self.lease()
    }

    /// As [`classify`](Self::classify), for errors whose meaning depends on what is known of this
    /// node. A cluster always calls this one.
    fn diagnose(&self, error: &Self::Error) -> Fault {
        Self::classify(error)
    }

    /// Whether an error that a caller's closure returned is the caller's own, though it looks like
    /// the node's: a missing file that `?` has turned into the driver's I/O error. It is then a
    /// [`Fault::Query`]. The lease was taken no earlier than `since`, and has been dropped.
    ///
    /// # Cancellation
    /// The future is dropped at the call's deadline.
    fn is_callers_own(
        &self,
        error: &Self::Error,
        since: Instant,
    ) -> impl Future<Output = bool> + Send {
        let _ = (error, since);
        async { false }
    }

    /// Whether a write whose closure returned this error, of this class, may have been applied in
    /// whole or in part. Its outcome is then unknown. By default that holds for a [`Fault::Node`].
    fn may_be_applied(&self, error: &Self::Error, fault: Fault) -> bool {
        let _ = error;
        fault == Fault::Node
    }

    /// For a lease that follows its own requests: where it is to count those that may have been
    /// applied. A cluster asks before it runs a write's closure.
    fn effects(lease: &mut Self::Lease) -> Option<Effects> {
        let _ = lease;
        None
    }

    /// Whether the [`effects`](Self::effects) of a write that ended in this error make its outcome
    /// unknown. By default any does.
    fn is_half_applied(error: &Self::Error, effects: &Effects) -> bool {
        let _ = error;
        effects.count() > 0
    }

    /// Waits for what a lease would wait long for, such as an election. A cluster calls it before a
    /// call takes one of the node's slots, so that such waits keep no other call out.
    ///
    /// # Cancellation
    /// The future is dropped at the call's deadline, which is then not held against the node.
    fn ready(&self, request: LeaseRequest) -> impl Future<Output = Result<(), Self::Error>> + Send {
        let _ = request;
        async { Ok(()) }
    }

    /// What must still be done once a caller's closure has ended, for a lease whose work takes
    /// effect only then. A cluster asks before it runs the closure.
    fn conclusion(lease: &mut Self::Lease) -> Option<Conclusion<Self::Error>> {
        let _ = lease;
        None
    }

    /// What the node has of its shard's log, if it can tell. A session asks the primary after each
    /// write, and a replica before it reads there. Without this, its reads go to the primary.
    ///
    /// # Cancellation
    /// As for `lease`.
    fn log_status(
        &self,
        request: LeaseRequest,
    ) -> impl Future<Output = Result<Option<LogStatus>, Self::Error>> + Send {
        let _ = request;
        async { Ok(None) }
    }

    /// What the node last said of its log, for when it can no longer be asked.
    fn last_log_status(&self) -> Option<LogStatus> {
        None
    }

    /// A number that changes when a new connection finds the server restarted. With a failover window,
    /// the shard's nodes are then probed before a write, in case it was replaced meanwhile.
    fn incarnation(&self) -> u64 {
        0
    }

    /// Whether a lease is known to lead to a replica. A write that may wait for a primary then does
    /// so before its closure runs.
    fn is_on_replica(lease: &Self::Lease) -> bool {
        let _ = lease;
        false
    }

    /// Tells the node which shard of which cluster it serves, before its first probe or call.
    fn assign(&self, cluster: &str, shard: &ShardId) {
        let _ = (cluster, shard);
    }

    /// Says that the node's shard has no primary that works. Its address may lead to another server
    /// by now, so a probe that keeps a connection should soon make a new one.
    fn doubt_role(&self) {}

    /// Whether an error met while using a lease may only mean that a kept connection had died, or
    /// was out of date. If so, a read runs once more on this node before the error counts.
    fn may_be_stale(&self, error: &Self::Error) -> bool {
        let _ = error;
        false
    }

    /// The cause of an error in a few words, for coverage and health reports.
    fn describe(error: &Self::Error) -> String {
        error.to_string()
    }

    /// Where the node is, such as `db-a:5432/orders`. It is shown in reports, so it must hold no
    /// secret.
    fn address(&self) -> Option<String> {
        None
    }

    /// How many leases can be out at once, if there is such a limit. A cluster keeps further calls
    /// in its own queue, where their wait is not held against the node.
    fn capacity(&self) -> Option<usize> {
        None
    }

    /// Whether `other` is the same server with the same settings. When a topology is swapped, this
    /// node then stays, with its health and connections, and `other` is dropped.
    fn is_same(&self, other: &Self) -> bool {
        let _ = other;
        false
    }

    /// Reports options that cannot work. A cluster calls it when it is built.
    fn validate(&self) -> Result<(), crate::ConfigError> {
        Ok(())
    }

    /// Closes the node's connections.
    ///
    /// # Cancellation
    /// The future is dropped if it takes longer than a second.
    fn close(&self) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// What a lease is wanted for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LeaseRequest {
    write: bool,
    preference: ReadPreference,
    max_lag: Option<Duration>,
    deadline: Option<Instant>,
}

impl LeaseRequest {
    /// A lease for a call that may be repeated.
    pub const fn read() -> Self {
        Self {
            write: false,
            preference: ReadPreference::PreferPrimary,
            max_lag: None,
            deadline: None,
        }
    }

    /// A lease for a call that runs at most once.
    pub const fn write() -> Self {
        Self {
            write: true,
            preference: ReadPreference::PrimaryOnly,
            max_lag: None,
            deadline: None,
        }
    }

    /// Adds which members may serve, for a node that is itself a set of servers.
    #[must_use]
    pub const fn with_preference(mut self, preference: ReadPreference) -> Self {
        self.preference = preference;
        self
    }

    /// Adds how far behind its primary such a member may be.
    #[must_use]
    pub const fn with_max_lag(mut self, max_lag: Option<Duration>) -> Self {
        self.max_lag = max_lag;
        self
    }

    /// Adds when the call ends.
    #[must_use]
    pub const fn with_deadline(mut self, deadline: Instant) -> Self {
        self.deadline = Some(deadline);
        self
    }

    /// When the call ends. A store that has no room should say so before then, or it looks slow.
    pub const fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Which members may serve.
    pub const fn preference(&self) -> ReadPreference {
        self.preference
    }

    /// How far behind its primary a member may be.
    pub const fn max_lag(&self) -> Option<Duration> {
        self.max_lag
    }

    /// Whether the call runs at most once, so that a dead connection cannot be made good by a
    /// second try.
    pub const fn is_write(&self) -> bool {
        self.write
    }
}

/// Whose fault an error is, which decides what happens next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Fault {
    /// The node is refusing, resetting or shutting down. It counts against the node, and a read
    /// tries another.
    Node,
    /// The node cannot be used as configured: a wrong password, no such database. As
    /// [`Node`](Self::Node), and the report says that it needs a person.
    Config,
    /// The node has no room: too many connections, a full disk. It does not count, and a read tries another.
    Overloaded,
    /// A write reached a standby. It does not count, and the node is probed at once.
    WrongRole,
    /// A deadlock or serialization failure. It does not count; a read is retried, and a write
    /// returns the error.
    Transient,
    /// The caller's error: syntax, a constraint, decoding, no row. The whole call fails.
    Query,
}

impl Fault {
    /// The name used in JSON and labels.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Config => "config",
            Self::Overloaded => "overloaded",
            Self::WrongRole => "wrong_role",
            Self::Transient => "transient",
            Self::Query => "query",
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
