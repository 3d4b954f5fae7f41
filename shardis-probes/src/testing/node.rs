//! The fake node and its controls.

use std::{
    collections::VecDeque,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use parking_lot::Mutex;
use shardis_core::{Backend, Fault, HealthProbe, ProbeOutcome};

use super::{
    FakeError, Lease, Step,
    lease::play,
    shared::{Shared, State},
    step::Action,
};

/// A node that holds rows of `T` in memory. Clones control the same node: give one to the cluster,
/// and keep one.
///
/// Its probes meet what its calls do, a script aside, unless [`probe_as`](Self::probe_as) says
/// otherwise.
///
/// ```
/// # mod shardis { pub use {shardis_core::Fault, shardis_probes::testing}; }
/// use shardis::{Fault, testing::{Fake, Step}};
///
/// let node = Fake::new([1, 2, 3]);
/// node.script([Step::fail(Fault::Transient), Step::answer()]);
/// ```
pub struct Fake<T>(Arc<Shared<T>>);

impl<T: Clone + Send + Sync + 'static> Fake<T> {
    /// A node with these rows, which answers at once.
    pub fn new(rows: impl IntoIterator<Item = T>) -> Self {
        let state = State {
            rows: Arc::new(rows.into_iter().collect()),
            standing: Step::answer(),
            script: VecDeque::new(),
            probe: None,
            calls: 0,
            probes: 0,
        };
        Self(Arc::new(Shared {
            state: Mutex::new(state),
            in_flight: AtomicUsize::new(0),
        }))
    }

    /// Does this with every call from now on.
    pub fn always(&self, step: Step) {
        self.0.state.lock().standing = step;
    }

    /// Answers at once from now on.
    pub fn answer(&self) {
        self.always(Step::answer());
    }

    /// Answers after this long from now on.
    pub fn delay(&self, delay: Duration) {
        self.always(Step::answer().after(delay));
    }

    /// Never answers from now on.
    pub fn hang(&self) {
        self.always(Step::hang());
    }

    /// Fails every call from now on.
    pub fn fail(&self, fault: Fault) {
        self.always(Step::fail(fault));
    }

    /// Refuses connections from now on.
    pub fn refuse(&self) {
        self.always(Step::refuse());
    }

    /// Does these with the next calls, one each, and then goes on as before.
    pub fn script(&self, steps: impl IntoIterator<Item = Step>) {
        self.0.state.lock().script.extend(steps);
    }

    /// Gives probes this outcome whatever becomes of calls; `None` undoes it.
    pub fn probe_as(&self, outcome: impl Into<Option<ProbeOutcome>>) {
        self.0.state.lock().probe = outcome.into();
    }

    /// How many calls have reached it, refused ones too.
    pub fn calls(&self) -> usize {
        self.0.state.lock().calls
    }

    /// How many probes have reached it.
    pub fn probes(&self) -> usize {
        self.0.state.lock().probes
    }

    /// How many leases are out.
    pub fn in_flight(&self) -> usize {
        self.0.in_flight.load(Ordering::Relaxed)
    }

    /// Its rows.
    pub fn rows(&self) -> Vec<T> {
        self.0.rows().to_vec()
    }
}

#[async_trait]
impl<T: Clone + Send + Sync + 'static> HealthProbe for Fake<T> {
    async fn probe(&self) -> ProbeOutcome {
        let step = {
            let mut state = self.0.state.lock();
            state.probes += 1;
            if let Some(outcome) = &state.probe {
                return outcome.clone();
            }
            state.standing
        };
        match play(step).await {
            Err(error) if error.fault() == Fault::Node => {
                ProbeOutcome::unhealthy(error.to_string())
            }
            Err(error) if error.fault() == Fault::Config => {
                ProbeOutcome::misconfigured(error.to_string())
            }
            _ => ProbeOutcome::healthy(),
        }
    }
}

impl<T: Clone + Send + Sync + 'static> Backend for Fake<T> {
    type Lease = Lease<T>;
    type Error = FakeError;

    async fn lease(&self) -> Result<Lease<T>, FakeError> {
        let step = {
            let mut state = self.0.state.lock();
            state.calls += 1;
            state.script.pop_front().unwrap_or(state.standing)
        };
        if step.action == Action::Refuse {
            play(step).await?;
        }
        Ok(Lease::new(self.0.clone(), step))
    }

    fn classify(error: &FakeError) -> Fault {
        error.fault()
    }

    fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl<T> Clone for Fake<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> fmt::Debug for Fake<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let standing = self.0.state.lock().standing;
        f.debug_tuple("Fake").field(&standing).finish()
    }
}
