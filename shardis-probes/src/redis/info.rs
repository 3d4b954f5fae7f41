//! What the text of `INFO` says of a server.

use std::time::Duration;

use redis::{RedisResult, Value, aio::MultiplexedConnection};
use shardis_core::{Position, ProbeOutcome, Role};

pub(super) const NEVER_SYNCED: &str = "the replica is empty, and has never synced with its primary";

/// Asks for the text, which need not be UTF-8.
pub(super) async fn read(connection: &mut MultiplexedConnection) -> RedisResult<String> {
    let reply = connection.send_packed_command(&redis::cmd("INFO")).await?;
    Ok(match reply.extract_error()? {
        Value::BulkString(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        other => redis::from_redis_value(other)?,
    })
}

/// A reply to `INFO`. A field that is missing or malformed says nothing: versions, forks and
/// proxies each give their own selection.
pub(super) struct Info<'a>(pub(super) &'a str);

impl Info<'_> {
    pub(super) fn outcome(&self) -> ProbeOutcome {
        let troubles = [self.broken_link(), self.full_memory(), self.failing_saves()];
        let troubles: Vec<_> = troubles.into_iter().flatten().collect();
        let outcome = if self.is("loading", "1") {
            ProbeOutcome::unhealthy("loading its data")
        } else if self.never_synced() {
            ProbeOutcome::unhealthy(NEVER_SYNCED)
        } else if troubles.is_empty() {
            ProbeOutcome::healthy()
        } else {
            ProbeOutcome::degraded(troubles.join("; "))
        };
        self.add_role(outcome)
    }

    pub(super) fn role(&self) -> Option<Role> {
        match self.text("role")? {
            "master" => Some(Role::Primary),
            "slave" | "replica" => Some(Role::Replica),
            _ => None,
        }
    }

    /// To an outcome that has none.
    pub(super) fn add_role(&self, outcome: ProbeOutcome) -> ProbeOutcome {
        let is_empty = self.text("uptime_in_seconds").is_some() && !self.has_keys();
        match outcome.role().or(self.role()) {
            Some(Role::Primary) if is_empty => outcome.with_role(Role::Primary).without_data(),
            Some(role) => outcome.with_role(role),
            None => outcome,
        }
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.is("cluster_enabled", "1")
    }

    fn has_keys(&self) -> bool {
        let mut fields = self.fields();
        fields.any(|(name, value)| name.starts_with("db") && value.starts_with("keys="))
    }

    /// Whether this is a replica that would say of every key that there is none. One that has
    /// loaded keys from its own disk is only stale.
    pub(super) fn never_synced(&self) -> bool {
        self.is("master_link_down_since_seconds", "-1") && !self.has_keys()
    }

    /// How much of its primary's stream a linked replica has received, and how much it has applied.
    pub(super) fn offsets(&self) -> Option<(u64, u64)> {
        let applied = self.number("slave_repl_offset")?;
        Some((
            self.number("slave_read_repl_offset").unwrap_or(applied),
            applied,
        ))
    }

    /// How much a primary has put in its stream, or a replica has applied.
    pub(super) fn position(&self) -> Option<Position> {
        let offset = match self.role()? {
            Role::Primary => self.number("master_repl_offset"),
            _ => self.number("slave_repl_offset"),
        };
        Some(Position::new(0, offset?))
    }

    /// For how long a linked replica has heard nothing from its primary.
    pub(super) fn silence(&self) -> Option<Duration> {
        self.number("master_last_io_seconds_ago")
            .map(Duration::from_secs)
    }

    pub(super) fn broken_link(&self) -> Option<String> {
        let down = self.is("master_link_status", "down");
        down.then(|| "the link to its primary is down".into())
    }

    fn full_memory(&self) -> Option<String> {
        let limit = self.number("maxmemory").filter(|&limit| limit > 0)?;
        let exempt = self.number("mem_not_counted_for_evict").unwrap_or(0);
        let used = self.number("used_memory")?.saturating_sub(exempt);
        // A full server hovers around its limit, as clients' buffers come and go.
        let full = used >= limit - limit / 100;
        (full && !self.can_evict()).then(|| format!("no memory left: {used} of {limit} bytes used"))
    }

    /// A cache that evicts is meant to be full.
    fn can_evict(&self) -> bool {
        let policy = self.text("maxmemory_policy").unwrap_or_default();
        let expiring = |(name, value): (&str, &str)| {
            name.starts_with("db") && value.contains("expires=") && !value.contains("expires=0,")
        };
        policy.starts_with("allkeys")
            || (policy.starts_with("volatile") && self.fields().any(expiring))
    }

    fn failing_saves(&self) -> Option<String> {
        let saves = [
            ("aof_last_write_status", "write to the append-only file"),
            ("rdb_last_bgsave_status", "snapshot"),
            (
                "aof_last_bgrewrite_status",
                "rewrite of the append-only file",
            ),
        ];
        let (_, what) = saves.iter().find(|(name, _)| self.is(name, "err"))?;
        Some(format!("cannot save: the last {what} failed"))
    }

    fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.lines().filter_map(|line| line.split_once(':'))
    }

    fn text(&self, name: &str) -> Option<&str> {
        let (_, value) = self.fields().find(|(found, _)| *found == name)?;
        Some(value.trim())
    }

    fn number(&self, name: &str) -> Option<u64> {
        self.text(name)?.parse().ok()
    }

    fn is(&self, name: &str, value: &str) -> bool {
        self.text(name) == Some(value)
    }
}

#[cfg(test)]
mod tests {
    use shardis_core::ProbeStatus::{Degraded, Healthy, Unhealthy};

    use super::*;

    #[test]
    fn a_full_server_is_degraded_only_if_it_can_evict_nothing() {
        for (policy, expires, status) in [
            ("noeviction", 5, Degraded),
            ("allkeys-lru", 0, Healthy),
            ("volatile-lru", 10, Healthy),
            ("volatile-lru", 0, Degraded),
        ] {
            let text = format!(
                "used_memory:995\r\nmaxmemory:1000\r\nmaxmemory_policy:{policy}\r\n\
                 db0:keys=10,expires={expires},avg_ttl=0\r\n"
            );
            assert_eq!(Info(&text).outcome().status(), status, "{text}");
        }
    }

    #[test]
    fn odd_fields_say_nothing_and_hide_no_other() {
        for odd in [
            "",
            ":\n::\né:\u{0}",
            "async_loading:1",
            "maxmemory:-1\nused_memory:99999999999999999999999",
            "maxmemory:18446744073709551615\nused_memory:1\nmem_not_counted_for_evict:2",
        ] {
            assert_eq!(Info(odd).outcome(), ProbeOutcome::healthy(), "{odd}");
            let loading = format!("{odd}\nloading:1");
            assert_eq!(Info(&loading).outcome().status(), Unhealthy, "{odd}");
        }
    }
}
