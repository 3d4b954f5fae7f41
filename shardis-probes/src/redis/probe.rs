//! Asking a Redis server how it is.

use async_trait::async_trait;
use redis::{RedisResult, aio::MultiplexedConnection};
use shardis_core::{Fault, HealthProbe, ProbeOutcome};
use tokio::time::Instant;

use super::{
    Redis, errors,
    info::{self, Info},
};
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
        let start = Instant::now();
        let (text, mut outcome) = match info::read(&mut connection).await {
            Ok(text) => {
                let outcome = Info(&text).outcome();
                (text, outcome)
            }
            // An access list that leaves INFO out stops no query, and must not eject the node.
            Err(error) if errors::classify(&error) == Fault::Query => {
                let why = format!("cannot read INFO: {}", errors::describe(&error));
                (String::new(), ProbeOutcome::degraded(why))
            }
            Err(error) => return Err(error),
        };
        let (info, mut took) = (Info(&text), start.elapsed());
        let following = self.replica.ask(&info, &mut connection).await?;
        if let Some(custom) = self.probe.custom.as_ref().filter(|_| !info.never_synced()) {
            let start = Instant::now();
            let found = custom(&mut connection).await?;
            took = start.elapsed();
            outcome = match found.role().or(outcome.role()) {
                Some(role) => found.with_role(role),
                None => found,
            };
        }
        self.probe_connection.put(connection);
        Ok(self.probe.judge(following.add_to(outcome), took))
    }
}
