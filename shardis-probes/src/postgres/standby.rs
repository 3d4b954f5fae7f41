//! How well a standby follows its primary, from what any role may ask it.

use std::time::Duration;

use parking_lot::Mutex;
use shardis_core::{Fault, time::Human};
use sqlx::{Error, Executor, PgConnection, Row};
use tokio::time::{Instant, sleep};

use super::errors;
use crate::common::{
    backlog::{Backlog, PAUSE, SECOND_LOOKS},
    probe::Following,
};

/// The view has a row only while the receiver is connected. An ordinary role sees its `pid`, and
/// nulls for the rest.
const LOOK: &str = "select \
    r.pid is not null and coalesce(r.status, 'streaming') = 'streaming', \
    coalesce(pg_last_wal_receive_lsn() - '0/0', 0)::int8, \
    coalesce(pg_last_wal_replay_lsn() - '0/0', 0)::int8, \
    (extract(epoch from pg_last_xact_replay_timestamp()) * 1000000)::int8, \
    extract(epoch from clock_timestamp() - pg_last_xact_replay_timestamp())::float8, \
    extract(epoch from clock_timestamp() - r.last_msg_receipt_time)::float8, \
    extract(epoch from current_setting('wal_receiver_timeout')::interval)::float8 \
    from (select) one left join pg_stat_wal_receiver r on true";

/// One answer of a standby.
#[derive(Clone, Copy, Default)]
pub(super) struct Look {
    streaming: bool,
    received: u64,
    replayed: u64,
    /// When the primary made the last commit that is replayed, and how long ago that is.
    commit: Option<i64>,
    commit_age: Option<Duration>,
    /// For how long the primary has sent nothing, if this role may know.
    silence: Option<Duration>,
    receiver_timeout: Duration,
}

impl Look {
    async fn take(connection: &mut PgConnection) -> Result<Self, Error> {
        let row = connection.fetch_one(LOOK).await?;
        let position = |column: usize| row.try_get(column).map(i64::unsigned_abs);
        let time = |column: usize| {
            let seconds: Option<f64> = row.try_get(column)?;
            // Negative if the primary's clock is ahead.
            Ok::<_, Error>(seconds.map(|s| Duration::try_from_secs_f64(s).unwrap_or_default()))
        };
        Ok(Self {
            streaming: row.try_get(0)?,
            received: position(1)?,
            replayed: position(2)?,
            commit: row.try_get(3)?,
            commit_age: time(4)?,
            silence: time(5)?,
            receiver_timeout: time(6)?.unwrap_or_default(),
        })
    }

    fn cut_off(&self) -> Option<String> {
        if !self.streaming {
            return Some("cut off from its primary: no WAL is being streamed".into());
        }
        // The receiver asks a quiet primary for a reply when half of its timeout has passed.
        let limit = self.receiver_timeout / 4 * 3;
        let silence = self.silence.filter(|s| !limit.is_zero() && *s > limit)?;
        let silence = Human(silence);
        Some(format!("cut off from its primary: silent for {silence}"))
    }
}

/// What a node's probes remember of it as a standby.
#[derive(Default)]
pub(super) struct Standby(Mutex<History>);

#[derive(Default)]
struct History {
    backlog: Backlog,
    /// The time and last commit of the previous probe, if it found no backlog.
    level: Option<(Instant, Option<i64>)>,
    /// The time of the previous probe, and how much had been received then.
    previous: Option<(Instant, u64)>,
    /// WAL is held up before it gets here, after a cut or on a slow link. No backlog shows that.
    catching_up: bool,
}

impl Standby {
    pub(super) fn judge(&self, look: Option<Look>) -> Following {
        look.map_or(Following::Unknown, |it| {
            self.0.lock().judge(it, Instant::now())
        })
    }

    /// For when the node is a primary.
    pub(super) fn forget(&self) {
        *self.0.lock() = History::default();
    }
}

pub(super) async fn look(connection: &mut PgConnection) -> Result<Option<Look>, Error> {
    match look_patiently(connection).await {
        // A server that replicates by other means may lack the functions, and serve well.
        Err(error) if errors::classify(&error) == Fault::Query => Ok(None),
        look => look.map(Some),
    }
}

/// Gives the standby a moment to replay what it had received at the first look.
async fn look_patiently(connection: &mut PgConnection) -> Result<Look, Error> {
    let mut look = Look::take(connection).await?;
    let received = look.received;
    for _ in 0..SECOND_LOOKS {
        if look.replayed >= received || !look.streaming {
            break;
        }
        sleep(PAUSE).await;
        look = Look::take(connection).await?;
    }
    Ok(Look { received, ..look })
}

impl History {
    fn judge(&mut self, look: Look, now: Instant) -> Following {
        if let Some(why) = look.cut_off() {
            *self = Self {
                catching_up: true,
                ..Self::default()
            };
            return Following::Impaired(why);
        }
        let waited = self.backlog.observe(look.received, look.replayed, now);
        let level = self.level.take();
        if let Some((at, received)) = self.previous.replace((now, look.received)) {
            let nothing_more_came = look.received == received && look.replayed >= received;
            let fresh_commit = look.commit_age.is_some_and(|age| age <= now - at);
            self.catching_up &= !nothing_more_came && !fresh_commit;
        }
        if self.catching_up {
            return look
                .commit_age
                .map_or_else(Following::far_behind, Following::Lag);
        }
        if look.replayed < look.received {
            // Both are upper bounds. The commit's age alone would count an idle spell before it.
            let bounds = waited.into_iter().chain(look.commit_age);
            return bounds
                .min()
                .map_or_else(Following::far_behind, Following::Lag);
        }
        self.level = Some((now, look.commit));
        // A slow link leaves no backlog here. But a commit that is new since the previous probe,
        // and older than that probe, spent the difference on its way.
        let on_its_way = level.filter(|(_, commit)| *commit != look.commit);
        let on_its_way = on_its_way.and_then(|(at, _)| look.commit_age?.checked_sub(now - at));
        self.catching_up = on_its_way.is_some();
        Following::Lag(on_its_way.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    #[test]
    fn lag_counts_waiting_and_travel_but_not_idleness() {
        let (mut history, start) = (History::default(), Instant::now());
        for (now, received, replayed, commit, lag) in [
            (100, 20, 10, 40, 60),
            (105, 20, 20, 50, 0),
            (3600, 20, 20, 50, 0),
            (3605, 30, 20, 50, 5),
            (3610, 30, 30, 3604, 0),
            (3700, 30, 30, 3604, 0),
            (3705, 40, 40, 3660, 40),
            (3710, 60, 50, 3670, 40),
            (3715, 70, 70, 3680, 35),
            (3720, 70, 70, 3680, 0),
        ] {
            let look = Look {
                streaming: true,
                received,
                replayed,
                commit: Some(commit as i64),
                commit_age: Some(seconds(now - commit)),
                ..Look::default()
            };
            let found = history.judge(look, start + seconds(now));
            assert_eq!(found, Following::Lag(seconds(lag)), "at {now}");
        }
    }

    #[test]
    fn after_a_cut_a_standby_is_as_late_as_its_last_commit_until_it_has_caught_up() {
        let (mut history, start) = (History::default(), Instant::now());
        history.judge(Look::default(), start);
        for (now, received, age, lag) in [(5, 10, 3600, 3600), (10, 20, 900, 900), (15, 30, 1, 0)] {
            let look = Look {
                streaming: true,
                received,
                replayed: received,
                commit_age: Some(seconds(age)),
                ..Look::default()
            };
            let found = history.judge(look, start + seconds(now));
            assert_eq!(found, Following::Lag(seconds(lag)), "at {now}");
        }
    }

    #[test]
    fn silence_is_a_cut_once_a_reply_is_overdue() {
        for (silence, timeout, cut) in [(31, 60, false), (46, 60, true), (3600, 0, false)] {
            let look = Look {
                streaming: true,
                silence: Some(seconds(silence)),
                receiver_timeout: seconds(timeout),
                ..Look::default()
            };
            assert_eq!(look.cut_off().is_some(), cut, "{silence} of {timeout}");
        }
    }
}
