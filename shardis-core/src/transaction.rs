//! What a store must offer so that a cluster can run transactions on it.

use std::sync::Arc;

use crate::{Backend, Fault, LeaseRequest};

/// A store whose transactions a cluster can run, run again, and settle.
///
/// Any of its futures may be dropped, and a transaction that was not committed is then rolled back.
pub trait Transactional: Backend + Sized {
    /// What a caller's closure receives.
    type Transaction: Send + 'static;

    /// What the cluster keeps meanwhile, to end the transaction with.
    type Control: Send + 'static;

    /// What names one transaction on any node of its shard.
    type Receipt: Send + Sync + 'static;

    /// Begins a transaction. It has a receipt if its outcome can be [settled](Self::settle).
    fn begin(
        self: &Arc<Self>,
        request: LeaseRequest,
        isolation: Option<Isolation>,
    ) -> impl Future<Output = Result<Begun<Self>, Self::Error>> + Send;

    /// Commits, once the closure has succeeded.
    fn commit(
        self: &Arc<Self>,
        control: Self::Control,
    ) -> impl Future<Output = Result<(), CommitError<Self::Error>>> + Send;

    /// Rolls back, once the closure has failed. Gives what had gone wrong in the store, if anything.
    fn roll_back(&self, control: Self::Control) -> impl Future<Output = Option<Setback>> + Send;

    /// Says whether a transaction has committed, on this node or on an earlier primary. If not, it
    /// never will. Either answer must outlast a failover as well as a commit does.
    fn settle(
        &self,
        receipt: &Self::Receipt,
        request: LeaseRequest,
    ) -> impl Future<Output = Result<bool, Self::Error>> + Send;

    /// Ends when the node's open connections are found to have gone silent. A transaction that has
    /// yet to commit then runs again.
    fn cut_off(&self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }
}

/// The parts of a transaction that has begun.
pub type Begun<B> = (
    <B as Transactional>::Transaction,
    <B as Transactional>::Control,
    Option<<B as Transactional>::Receipt>,
);

/// How much a transaction is kept from the effects of others. SQLite's are always serializable.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Isolation {
    /// Each statement sees what was committed before it began.
    ReadCommitted,
    /// All statements see what was committed before the transaction began.
    RepeatableRead,
    /// As if the transactions ran one after another.
    Serializable,
}

/// Why a commit did not succeed.
#[derive(Debug)]
#[non_exhaustive]
pub enum CommitError<E> {
    /// The transaction had ended in an error that its closure swallowed.
    Aborted(Setback),
    /// Nothing was committed.
    Refused(E),
    /// It may have been committed.
    InDoubt(E),
}

/// An error that a transaction met, as the store saw it before the caller's closure did.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Setback {
    fault: Fault,
    cause: String,
    reruns: u32,
}

impl Setback {
    /// One that calls for a rerun if its class says that another try may work.
    pub fn new(fault: Fault, cause: impl Into<String>) -> Self {
        let may_pass = matches!(fault, Fault::Node | Fault::WrongRole | Fault::Transient);
        Self {
            fault,
            cause: cause.into(),
            reruns: if may_pass { u32::MAX } else { 0 },
        }
    }

    /// Sets how many reruns errors like this one are worth.
    #[must_use]
    pub fn with_reruns(mut self, reruns: u32) -> Self {
        self.reruns = reruns;
        self
    }

    /// Its class.
    pub fn fault(&self) -> Fault {
        self.fault
    }

    /// Its cause, in a few words.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// How many reruns errors like this one are worth.
    pub fn reruns(&self) -> u32 {
        self.reruns
    }
}
