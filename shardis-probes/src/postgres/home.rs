//! The tables that `init` has made in a node's schema, as its role finds them.

use sqlx::{AssertSqlSafe, Error, Executor, PgConnection, Row};
use tokio::time::Instant;

use super::errors;

/// Only the first schema counts: one further down the `search_path` may be another shard's.
const LOOK: &str = "select home, extract(epoch from clock_timestamp())::int8, \
    has_table_privilege(label, 'select'), \
    has_table_privilege(commits, 'select') and has_table_privilege(commits, 'insert') \
        and has_table_privilege(commits, 'update') and has_table_privilege(commits, 'delete'), \
    has_table_privilege(timelines, 'select'), has_table_privilege(timelines, 'insert') \
    from quote_ident(current_schema()) home, to_regclass(home || '.shardis_label') label, \
    to_regclass(home || '.shardis_commits') commits, to_regclass(home || '.shardis_timelines') timelines";

#[derive(Debug)]
pub(super) struct Home {
    /// Quoted.
    pub(super) schema: String,
    pub(super) seen: Instant,
    /// The server's time then, in seconds since 1970.
    pub(super) clock: i64,
    /// Clusters, each with a shard.
    pub(super) label: Vec<(String, String)>,
    /// Whether the table of commits may be used, if there is one.
    pub(super) commits: Option<bool>,
    pub(super) reads_timelines: bool,
    pub(super) adds_timelines: bool,
}

impl Home {
    pub(super) async fn look(db: &mut PgConnection) -> Result<Self, Error> {
        let mut home = Self {
            schema: String::new(),
            seen: Instant::now(),
            clock: 0,
            label: Vec::new(),
            commits: None,
            reads_timelines: false,
            adds_timelines: false,
        };
        let row = match db.fetch_one(LOOK).await {
            // It speaks the protocol, and is not quite Postgres.
            Err(error) if errors::is_unsupported(&error) => return Ok(home),
            row => row?,
        };
        let may = |column: usize| row.try_get_unchecked::<Option<bool>, _>(column);
        home.schema = row
            .try_get_unchecked::<Option<_>, _>(0)?
            .unwrap_or_default();
        (home.clock, home.commits) = (row.try_get_unchecked(1)?, may(3)?);
        (home.reads_timelines, home.adds_timelines) =
            (may(4)? == Some(true), may(5)? == Some(true));
        if may(2)? == Some(true) {
            let label = format!("select cluster, shard from {}.shardis_label", home.schema);
            for row in db.fetch_all(AssertSqlSafe(label)).await? {
                home.label.push((row.try_get(0)?, row.try_get(1)?));
            }
        }
        Ok(home)
    }
}
