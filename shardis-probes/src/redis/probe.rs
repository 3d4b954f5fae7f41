//! Asking a Redis server how it is.

use async_trait::async_trait;
use redis::{RedisResult, aio::MultiplexedConnection};
use shardis_core::{Fault, HealthProbe, ProbeOutcome};
use tokio::time::Instant;

use super::{Redis, errors, info::Info};
use crate::common::probe;

#[async_trait]
impl HealthProbe for Redis {
    async fn probe(&self) -> ProbeOutcome {
        self.try_probe().await.unwrap_or_else(|error| {
            let cause = errors::describe(&error);
            match error.code() {
                // Until the script ends, the server serves nobody.
                Some("BUSY") => ProbeOutcome::unhealthy(cause),
                _ => probe::failed(errors::classify(&error), cause),
            }
        })
    }
}

impl Redis {
    async fn try_probe(&self) -> RedisResult<ProbeOutcome> {
        if let Some(kept) = self.probe_connection.take() {
            match self.probe_on(kept).await {
                // That says little of the server as it is now.
                Err(error) if error.is_io_error() => {}
                result => return result,
            }
        }
        self.probe_on(self.connector.connect().await?).await
    }

    async fn probe_on(&self, mut connection: MultiplexedConnection) -> RedisResult<ProbeOutcome> {
        let mut start = Instant::now();
        let mut outcome = read_info(&mut connection).await?;
        if let Some(custom) = &self.probe.custom {
            start = Instant::now();
            let found = custom(&mut connection).await?;
            outcome = match found.role().or(outcome.role()) {
                Some(role) => found.with_role(role),
                None => found,
            };
        }
        self.probe_connection.put(connection);
        Ok(self.probe.judge(outcome, start.elapsed()))
    }
}

async fn read_info(connection: &mut MultiplexedConnection) -> RedisResult<ProbeOutcome> {
    let reply = connection.send_packed_command(&redis::cmd("INFO")).await?;
    let text = match reply.extract_error() {
        Ok(redis::Value::BulkString(bytes)) => String::from_utf8_lossy(&bytes).into_owned(),
        Ok(other) => redis::from_redis_value(other)?,
        // An access list that leaves INFO out stops no query, and must not eject the node.
        Err(error) if errors::classify(&error) == Fault::Query => {
            let cause = errors::describe(&error);
            return Ok(ProbeOutcome::degraded(format!("cannot read INFO: {cause}")));
        }
        Err(error) => return Err(error),
    };
    Ok(Info(&text).outcome())
}
