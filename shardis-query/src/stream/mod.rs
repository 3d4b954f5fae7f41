//! Streams of rows from many shards.
//!
//! Each shard has a lane (`lane`). `lanes` polls those that are wanted and keeps their time
//! (`clock`), an order (`order`) says which are wanted, and `rows` is what users hold. The
//! sorted order picks its rows by a `tournament`.

mod clock;
mod lane;
mod lanes;
mod order;
mod rows;
mod supply;
mod tournament;

pub(crate) use lanes::Lanes;
pub(crate) use order::{Arrival, Order, Sorted};
pub use rows::RowStream;
pub(crate) use rows::Window;
