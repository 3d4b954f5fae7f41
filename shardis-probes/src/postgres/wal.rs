//! How far a server is in its WAL, and where its timelines began, from what any role may ask.

use shardis_core::{LogStatus, Position, Role};
use sqlx::{AssertSqlSafe, Error, Executor, PgConnection, Row};

use super::{errors, home::Home};

/// A standby's own timeline is shown only to monitors; its control file has an earlier one, or that.
/// A promoted server remembers where its replay ended, until it restarts.
const LOOK: &str = "select standby, \
    case when standby then greatest((pg_control_checkpoint()).timeline_id, \
            (pg_control_recovery()).min_recovery_end_timeline) \
        else ('x' || left(pg_walfile_name(pg_current_wal_insert_lsn()), 8))::bit(32)::int end::int8, \
    (pg_last_wal_replay_lsn() - '0/0')::int8, \
    case when not standby then pg_current_wal_insert_lsn() - '0/0' end::int8, \
    case when not standby then pg_current_wal_flush_lsn() - '0/0' end::int8, \
    current_setting('synchronous_standby_names') <> '' \
        and current_setting('synchronous_commit') not in ('off', 'local'), \
    current_setting('synchronous_commit') = 'off'";

/// The rows of another system came with a dump, and say nothing of this one's WAL.
const SYSTEM: &str = "(pg_control_system()).system_identifier";

const PAGE: u64 = 8192;
/// That of a segment's first page. After a shorter one, no record can both start and end by then.
const LONGEST_HEADER: u64 = 40;

pub(super) struct Wal {
    pub(super) status: LogStatus,
    /// What a primary can send, or a standby has replayed.
    pub(super) sent: Position,
    /// Where this primary's timeline began, if the table lacks that.
    unrecorded: Option<Position>,
    /// The table has later timelines than this primary's, from the dump of a server with the same origin.
    is_misrecorded: bool,
}

impl Wal {
    /// It is one exchange, and so is safe behind a pooler outside a transaction.
    pub(super) async fn look(
        db: &mut PgConnection,
        home: Option<&Home>,
    ) -> Result<Option<Self>, Error> {
        let timelines = match home.filter(|home| home.reads_timelines) {
            Some(Home { schema, .. }) => format!(
                "(select string_agg(timeline || ' ' || (began - '0/0'), ' ') \
                 from {schema}.shardis_timelines where system = (select {SYSTEM}))"
            ),
            None => "null".into(),
        };
        let sql = format!("{LOOK}, {timelines} from pg_is_in_recovery() standby");
        let row = match db.fetch_one(AssertSqlSafe(sql)).await {
            // That code is for WAL functions that are turned off.
            Err(error)
                if errors::is_unsupported(&error) || errors::code(&error) == Some("55000") =>
            {
                return Ok(None);
            }
            row => row?,
        };
        let number = |column: usize| {
            let number: Option<i64> = row.try_get_unchecked(column)?;
            Ok::<_, Error>(number.map(i64::unsigned_abs))
        };
        let listed: Option<&str> = row.try_get_unchecked(7)?;
        let listed = listed
            .unwrap_or_default()
            .split(' ')
            .filter_map(|it| it.parse().ok());
        let listed = Vec::from_iter(listed);
        let (pairs, _) = listed.as_chunks();
        let starts = pairs
            .iter()
            .map(|&[term, offset]| Position::new(term, offset));
        let (term, replayed) = (number(1)?.unwrap_or(0), number(2)?);

        let (status, sent, unrecorded) = match Option::zip(number(3)?, number(4)?) {
            None => {
                let term = starts.clone().map(Position::term).fold(term, u64::max);
                let at = Position::new(term, replayed.unwrap_or(0));
                (LogStatus::new(Role::Replica, at), at, None)
            }
            Some((inserted, flushed)) => {
                // That is where the next record starts, and a standby tells where the last one ends.
                let end = match inserted % PAGE {
                    header @ ..=LONGEST_HEADER => inserted - header,
                    _ => inserted,
                };
                let is_synchronous = row.try_get_unchecked(5)?;
                let status = LogStatus::new(Role::Primary, Position::new(term, end));
                let is_new = term > 1 && starts.clone().all(|start| start.term() != term);
                let start = replayed
                    .filter(|_| is_new)
                    .map(|offset| Position::new(term, offset));
                let status =
                    status.with_exposed(match (is_synchronous, row.try_get_unchecked(6)?) {
                        (true, _) => 0,
                        (_, true) => end,
                        _ => flushed.min(end),
                    });
                (status, Position::new(term, flushed), start)
            }
        };
        let is_own = |start: &Position| start.term() <= sent.term();
        let is_misrecorded = !starts.clone().all(|start| is_own(&start));
        let status = starts
            .filter(is_own)
            .chain(unrecorded)
            .fold(status, LogStatus::with_term_from);
        Ok(Some(Self {
            status,
            sent,
            unrecorded,
            is_misrecorded,
        }))
    }

    /// Keeps the start of a new timeline for after a restart, and for the standbys.
    pub(super) async fn record(&self, db: &mut PgConnection, home: &Home) -> Result<(), Error> {
        let table = format!("{}.shardis_timelines", home.schema);
        let term = self.sent.term();
        let change = match self.unrecorded.map(Position::offset) {
            _ if !home.adds_timelines => return Ok(()),
            Some(offset) => {
                let began = format!("{:X}/{:X}", offset >> 32, offset as u32);
                format!(
                    "insert into {table} values ({SYSTEM}, {term}, '{began}') on conflict do nothing"
                )
            }
            None if self.is_misrecorded => format!("delete from {table} where timeline > {term}"),
            None => return Ok(()),
        };
        // A probe must not wait for a standby.
        let sql =
            format!("set local synchronous_commit = local; set local lock_timeout = 100; {change}");
        match db.execute(AssertSqlSafe(sql)).await {
            Err(error) if errors::is_broken(&error) => Err(error),
            _ => Ok(()),
        }
    }
}
