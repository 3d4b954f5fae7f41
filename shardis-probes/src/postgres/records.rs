//! Commit records: a row that a transaction writes, and by which its outcome can be found.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{Arc, OnceLock},
    time::Duration,
};

use shardis_core::LeaseRequest;
use tokio::time::Instant;

use super::{home::Home, pooler::Pooler, session::Session};

/// How long a record outlasts its transaction's deadline. The servers' clocks must agree far better.
const MARGIN: Duration = Duration::from_secs(300);
const LONGEST: Duration = Duration::from_secs(7 * 24 * 3600);
pub(super) const PRUNED_AT_ONCE: u64 = 5000;

/// What names a transaction on any node of its shard.
#[derive(Debug)]
pub struct Receipt {
    home: Arc<Home>,
    expires: i64,
    token: i64,
    began: Instant,
    process: Option<(i32, i64)>,
    /// When its `COMMIT` was sent.
    pub(super) sent: OnceLock<Instant>,
}

impl Receipt {
    pub(super) fn new(home: Arc<Home>, request: LeaseRequest, process: Option<(i32, i64)>) -> Self {
        let began = Instant::now();
        let lasts = request
            .deadline()
            .map_or(LONGEST, |at| LONGEST.min(at - began));
        let expires = (began - home.seen) + lasts + MARGIN;
        Self {
            expires: home.clock.saturating_add_unsigned(expires.as_secs()),
            // Not the thread's own generator, which an application may have seeded.
            token: RandomState::new().hash_one(began) as i64,
            process,
            sent: OnceLock::new(),
            began,
            home,
        }
    }

    /// Whether the record, if there is one, is sure to be there still.
    pub(super) fn holds(&self) -> bool {
        self.began.elapsed() < LONGEST
    }

    /// It goes with the `COMMIT`, where it costs no round trip.
    pub(super) fn insert(&self, session: &mut Session) -> String {
        let (schema, expires, token) = (&self.home.schema, self.expires, self.token);
        let insert =
            |values: &str| format!("insert into {schema}.shardis_commits values ({values}, true);");
        let execute = format!("execute shardis_commits({expires}, {token});");
        // A prepared one is quicker, where it will outlast this call and be this node's alone.
        let lasts = session.kin.is_none() && !session.is_borrowed() && !session.is_tainted;
        match &session.records_in {
            Some(prepared) if lasts && prepared == schema => execute,
            None if lasts && session.pooler == Pooler::None => {
                session.records_in = Some(schema.clone());
                let insert = insert("$1, $2");
                format!("prepare shardis_commits(int8, int8) as {insert} {execute}")
            }
            _ => insert(&format!("{expires}, {token}")),
        }
    }

    /// The insert waits for the transaction if that is committing, and else keeps it from ever doing so.
    /// It always writes, so that its own commit waits for a synchronous standby.
    pub(super) fn settle(&self) -> String {
        let (schema, expires, token) = (&self.home.schema, self.expires, self.token);
        format!(
            "begin isolation level read committed; \
             set local statement_timeout = 0; set local lock_timeout = 0; \
             insert into {schema}.shardis_commits as it values ({expires}, {token}, false) \
             on conflict (expires, token) do update set committed = it.committed returning committed; commit"
        )
    }

    /// Frees the transaction's locks if it still waits for a `COMMIT` that has not come through. Its
    /// process may serve another by now, whose transaction began later.
    pub(super) fn end_if_idle(&self) -> Option<String> {
        let ((pid, started), ago) = (self.process?, self.sent.get()?.elapsed().as_micros());
        Some(format!(
            "set local role none; select pg_terminate_backend(pid) from pg_stat_activity \
             where pid = {pid} and state = 'idle in transaction' \
             and xact_start < statement_timestamp() - interval '{ago} microseconds' \
             and (extract(epoch from pg_postmaster_start_time()) * 1000000)::int8 = {started}"
        ))
    }
}

pub(super) fn prune(home: &Home) -> String {
    format!(
        "begin isolation level read committed; set local synchronous_commit = off; \
         delete from {0}.shardis_commits where ctid = any(array(select ctid from {0}.shardis_commits \
         where expires < extract(epoch from now())::int8 order by expires limit {PRUNED_AT_ONCE} \
         for update skip locked)); commit",
        home.schema
    )
}
