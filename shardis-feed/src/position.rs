//! Places in a shard's history.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};

/// How far this machine's clock may be ahead of a server's, and lose no change by it.
const CLOCK_ERROR: Duration = Duration::from_secs(10);

/// Where a feed begins on a shard that has no checkpoint. A checkpoint always comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// With what is written from now on. A shard that cannot be asked for its time, or that joins
    /// the cluster later, begins some seconds early, so that a wrong clock loses nothing.
    Now,
    /// With what was written in this second or later, by the server's clock.
    At(SystemTime),
    /// Nowhere: the shard gives a [`NoCheckpoint`](crate::FeedErrorKind::NoCheckpoint) error.
    Fail,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Position {
    /// Just after the event or mark with this token, which only its source can read.
    After(Arc<[u8]>),
    /// Just before the write with this number in this second.
    At { seconds: u32, increment: u32 },
}

impl Position {
    /// Safely before a time on this machine's clock.
    pub(crate) fn before(time: SystemTime) -> Self {
        Self::at(time.checked_sub(CLOCK_ERROR).unwrap_or(time))
    }

    pub(crate) fn at(time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH);
        let seconds = u32::try_from(since.unwrap_or_default().as_secs()).unwrap_or(u32::MAX);
        Self::At {
            // To a server, zero is no time at all.
            seconds: seconds.max(1),
            increment: 0,
        }
    }
}

/// A position, and the history in which it has its meaning. They are saved as one, so a checkpoint
/// names a new history only once the gap before that has been acknowledged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) position: Position,
    /// None for a time of day, and in a record that an earlier release wrote last.
    pub(crate) lineage: Option<Arc<Lineage>>,
}

impl From<Position> for Place {
    fn from(position: Position) -> Self {
        let lineage = None;
        Self { position, lineage }
    }
}

/// What tells one replica set's history from another's, as far as the feed's user may know it. It
/// is part of a stored format.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lineage {
    /// The id that the set got when it was made.
    pub(crate) set: Option<String>,
    pub(crate) reign: Option<Reign>,
    /// The id of the key with which it signs its time.
    pub(crate) key: Option<i64>,
}

/// One primary's time in office.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Reign {
    pub(crate) term: i64,
    pub(crate) process: String,
}
