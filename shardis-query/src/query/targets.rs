//! The shards that a fan-out names.

use shardis_core::ShardId;

use crate::{Error, exec::Call};

#[derive(Debug, Clone)]
pub(crate) enum Targets {
    All,
    Named(Vec<ShardId>),
}

impl Targets {
    /// Their positions, each once, in declared order.
    pub(crate) fn positions<B>(&self, call: &Call<B>) -> Result<Vec<usize>, Error> {
        let Self::Named(ids) = self else {
            return Ok((0..call.snapshot.shards.len()).collect());
        };
        let positions = ids.iter().map(|id| position(call, id));
        let mut positions = positions.collect::<Result<Vec<_>, _>>()?;
        positions.sort_unstable();
        positions.dedup();
        Ok(positions)
    }
}

pub(crate) fn position<B>(call: &Call<B>, id: &ShardId) -> Result<usize, Error> {
    let unknown = || {
        call.engine
            .invalid(format_args!("there is no shard {id:?}"))
    };
    call.snapshot.position(id).ok_or_else(unknown)
}
