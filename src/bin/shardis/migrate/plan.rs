//! What each shard lacks, found before anything is changed.

use shardis::{
    Error, ShardId,
    postgres::sqlx::migrate::{Migration, Migrator},
};

use super::advice;
use crate::{
    table,
    versions::{Applied, latest},
};

pub(super) struct Plan<'a> {
    pub(super) shard: ShardId,
    pub(super) version: String,
    pub(super) due: Vec<&'a Migration>,
    /// Why it cannot be migrated, and what to do about that.
    pub(super) obstacle: Option<String>,
}

impl<'a> Plan<'a> {
    pub(super) fn new(
        shard: ShardId,
        applied: Result<Vec<Applied>, Error>,
        source: &'a Migrator,
    ) -> Self {
        let ups = || {
            source
                .iter()
                .filter(|it| it.migration_type.is_up_migration())
        };
        let applied = match applied {
            Ok(applied) => applied,
            Err(error) => {
                return Self {
                    shard,
                    version: "?".into(),
                    due: Vec::new(),
                    obstacle: Some(advice::cause(&error)),
                };
            }
        };
        let obstacle = applied.iter().find_map(|(version, checksum, has_ended)| {
            let problem = match ups().find(|it| it.version == *version) {
                _ if !has_ended => {
                    "was left half done; finish or undo it, and delete its row in _sqlx_migrations"
                }
                None => "is not in the source; is that an older checkout?",
                Some(file) if file.checksum != *checksum => {
                    "has been edited since it was applied; restore the file, and add a new one"
                }
                Some(_) => return None,
            };
            Some(format!("migration {version} {problem}"))
        });
        let is_due = |it: &&Migration| applied.iter().all(|done| done.0 != it.version);
        Self {
            shard,
            version: latest(&applied),
            due: ups().filter(is_due).collect(),
            obstacle,
        }
    }
}

pub(super) fn as_table(plans: &[Plan<'_>]) -> String {
    let heads = ["SHARD", "VERSION", "DUE", "PROBLEM"].map(String::from);
    let row = |plan: &Plan<'_>| {
        let due = match plan.due[..] {
            [] => "-".into(),
            [only] => only.version.to_string(),
            [first, .., last] => {
                format!("{} to {} ({})", first.version, last.version, plan.due.len())
            }
        };
        let problem = plan.obstacle.clone().unwrap_or_default();
        vec![plan.shard.to_string(), plan.version.clone(), due, problem]
    };
    let rows = Vec::from_iter([heads.to_vec()].into_iter().chain(plans.iter().map(row)));
    table::render(&rows, |_, _, cell| cell)
}
