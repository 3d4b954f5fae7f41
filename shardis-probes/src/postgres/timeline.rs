//! Telling a former primary from the present one, among the hosts of one URL.

use parking_lot::Mutex;
use sqlx::{Error, Executor, PgConnection, Row};

use super::errors;

const ASK: &str = "select (pg_control_system()).system_identifier, \
    ('x' || left(pg_walfile_name(pg_current_wal_insert_lsn()), 8))::bit(32)::int::int8";

/// The system that was last met, and the latest of its timelines.
#[derive(Default)]
pub(super) struct Latest(Mutex<(i64, i64)>);

impl Latest {
    /// For a server that takes writes.
    pub(super) async fn objection(
        &self,
        db: &mut PgConnection,
    ) -> Result<Option<&'static str>, Error> {
        let (system, timeline) = match db.fetch_one(ASK).await {
            Ok(row) => (row.try_get_unchecked(0)?, row.try_get_unchecked(1)?),
            Err(error) if errors::is_broken(&error) => return Err(error),
            Err(_) => return Ok(None),
        };
        let mut latest = self.0.lock();
        if system == latest.0 && timeline < latest.1 {
            return Ok(Some("has been replaced by a primary of a later timeline"));
        }
        *latest = (system, timeline);
        Ok(None)
    }
}
