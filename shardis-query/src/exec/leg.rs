//! One shard's part of a call.

use std::time::Duration;

use shardis_core::{LeaseRequest, ReadPreference, time::after};
use tokio::time::Instant;

use super::{Access, Call, progress::Progress};
use crate::{gate::Time, marks::Mark, topology::Shard};

/// A shard of a call, and where to note how far things have got.
pub(crate) struct Leg<'a, B> {
    pub(crate) call: &'a Call<B>,
    pub(crate) shard: &'a Shard<B>,
    pub(crate) progress: &'a Progress,
}

impl<B> Leg<'_, B> {
    pub(super) fn deadline(self) -> Instant {
        after(self.call.deadline, self.progress.extension())
    }

    /// Where its session last wrote to the shard, if it has.
    #[inline]
    pub(super) fn mark(self) -> Option<Mark> {
        self.call.session.as_ref()?.get(&self.shard.id)
    }

    #[inline]
    pub(super) fn preference(self) -> ReadPreference {
        match self.mark() {
            Some(mark) if mark.is_unsure => ReadPreference::PrimaryOnly,
            _ => self.call.options.read_preference,
        }
    }

    #[inline]
    pub(super) fn read_request(self) -> LeaseRequest {
        let request = LeaseRequest::read().with_preference(self.preference());
        let request = request.with_max_lag(self.call.options.max_lag);
        request.with_deadline(self.deadline())
    }

    #[inline]
    pub(super) fn write_request(self) -> LeaseRequest {
        LeaseRequest::write().with_deadline(self.call.deadline)
    }

    pub(super) fn time(self) -> Time {
        let (now, timeout) = (Instant::now(), self.call.options.timeout);
        Time {
            now,
            left: timeout.min(self.deadline() - now),
            timeout: timeout.min(self.call.deadline - self.call.started),
            turns: self.progress.turns(),
            is_write: self.call.access == Access::Write,
        }
    }

    /// How long a read waits on a shunned node before it is also sent to another.
    pub(super) fn retry_limit(self) -> Duration {
        self.call.options.timeout / 4
    }
}

impl<B> Clone for Leg<'_, B> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<B> Copy for Leg<'_, B> {}
