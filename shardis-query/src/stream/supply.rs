//! The shards of a stream, as an order sees them.

use std::task::{Context, Poll};

use shardis_core::ShardId;

/// A lane is known by its place among the targets.
pub(crate) trait Supply<T> {
    /// Asks for one more row of a lane.
    fn want(&mut self, place: usize);

    /// The next row of a lane that is not wanted yet, or `None` for its end, without waiting in
    /// line. If it is pending, the lane is now wanted.
    fn pull(&mut self, place: usize) -> Poll<Option<T>>;

    /// The next row of a lane, if that has come. Whatever else has become of the lane is not
    /// counted, so this is for rows beyond the stream's end.
    fn peek(&mut self, place: usize) -> Option<T>;

    /// Says that a lane no longer counts toward `max_concurrency`, and starts one that was held back.
    fn start_another(&mut self);

    /// The next row of any lane that is wanted, or `None` for its end. `None` altogether says that
    /// no lane is wanted, or that the stream has failed.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<(usize, Option<T>)>>;

    /// For a merge that has given no row yet: closes the lanes whose slots an older merge needs,
    /// and names them. They will give their first rows again.
    fn give_way(&mut self, cx: &mut Context<'_>) -> Vec<usize>;

    fn shard(&self, place: usize) -> &ShardId;

    /// Fails the stream because of the lane's latest row.
    fn out_of_order(&mut self, place: usize);

    fn is_lost(&self) -> bool;
}
