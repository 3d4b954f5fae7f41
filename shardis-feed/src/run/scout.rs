//! Finding out whether this instance could read a shard that it does not hold.

use futures::FutureExt;
use shardis_core::time::after;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    FeedOptions,
    position::Place,
    source::{Connection, Trouble},
};

#[derive(Default)]
pub(super) struct Scout {
    can_read: Option<bool>,
    trial: Option<AbortOnDropHandle<bool>>,
    last_sent: Option<Instant>,
}

impl Scout {
    /// Takes this in place of whatever a trial has found or would find.
    pub(super) fn learn(&mut self, can_read: Option<bool>) {
        *self = Self {
            can_read,
            ..Self::default()
        };
    }

    pub(super) fn verdict(&mut self) -> Option<bool> {
        if let Some(found) = self.trial.as_mut().and_then(FutureExt::now_or_never) {
            (self.can_read, self.trial) = (Some(found.unwrap_or(false)), None);
        }
        self.can_read
    }

    /// Begins a trial, unless one is under way or began less than a lease ago.
    pub(super) fn send(
        &mut self,
        connect: impl FnOnce() -> Option<Connection>,
        from: &Place,
        options: &FeedOptions,
    ) {
        let is_recent = |sent: Instant| sent.elapsed() < options.lease_duration;
        if self.trial.is_some() || self.last_sent.is_some_and(is_recent) {
            return;
        }
        let Some(connection) = connect() else { return };
        let now = Instant::now();
        let trial = timeout_at(after(now, options.timeout), read(connection, from.clone()));
        // A gap is an answer too.
        let trial = trial.map(|end| matches!(end, Ok(Ok(()) | Err(Trouble::HistoryLost))));
        self.trial = Some(AbortOnDropHandle::new(tokio::spawn(trial)));
        self.last_sent = Some(now);
    }
}

/// Does what a reader would, since a shard that answers a ping may still refuse the feed.
async fn read(mut connection: Connection, from: Place) -> Result<(), Trouble> {
    connection.link.open(&from).await?;
    // The first batch comes with the cursor.
    if !connection.link.read().await?.invalidated {
        connection.link.read().await?;
    }
    Ok(())
}
