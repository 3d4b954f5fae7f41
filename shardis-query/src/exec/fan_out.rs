//! A call on many shards at once.

use std::pin::pin;

use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use shardis_core::{Backend, ShardId};

use super::{
    Access, Call,
    call::{Progress, Stop},
    choice::{Choice, Tried, choose},
    leg::{Leg, Outcome, Work},
    tally::Tally,
};
use crate::{Answer, Error, GapReason};

/// Runs each piece of work on the shard at its position. The values come in the order given.
/// `rows` says how much a value counts toward the call's `max_rows`.
pub(crate) async fn fan_out<B: Backend, W: Work<B>>(
    call: &Call<B>,
    targets: Vec<(usize, W)>,
    rows: fn(&W::Value) -> usize,
) -> Result<Answer<Vec<(ShardId, W::Value)>>, Error> {
    let shards = &call.snapshot.shards;
    let positions: Vec<usize> = targets.iter().map(|target| target.0).collect();
    let progress: Vec<Progress> = targets.iter().map(|_| Progress::default()).collect();
    let mut values: Vec<Option<W::Value>> = targets.iter().map(|_| None).collect();
    let mut tally = Tally::new(targets.len(), &call.options, call.access);

    let mut admitted = Vec::with_capacity(targets.len());
    for (place, (position, work)) in targets.into_iter().enumerate() {
        let (shard, progress) = (&shards[position], &progress[place]);
        match choose(shard, &call.options, call.access, Tried::default()) {
            Ok(choice) => {
                let leg = Leg {
                    call,
                    shard,
                    progress,
                };
                admitted.push((place, work, leg, choice));
            }
            Err(reason) => tally.missed(place, reason.into()),
        }
    }

    let (mut admitted, mut legs) = (admitted.into_iter(), FuturesUnordered::new());
    if !tally.is_lost() {
        let gather = async {
            let mut held = 0;
            for next in admitted.by_ref().take(call.options.max_concurrency) {
                legs.push(start(next));
            }
            while let Some((place, outcome)) = legs.next().await {
                match outcome {
                    Ok((value, mut attempt)) => {
                        tally.answered(place, attempt.succeeded(call.started));
                        held += rows(&value);
                        if held > call.options.max_rows {
                            tally.abort(Error::too_many_rows(call.options.max_rows));
                        }
                        values[place] = Some(value);
                    }
                    Err(miss) => tally.missed(place, miss),
                }
                // Cancelling a write would only make its outcome unknown.
                if call.access == Access::Read && tally.is_lost() {
                    break;
                }
                if let Some(next) = admitted.next() {
                    legs.push(start(next));
                }
            }
        };
        let ended = call.bound(pin!(gather)).await;
        if let Err(stop) = ended {
            if stop == Stop::Deadline && !call.options.timeout.is_zero() {
                for (place, ..) in admitted {
                    let cause = "not asked: it was waiting its turn under max_concurrency".into();
                    tally.missed(place, GapReason::Overloaded { cause }.into());
                }
            }
            for (place, progress) in progress.iter().enumerate() {
                if tally.is_open(place) {
                    tally.missed(place, call.cut_short(progress, stop).into());
                }
            }
        }
    }
    drop(legs);

    let closed = tally.close(|place| &shards[positions[place]].id);
    call.end(closed.as_ref());
    let coverage = closed.map_err(|error| error.within(&call.engine.name))?;
    let ids = coverage.replies().iter().map(|reply| reply.shard().clone());
    let values = ids.zip(values.into_iter().flatten()).collect();
    Ok(Answer::new(values, coverage))
}

fn start<B: Backend, W: Work<B>>(
    (place, work, leg, choice): (usize, W, Leg<'_, B>, Choice<'_, B>),
) -> impl Future<Output = (usize, Outcome<W::Value, B>)> + Send {
    work.run(leg, choice).map(move |outcome| (place, outcome))
}
