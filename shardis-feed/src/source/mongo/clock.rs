//! A server's time of day, which its cursors' replies do not carry.

use std::time::Duration;

use mongodb::bson::Document;
use tokio::time::Instant;

/// Read once and then run on here, so that it does not matter what this machine's clock says.
pub(super) struct Clock {
    since_epoch: Duration,
    read_at: Instant,
}

impl Clock {
    /// From a reply to `hello` that has just come.
    pub(super) fn read(hello: &Document) -> Option<Self> {
        let millis = hello.get_datetime("localTime").ok()?.timestamp_millis();
        Some(Self {
            since_epoch: Duration::from_millis(millis.try_into().ok()?),
            read_at: Instant::now(),
        })
    }

    pub(super) fn seconds(&self) -> Option<u32> {
        let now = self.since_epoch + self.read_at.elapsed();
        now.as_secs().try_into().ok()
    }
}
