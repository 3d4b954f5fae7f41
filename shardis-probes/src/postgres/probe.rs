//! Asking a Postgres server how it is.

use async_trait::async_trait;
use shardis_core::{HealthProbe, ProbeOutcome, Role};
use sqlx::{Connection, Error, PgConnection};
use tokio::time::Instant;

use super::{Postgres, driver::PgDriver, errors};
use crate::{
    common::probe::{self, Following},
    sql::{self, Driver},
};

#[async_trait]
impl HealthProbe for Postgres {
    async fn probe(&self) -> ProbeOutcome {
        self.try_probe()
            .await
            .unwrap_or_else(|error| failed(&error))
    }
}

fn failed(error: &Error) -> ProbeOutcome {
    probe::failed(errors::classify(error), sql::errors::describe(error))
}

impl Postgres {
    async fn try_probe(&self) -> Result<ProbeOutcome, Error> {
        if let Some(kept) = self.probe_connection.take() {
            match self.probe_on(kept).await {
                // That says little of the server as it is now, and much of the idle connections.
                Err(error) if errors::is_broken(&error) => self.pool().retire(),
                result => return result,
            }
        }
        self.probe_on(self.connector().connect().await?).await
    }

    async fn probe_on(&self, mut connection: PgConnection) -> Result<ProbeOutcome, Error> {
        let start = Instant::now();
        let role = self.connector().role(&mut connection).await?;
        let answered = start.elapsed();
        let following = if role == Role::Replica {
            self.standby.ask(&mut connection).await?
        } else {
            self.standby.forget();
            Following::Unknown
        };
        let (result, took, reusable) = match &self.probe.custom {
            None => (Ok(ProbeOutcome::healthy()), answered, true),
            Some(custom) => {
                let start = Instant::now();
                let result = custom(&mut connection).await;
                let took = start.elapsed();
                let settled = PgDriver::settle(&mut connection).await.is_ok();
                (result, took, settled && !connection.is_in_transaction())
            }
        };
        if reusable {
            self.probe_connection.put(connection);
        }
        let outcome = match result {
            // The role that was just read holds, whatever became of the custom probe.
            Err(error) if !errors::is_broken(&error) => failed(&error),
            result => result?,
        };
        let outcome = self.probe.judge(following.add_to(outcome), took);
        let role = outcome.role().unwrap_or(role);
        Ok(outcome.with_role(role))
    }
}
