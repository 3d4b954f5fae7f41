//! What to do after a migration has failed.

use shardis::{Error, GapReason, postgres::sqlx::migrate::Migration};

fn reason(error: &Error) -> Option<&GapReason> {
    Some(error.coverage()?.missing().first()?.reason())
}

/// Of a call on one shard.
pub(super) fn cause(error: &Error) -> String {
    match reason(error) {
        Some(GapReason::Failed { cause, .. }) => cause.clone(),
        other => other.map_or_else(|| error.to_string(), GapReason::to_string),
    }
}

pub(super) fn after(error: &Error, migration: &Migration) -> &'static str {
    let was_run = matches!(error.kind(), shardis::ErrorKind::Query);
    let mut statements = migration.sql.as_str().split([';', '\n']);
    let commits = statements.any(|it| it.trim().eq_ignore_ascii_case("commit"));
    match reason(error) {
        _ if commits && !cause(error).contains("transaction pooler") => {
            "Its file has a COMMIT, so what comes before that may have stayed. Undo that, mend the \
             cause, and run this command again."
        }
        Some(GapReason::OutcomeUnknown { .. }) if !migration.no_tx => {
            "It was applied whole or not at all. Once the shard answers, run this command again."
        }
        _ if cause(error).contains("transaction pooler") => {
            "Nothing of it was applied. Run this command with a file that has the servers' own ports."
        }
        _ if migration.no_tx => {
            "It runs outside a transaction, so a part of it may have stayed: a failed CREATE INDEX \
             CONCURRENTLY leaves an invalid index. Undo that, mend the cause, and run this command again."
        }
        _ if was_run => {
            "It was rolled back. Mend the shard's data, or the file if no shard has had it yet, and \
             run this command again."
        }
        _ => "Nothing of it was applied. Once the shard takes writes, run this command again.",
    }
}
