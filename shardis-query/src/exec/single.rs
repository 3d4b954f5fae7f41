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
    let (shard, progress) = (owner(call, key)?, &Progress::new(true));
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
    let miss = match call.bound(running).await {
        Ok(Ok((value, mut attempt))) => {
            let now = Instant::now();
            attempt.succeeded(now);
            call.end_answered(now);
            return Ok(value);
        }
        Ok(Err(miss)) => miss,
        Err(stop) => call.cut_short(progress, stop).into(),
    };
    Err(fail(call, shard, miss))
}

async fn later<B: Backend>(leg: Leg<'_, B>, mut miss: Miss) -> Result<Choice<'_, B>, Error> {
    if leg.progress.may_wait() {
        miss = match leg
            .call
            .bound(pin!(failover::choose_later(leg, miss)))
            .await
        {
            Ok(Ok(choice)) => return Ok(choice),
            Ok(Err(miss)) => miss,
            Err(stop) => leg.call.cut_short(leg.progress, stop).into(),
        };
    }
    Err(fail(leg.call, leg.shard, miss))
}

#[cold]
pub(super) fn fail<B>(call: &Call<B>, shard: &Shard<B>, miss: Miss) -> Error {
    let coverage = Coverage {
        replies: Vec::new(),
        gaps: vec![Gap::new(shard.id.clone(), miss.reason.clone())],
    };
    let error = miss.into_error(&shard.id, call.access);
    let error = error.covering(coverage).within(&call.engine.name);
    call.end(Err(&error));
    error
}
