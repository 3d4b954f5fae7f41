//! How long to wait after a failure. It reads no clock.

use std::time::Duration;

use tokio::time::Instant;

use crate::FeedOptions;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Next {
    Retry(Duration),
    /// The stream has ended, and gets a new round of retries after this.
    Resubscribe(Duration),
    GiveUp,
}

/// The attempts of one outage.
#[derive(Default)]
pub(super) struct Retries {
    in_this_round: u32,
    rounds: u32,
    first_ended: Option<Instant>,
}

impl Retries {
    pub(super) fn after_failure(
        &mut self,
        retryable: bool,
        now: Instant,
        options: &FeedOptions,
    ) -> Next {
        if retryable && self.in_this_round < options.retries {
            let wait = doubled(
                options.retry_delay,
                self.in_this_round,
                options.max_retry_delay,
            );
            self.in_this_round += 1;
            return Next::Retry(scaled(wait, options.jitter * (2.0 * fastrand::f64() - 1.0)));
        }
        if now - *self.first_ended.get_or_insert(now) >= options.resubscribe_for {
            *self = Self::default();
            return Next::GiveUp;
        }
        let wait = doubled(
            options.resubscribe_delay,
            self.rounds,
            options.max_resubscribe_delay,
        );
        (self.in_this_round, self.rounds) = (0, self.rounds.saturating_add(1));
        // Only ever shorter, since the longest wait is a promise.
        Next::Resubscribe(scaled(wait, -options.jitter * fastrand::f64()))
    }
}

fn doubled(first: Duration, times: u32, most: Duration) -> Duration {
    first.saturating_mul(2_u32.saturating_pow(times)).min(most)
}

fn scaled(wait: Duration, share: f64) -> Duration {
    Duration::try_from_secs_f64(wait.as_secs_f64() * (1.0 + share)).unwrap_or(wait)
}
