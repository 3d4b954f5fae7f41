//! Keeping one shard's reader going.

use std::{convert::Infallible, future::pending, pin::pin, sync::Arc};

use shardis_core::time::{Human, after};
use tokio::time::{Instant, sleep_until};

use super::{
    Context,
    reader::Reader,
    retries::{Next, Retries},
};
use crate::{
    FeedErrorKind,
    health::Ending,
    lane::Lane,
    position::Place,
    source::{Shards, Trouble},
};

const DROPPED: &str = "the consumer dropped an event without acknowledging it";

/// Reads a shard from a position, until it is dropped.
pub(super) async fn supervise(
    feed: &Context,
    shards: &dyn Shards,
    lane: &Arc<Lane>,
    from: Place,
) -> Infallible {
    let mut reader = Reader::new(feed, shards, lane, from);
    let mut retries = Retries::default();
    loop {
        // Made first, so that a recovery during a doomed attempt is not missed.
        let recovered = pin!(lane.recovered.notified());
        if let Some(position) = lane.update(|state| state.ledger.rewind()) {
            reader = Reader::new(feed, shards, lane, position);
        }
        let trouble = tokio::select! {
            biased;
            () = lane.until(|state| state.ledger.is_abandoned()) => {
                lane.update(|state| state.vitals.dropped());
                Trouble::Retryable(DROPPED.into())
            }
            trouble = reader.read() => {
                lane.update(|state| state.vitals.unreadable(Instant::now()));
                trouble
            }
        };
        // Not at every open cursor: a stream that opens and then always fails must back off, and
        // end. So must one whose consumer always drops one event.
        let is_stuck = lane.read(|state| state.ledger.is_dropped_again());
        if reader.take_progress(&trouble) && !is_stuck {
            retries = Retries::default();
        }
        let (retryable, cause) = match trouble {
            Trouble::Retryable(cause) => (true, cause),
            Trouble::Terminal(cause) => (false, cause),
            Trouble::HistoryLost => (true, "one gap has followed another".into()),
        };
        let next = retries.after_failure(retryable, Instant::now(), &feed.options);
        report(feed, lane, &cause, retryable, next);
        let waited = async {
            match next {
                Next::Retry(wait) | Next::Resubscribe(wait) => {
                    sleep_until(after(Instant::now(), wait)).await;
                }
                Next::GiveUp => pending().await,
            }
        };
        tokio::select! {
            () = waited => {}
            () = recovered => {}
        }
        if !matches!(next, Next::Retry(_)) {
            lane.update(|state| {
                state.vitals.counts.restarts += 1;
                state.vitals.subscribed(Instant::now());
            });
        }
    }
}

fn report(feed: &Context, lane: &Arc<Lane>, cause: &str, retryable: bool, next: Next) {
    let ending = Some(match retryable {
        true => Ending::MaxRetries,
        false => Ending::NonRetryable,
    });
    match next {
        Next::Retry(_) => feed.fail(lane, cause, None, None),
        // An outage is not the consumer's business: one that ends at any error would stop them all.
        Next::Resubscribe(_) => {
            let tell = (!retryable).then_some(FeedErrorKind::Config);
            feed.fail(lane, cause, ending, tell);
        }
        Next::GiveUp => {
            let cause = format!(
                "gave up after {}: {cause}",
                Human(feed.options.resubscribe_for)
            );
            feed.fail(lane, &cause, ending, Some(FeedErrorKind::GaveUp));
        }
    }
}
