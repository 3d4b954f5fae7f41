//! The history of one shard's stream, and the status that follows from it.

use std::time::{Duration, SystemTime};

use shardis_core::{HealthStatus, ShardId};
use tokio::time::Instant;

use super::{
    rate::Rate,
    stream::{StreamHealth, StreamPhase, StreamReason},
};
use crate::FeedOptions;

/// A stream that has not failed for this long may be on the mend.
const RECOVERING: Duration = Duration::from_secs(5 * 60);
/// Trouble that has lasted this long will not mend by itself.
const STALE: Duration = Duration::from_secs(30 * 60);
/// A quiet shard answers every second. After this long with no answer, anything may have been written.
const UNHEARD: Duration = Duration::from_secs(5);

/// One moment: on the clock that measures, and on the one that people read.
#[derive(Debug, Clone, Copy)]
struct Moment(Instant, SystemTime);

impl Moment {
    fn at(now: Instant) -> Option<Self> {
        Some(Self(now, SystemTime::now()))
    }
}

/// Why a stream has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    MaxRetries,
    NonRetryable,
}

/// What has happened since the feed started, for its metrics.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Counts {
    pub(crate) events: u64,
    pub(crate) retry_failures: u64,
    pub(crate) max_retries: u64,
    pub(crate) non_retryable: u64,
    pub(crate) recoveries: u64,
    pub(crate) duplicates: u64,
    pub(crate) gaps: u64,
    pub(crate) silences: u64,
    pub(crate) rescans: u64,
    pub(crate) restarts: u64,
}

#[derive(Default)]
pub(crate) struct Vitals {
    pub(crate) counts: Counts,
    phase: StreamPhase,
    failures: u32,
    /// One of those failures ended the stream.
    has_ended: bool,
    /// A cursor has opened, and has yet to answer a read.
    is_untried: bool,
    /// The last failure came between those two, so another opening proves nothing.
    failed_untried: bool,
    /// The consumer has dropped an event, so no answer of the shard's proves anything.
    is_stuck: bool,
    /// The first failure of the shard's own since it last answered.
    unreadable_since: Option<Instant>,
    last_success: Option<Moment>,
    last_failure: Option<Moment>,
    last_error: Option<String>,
    last_outage_start: Option<Moment>,
    last_outage_end: Option<Moment>,
    /// No event has come since the last failure.
    unproven: bool,
    /// How far behind its server the stream was at its last read, and when that was.
    behind: Option<(Duration, Instant)>,
    rate: Rate,
}

impl Vitals {
    pub(crate) fn subscribed(&mut self, now: Instant) {
        self.phase = StreamPhase::Active;
        self.behind.get_or_insert((Duration::ZERO, now));
    }

    /// From here on, whatever ails the shard is for its next owner to report.
    pub(crate) fn unsubscribed(&mut self, now: Instant) {
        self.phase = StreamPhase::Unsubscribed;
        (self.unproven, self.behind, self.unreadable_since) = (false, None, None);
        (self.is_untried, self.is_stuck) = (false, false);
        self.forgive();
        self.end_outage(now);
    }

    pub(crate) fn opened(&mut self, now: Instant) {
        if !self.failed_untried && !self.is_stuck {
            self.forgive();
        }
        self.is_untried = true;
        self.last_success = Moment::at(now);
    }

    /// The next failure is the consumer's, which has dropped an event.
    pub(crate) fn dropped(&mut self) {
        self.is_stuck = true;
    }

    /// The next failure is the shard's, or that of the way to it.
    pub(crate) fn unreadable(&mut self, now: Instant) {
        self.unreadable_since.get_or_insert(now);
    }

    /// The consumer has acknowledged what it had dropped.
    pub(crate) fn got_past(&mut self, now: Instant) {
        self.is_stuck = false;
        if self.unreadable_since.is_none() {
            self.counts.recoveries += u64::from(std::mem::take(&mut self.unproven));
            self.forgive();
            self.end_outage(now);
        }
    }

    pub(crate) fn is_stuck(&self) -> bool {
        self.is_stuck
    }

    pub(crate) fn unreadable_since(&self) -> Option<Instant> {
        self.unreadable_since
    }

    pub(crate) fn outage_age(&self, now: Instant) -> Duration {
        self.outage().map_or(Duration::ZERO, |start| now - start.0)
    }

    fn forgive(&mut self) {
        (self.failures, self.has_ended, self.failed_untried) = (0, false, false);
    }

    /// A cursor has given an answer, with this many events. Says whether that ended an outage.
    pub(crate) fn read(&mut self, events: usize, behind: Duration, now: Instant) -> bool {
        (self.last_success, self.is_untried) = (Moment::at(now), false);
        (self.behind, self.unreadable_since) = (Some((behind, now)), None);
        if events > 0 {
            self.counts.events += events as u64;
            self.rate.add(events, now);
        }
        if self.is_stuck {
            return false;
        }
        self.counts.recoveries += u64::from(events > 0 && std::mem::take(&mut self.unproven));
        self.forgive();
        self.end_outage(now)
    }

    /// Says whether that began an outage.
    pub(crate) fn failed(&mut self, cause: &str, ending: Option<Ending>, now: Instant) -> bool {
        self.failures = self.failures.saturating_add(1);
        self.last_failure = Moment::at(now);
        self.last_error = Some(cause.to_owned());
        self.unproven = true;
        self.failed_untried = std::mem::take(&mut self.is_untried);
        self.has_ended |= ending.is_some();
        self.counts.retry_failures += u64::from(ending != Some(Ending::NonRetryable));
        self.counts.max_retries += u64::from(ending == Some(Ending::MaxRetries));
        self.counts.non_retryable += u64::from(ending == Some(Ending::NonRetryable));
        if ending.is_some() {
            self.phase = StreamPhase::Terminated;
        }
        let begins = self.outage().is_none();
        if begins {
            (self.last_outage_start, self.last_outage_end) = (self.last_failure, None);
        }
        begins
    }

    /// What the stream itself knows. The lane adds what only the ledger does.
    pub(crate) fn report(
        &self,
        shard: &ShardId,
        now: Instant,
        options: &FeedOptions,
    ) -> StreamHealth {
        let age = |moment: Option<Moment>| moment.map_or(Duration::ZERO, |at| now - at.0);
        let shown = |moment: Option<Moment>| moment.map(|at| at.1);
        let verdict = judge(
            self.phase,
            self.failures,
            options.unhealthy_threshold,
            age(self.last_failure),
            self.outage_age(now),
        );
        let lag = match self.behind {
            // Nothing is known of what has been written since.
            Some((behind, at)) if self.outage().is_some() || now - at > UNHEARD => {
                behind + (now - at)
            }
            Some((behind, _)) => behind,
            None => self.outage_age(now),
        };
        StreamHealth {
            shard: shard.clone(),
            phase: self.phase,
            status: verdict.map(|(status, _)| status),
            reason: verdict.map(|(_, reason)| reason),
            consecutive_failures: self.failures,
            last_success: shown(self.last_success),
            last_failure: shown(self.last_failure),
            last_error: self.last_error.clone(),
            outage_since: shown(self.outage()),
            last_outage_start: shown(self.last_outage_start),
            last_outage_end: shown(self.last_outage_end),
            lag,
            lagging: false,
            stale: false,
            events: self.counts.events,
            events_per_second: self.rate.per_second(now),
            unacknowledged: 0,
            is_down: self.has_ended || self.failures >= options.unhealthy_threshold,
        }
    }

    /// The start of the present outage.
    fn outage(&self) -> Option<Moment> {
        self.last_outage_start
            .filter(|_| self.last_outage_end.is_none())
    }

    fn end_outage(&mut self, now: Instant) -> bool {
        let ends = self.outage().is_some();
        if ends {
            self.last_outage_end = Moment::at(now);
        }
        ends
    }
}

/// None for a stream that is left out of its feed's health.
fn judge(
    phase: StreamPhase,
    failures: u32,
    threshold: u32,
    since_failure: Duration,
    outage: Duration,
) -> Option<(HealthStatus, StreamReason)> {
    use {HealthStatus::*, StreamPhase::*, StreamReason as Reason};
    Some(match phase {
        Unsubscribed => return None,
        Terminated if failures == 0 => return None,
        Terminated if outage < STALE => (Degraded, Reason::TerminatedRetrying),
        Terminated => (Unhealthy, Reason::TerminatedStale),
        Active if failures == 0 => (Healthy, Reason::Healthy),
        Active if failures < threshold => (Degraded, Reason::ActiveFailing),
        Active if since_failure < RECOVERING => (Unhealthy, Reason::ActiveFailing),
        Active if since_failure < STALE => (Degraded, Reason::ActiveRecovering),
        Active => (Unhealthy, Reason::ActiveStale),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A running feed cannot reach these two rows with failures of its own choosing.
    #[test]
    fn a_stream_that_is_unsubscribed_or_ended_without_a_failure_is_left_out() {
        let judged = |phase, failures| judge(phase, failures, 5, STALE, STALE);
        assert_eq!(judged(StreamPhase::Terminated, 0), None);
        assert_eq!(judged(StreamPhase::Unsubscribed, 9), None);
        assert!(judged(StreamPhase::Terminated, 1).is_some());
    }
}
