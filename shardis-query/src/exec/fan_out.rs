//! A call on many shards at once.

use std::pin::pin;

use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use shardis_core::{Backend, ShardId};

use super::{
    Access, Call,
    call::Progress,
    choice::{Tried, choose},
    leg::{Leg, Work},
    tally::Tally,
};
use crate::{Answer, Error};

/// Runs each piece of work on the shard at its position. The values come in the order given.
pub(crate) async fn fan_out<B: Backend, W: Work<B>>(
    call: &Call<'_, B>,
    targets: Vec<(usize, W)>,
) -> Result<Answer<Vec<(ShardId, W::Value)>>, Error> {
    let shards = &call.snapshot.shards;
    let positions: Vec<usize> = targets.iter().map(|target| target.0).collect();
    let progress: Vec<Progress> = targets.iter().map(|_| Progress::default()).collect();
    let mut values: Vec<Option<W::Value>> = targets.iter().map(|_| None).collect();
    let mut tally = Tally::new(targets.len(), call.options.availability, call.access);

    // A leg does nothing until it is polled, so a call that is lost from the start sends nothing.
    let mut legs = FuturesUnordered::new();
    for (place, (position, work)) in targets.into_iter().enumerate() {
        let (shard, progress) = (&shards[position], &progress[place]);
        match choose(shard, &call.options, call.access, Tried::default()) {
            Ok(choice) => {
                let leg = Leg {
                    call,
                    shard,
                    choice,
                    progress,
                };
                legs.push(work.run(leg).map(move |outcome| (place, outcome)));
            }
            Err(reason) => tally.missed(place, reason.into()),
        }
    }

    if !tally.is_lost() {
        let gather = async {
            while let Some((place, outcome)) = legs.next().await {
                match outcome {
                    Ok((value, mut attempt)) => {
                        tally.answered(place, attempt.succeeded(call.started));
                        values[place] = Some(value);
                    }
                    Err(miss) => tally.missed(place, miss),
                }
                // Cancelling a write would only make its outcome unknown.
                if call.access == Access::Read && tally.is_lost() {
                    break;
                }
            }
        };
        let ended = call.bound(pin!(gather)).await;
        if let Err(stop) = ended {
            for (place, progress) in progress.iter().enumerate() {
                if tally.is_open(place) {
                    tally.missed(place, call.cut_short(progress, stop).into());
                }
            }
        }
    }
    drop(legs);

    let closed = tally.close(|place| &shards[positions[place]].id);
    let coverage = closed.map_err(|error| error.within(&call.engine.name))?;
    let ids = coverage.replies().iter().map(|reply| reply.shard().clone());
    let values = ids.zip(values.into_iter().flatten()).collect();
    Ok(Answer::new(values, coverage))
}
