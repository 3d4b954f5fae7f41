//! Making a shard's tables, and labelling it.

use shardis_core::ShardId;
use sqlx::{AssertSqlSafe, Error, Executor, Row};

use super::{Lease, Postgres, errors, home::Home, settings::literal};
use crate::sql::Label;

const TABLES: &str = include_str!("tables.sql");

/// The server may be known by several names.
const HOME: &str = "select concat_ws(' ', pg_postmaster_start_time(), current_setting('port'), \
    current_database(), current_schema())";

const STATE: &str = "select home, has_schema_privilege(current_schema(), 'create'), \
    (select count(to_regclass(home || '.shardis_' || name)) \
        from unnest(array['label', 'commits', 'timelines']) name), \
    btrim(split_part(current_setting('search_path'), ',', 1)), current_schema()::text \
    from quote_ident(current_schema()) home";

impl Postgres {
    /// What two shards in one schema have in common.
    #[doc(hidden)]
    pub async fn home(db: Lease) -> Result<Option<String>, Error> {
        db.fetch_one(HOME).await?.try_get(0)
    }

    #[doc(hidden)]
    pub async fn init(mut db: Lease, cluster: &str, shard: ShardId) -> Result<(), Error> {
        let refuse = |why: String| Err(Error::InvalidArgument(why));
        let mut tx = db
            .begin_with("begin isolation level read committed")
            .await?;
        // "shardis1" in ASCII. Two that create one table at once would collide.
        tx.execute("select pg_advisory_xact_lock(x'7368617264697331'::int8)")
            .await?;
        let state = tx.fetch_one(STATE).await?;
        let (first, found): (String, Option<String>) = (state.try_get(3)?, state.try_get(4)?);
        let names = [first.trim_matches('"'), &first.to_lowercase()].map(String::from);
        let is_meant = found.is_some_and(|it| names[0] == "$user" || names.contains(&it));
        let Some(schema) = state.try_get::<Option<String>, _>(0)?.filter(|_| is_meant) else {
            return refuse(format!(
                "the schema {first} does not exist, or the role lacks USAGE on it"
            ));
        };
        if state.try_get::<i64, _>(2)? < 3 {
            if !state.try_get::<bool, _>(1)? {
                return refuse(format!(
                    "the role lacks the CREATE privilege on the schema {schema}"
                ));
            }
            // A record is written under whichever role its transaction has last set.
            let grant = format!(
                "grant select on {schema}.shardis_label, {schema}.shardis_timelines to public; \
                 grant insert on {schema}.shardis_commits to public"
            );
            tx.execute(AssertSqlSafe(format!("{TABLES} {grant}")))
                .await?;
        }
        let mut home = Home::look(&mut tx).await?;
        if home.label.is_empty() {
            let (cluster, shard) = (literal(cluster), literal(shard.as_str()));
            let insert = format!("insert into {schema}.shardis_label values ({cluster}, {shard})");
            match tx.execute(AssertSqlSafe(insert)).await {
                Err(error) if errors::code(&error) == Some("42501") => {
                    return refuse(format!(
                        "the role lacks the INSERT privilege on {schema}.shardis_label"
                    ));
                }
                inserted => _ = inserted?,
            }
            home = Home::look(&mut tx).await?;
        }
        Label::of(cluster, &shard).check(&home.label)?;
        if home.commits != Some(true) {
            let rights = "SELECT, INSERT, UPDATE or DELETE";
            return refuse(format!(
                "the role lacks the {rights} privilege on {schema}.shardis_commits"
            ));
        }
        if !home.adds_timelines {
            return refuse(format!(
                "the role lacks the INSERT privilege on {schema}.shardis_timelines"
            ));
        }
        tx.commit().await
    }
}
