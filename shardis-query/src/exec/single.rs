//! A call on the one shard that owns a key.

use std::pin::pin;

use shardis_core::{Backend, Key};

use super::{
    Call,
    call::Progress,
    choice::{Tried, choose},
    leg::Leg,
    miss::Miss,
    work::{Outcome, Work},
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
    match run(call, shard, work).await {
        Ok((value, mut attempt)) => {
            attempt.succeeded(call.started);
            call.end_answered();
            Ok(value)
        }
        Err(miss) => {
            let coverage = Coverage {
                replies: Vec::new(),
                gaps: vec![Gap::new(shard.id.clone(), miss.reason.clone())],
            };
            let error = miss.into_error(&shard.id, call.access);
            let error = error.covering(coverage).within(&call.engine.name);
            call.end(Err(&error));
            Err(error)
        }
    }
}

async fn run<B: Backend, W: Work<B>>(
    call: &Call<B>,
    shard: &Shard<B>,
    work: W,
) -> Outcome<W::Value, B> {
    let progress = Progress::new(true);
    let leg = Leg {
        call,
        shard,
        progress: &progress,
    };
    let choice = choose(shard, &call.options, call.access, Tried::default())?;
    let mut running = pin!(work.run(leg, choice));
    let ended = call.bound(running.as_mut()).await;
    ended.unwrap_or_else(|stop| Err(Miss::from(call.cut_short(&progress, stop))))
}
