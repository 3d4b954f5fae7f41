//! A call on the one shard that owns a key.

use std::pin::pin;

use shardis_core::{Backend, Key};
use tokio::time::Instant;

use super::{
    Call,
    choice::{Choice, Tried, choose},
    failover,
    leg::Leg,
    miss::Miss,
    progress::Progress,
    work::Work,
};
use crate::{Coverage, Error, Gap, topology::Shard};

/// Placed over all the shards, well or not: hashing over the healthy ones alone would send keys to
/// shards that never stored them.
#[inline]
pub(super) fn owner<'a, B>(call: &'a Call<B>, key: &Key<'_>) -> Result<&'a Shard<B>, Error> {
    let position = call.snapshot.placement.position(key);
    Ok(&call.snapshot.shards[position.map_err(|why| call.engine.invalid(why))?])
}

pub(crate) async fn single<B: Backend, W: Work<B>>(
    call: &Call<B>,
    key: &Key<'_>,
    work: W,
) -> Result<W::Value, Error> {
    let shard = owner(call, key)?;
    match ask(call, shard, work).await {
        Ok((value, now)) => {
            call.end_answered(now);
            Ok(value)
        }
        Err(miss) => Err(fail(call, shard, miss)),
    }
}

/// Gives the shard's answer, and when it came. The caller records the call's end.
#[inline]
pub(crate) async fn ask<B: Backend, W: Work<B>>(
    call: &Call<B>,
    shard: &Shard<B>,
    work: W,
) -> Result<(W::Value, Instant), Miss> {
    let progress = &Progress::new(true);
    progress.let_wait(shard.outage.is_some());
    let leg = Leg {
        call,
        shard,
        progress,
    };
    let choice = match choose(leg, Tried::default()) {
        Ok(choice) => choice,
        Err(reason) => Box::pin(later(leg, reason.into())).await?,
    };
    let running = pin!(work.run(leg, choice));
    match call.bound(running).await {
        Ok(Ok((value, mut attempt))) => {
            let now = Instant::now();
            attempt.succeeded(now);
            Ok((value, now))
        }
        Ok(Err(miss)) => Err(miss),
        Err(stop) => Err(call.cut_short(progress, stop).into()),
    }
}

async fn later<B: Backend>(leg: Leg<'_, B>, miss: Miss) -> Result<Choice<'_, B>, Miss> {
    if !leg.progress.may_wait() {
        return Err(miss);
    }
    let choosing = pin!(failover::choose_later(leg, miss));
    let chosen = leg.call.bound(choosing).await;
    chosen.unwrap_or_else(|stop| Err(leg.call.cut_short(leg.progress, stop).into()))
}

#[cold]
pub(crate) fn fail<B>(call: &Call<B>, shard: &Shard<B>, miss: Miss) -> Error {
    let coverage = Coverage {
        replies: Vec::new(),
        gaps: vec![Gap::new(shard.id.clone(), miss.reason.clone())],
    };
    let error = miss.into_error(&shard.id, call.access);
    let error = error.covering(coverage).within(&call.engine.name);
    call.end(Err(&error));
    error
}
