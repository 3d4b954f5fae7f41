//! A call on the one shard that owns a key.

use std::pin::pin;

use shardis_core::{Backend, Key};
use tokio::time::Instant;

use super::{
    Call,
    choice::{Tried, choose},
    leg::Leg,
    miss::Miss,
    progress::Progress,
    work::Work,
};
use crate::{Coverage, Error, Gap, topology::Shard};

pub(crate) async fn single<B: Backend, W: Work<B>>(
    call: &Call<B>,
    key: &Key<'_>,
    work: W,
) -> Result<W::Value, Error> {
    // Placed over all the shards, well or not: hashing over the healthy ones alone would send keys
    // to shards that never stored them.
    let position = call.snapshot.placement.position(key);
    let shard = &call.snapshot.shards[position.map_err(|why| call.engine.invalid(why))?];
    let progress = &Progress::new(true);
    let leg = Leg {
        call,
        shard,
        progress,
    };
    let miss = match choose(leg, Tried::default()) {
        Ok(choice) => {
            let running = pin!(work.run(leg, choice));
            match call.bound(running).await {
                Ok(Ok((value, mut attempt))) => {
                    let now = Instant::now();
                    attempt.succeeded(now);
                    call.end_answered(now);
                    return Ok(value);
                }
                Ok(Err(miss)) => miss,
                Err(stop) => call.cut_short(progress, stop).into(),
            }
        }
        Err(reason) => reason.into(),
    };
    Err(fail(call, shard, miss))
}

#[cold]
fn fail<B>(call: &Call<B>, shard: &Shard<B>, miss: Miss) -> Error {
    let coverage = Coverage {
        replies: Vec::new(),
        gaps: vec![Gap::new(shard.id.clone(), miss.reason.clone())],
    };
    let error = miss.into_error(&shard.id, call.access);
    let error = error.covering(coverage).within(&call.engine.name);
    call.end(Err(&error));
    error
}
