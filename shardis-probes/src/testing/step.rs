//! What a fake node does with one call.

use std::time::Duration;

use shardis_core::Fault;

/// What a [`Fake`](super::Fake) node does with a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct Step {
    pub(super) action: Action,
    pub(super) delay: Duration,
    pub(super) rows_first: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Answer,
    Hang,
    Fail(Fault),
    Refuse,
}

impl Step {
    const fn new(action: Action) -> Self {
        Self {
            action,
            delay: Duration::ZERO,
            rows_first: 0,
        }
    }

    /// Answers.
    pub const fn answer() -> Self {
        Self::new(Action::Answer)
    }

    /// Takes the call and never replies, as a frozen server does.
    pub const fn hang() -> Self {
        Self::new(Action::Hang)
    }

    /// Takes the call and fails it with an error of this class.
    pub const fn fail(fault: Fault) -> Self {
        Self::new(Action::Fail(fault))
    }

    /// Refuses the connection, as a dead server does: the caller's closure never runs.
    pub const fn refuse() -> Self {
        Self::new(Action::Refuse)
    }

    /// Does so only after this long.
    pub const fn after(mut self, delay: Duration) -> Self {
        self.delay = delay;
        self
    }

    /// Does so only once a stream has delivered this many rows. With any number above zero, an
    /// insert is applied first.
    pub const fn after_rows(mut self, rows: usize) -> Self {
        self.rows_first = rows;
        self
    }
}
