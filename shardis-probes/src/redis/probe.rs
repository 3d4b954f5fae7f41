//! Asking a Redis server how it is.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use async_trait::async_trait;
use redis::{RedisError, RedisResult, aio::MultiplexedConnection};
use shardis_core::{HealthProbe, ProbeOutcome, Role};
use tokio::time::{Instant, sleep};

use super::{
    Redis,
    connections::Connections,
    errors,
    examine::{self, Writes},
    greeting,
    info::Info,
    node::Reach,
    sentinel::Group,
};
use crate::common::probe;

/// How long the primary of a group may be silent before a replica is asked too.
const SILENCE: Duration = Duration::from_millis(750);

#[async_trait]
impl HealthProbe for Redis {
    async fn probe(&self) -> ProbeOutcome {
        let outcome = match self.reach() {
            Reach::One(server) => self.probe_server(server).await,
            Reach::Group(group) => self.probe_group(group).await,
        };
        let outcome = outcome.unwrap_or_else(|error| failed(&error));
        if let Some(role) = outcome.role() {
            self.is_replica.store(role == Role::Replica, Relaxed);
        }
        outcome
    }
}

fn failed(error: &RedisError) -> ProbeOutcome {
    let cause = errors::describe(error);
    match error.code() {
        // Until the script ends, the server serves nobody.
        Some("BUSY") => ProbeOutcome::unhealthy(cause),
        _ => probe::failed(errors::classify(error), cause),
    }
}

impl Redis {
    async fn probe_group(&self, group: &Group) -> RedisResult<ProbeOutcome> {
        let members = group.members().await?;
        let of_replicas = |why: String| async {
            for (replica, _) in &members.replicas {
                let mut connection = replica
                    .connector
                    .connect_ready()
                    .await
                    .ok()
                    .map(|it| it.connection);
                if let Some(connection) = &mut connection
                    && redis::cmd("PING").exec_async(connection).await.is_ok()
                {
                    return Some(ProbeOutcome::degraded(
                        ["no primary: ".into(), why].concat(),
                    ));
                }
            }
            None
        };
        let meanwhile = async {
            sleep(SILENCE).await;
            of_replicas("it does not answer".into()).await
        };
        let outcome = tokio::select! {
            outcome = self.probe_server(&members.primary) => outcome,
            Some(outcome) = meanwhile, if self.probe.custom.is_none() || members.is_primary_down => Ok(outcome),
        };
        let outcome = match outcome {
            Err(error) if error.is_io_error() => {
                of_replicas(errors::describe(&error)).await.ok_or(error)?
            }
            Ok(outcome) if outcome.role() == Some(Role::Replica) => {
                group.doubt();
                ProbeOutcome::degraded(
                    "no primary: the server that the sentinels name is a replica",
                )
            }
            outcome => outcome?,
        };
        Ok(match members.blindness {
            Some(why) => {
                outcome.or_degraded(format!("no sentinel answers: {}", errors::describe(&why)))
            }
            None => outcome,
        })
    }

    async fn probe_server(&self, server: &Connections) -> RedisResult<ProbeOutcome> {
        if let Some(kept) = server.probe.take() {
            match self.probe_on(server, kept).await {
                // That says little of the server as it is now, and much of the other connections.
                Err(error) if error.is_io_error() => server.retire(),
                result => return result,
            }
        }
        self.probe_on(server, server.connector.connect().await?.connection)
            .await
    }

    async fn probe_on(
        &self,
        server: &Connections,
        mut connection: MultiplexedConnection,
    ) -> RedisResult<ProbeOutcome> {
        let (start, is_proxy) = (Instant::now(), server.connector.is_proxy());
        let (text, refusal) = match is_proxy {
            true => (
                redis::cmd("PING")
                    .exec_async(&mut connection)
                    .await
                    .map(|()| String::new())?,
                None,
            ),
            false => greeting::read(&mut connection).await?,
        };
        let (info, mut took) = (Info(&text), start.elapsed());
        let mut outcome = info.outcome();
        // An access list that leaves INFO out stops no query, and must not eject the node.
        if let Some(refusal) = refusal {
            outcome = outcome.or_degraded(format!("cannot read INFO: {refusal}"));
        }
        let following = self.replica.ask(&info, &mut connection).await?;
        let mut is_reusable = true;
        if let Some(custom) = self.probe.custom.as_ref().filter(|_| !info.never_synced()) {
            let start = Instant::now();
            let found = custom(&mut connection).await?;
            took = start.elapsed();
            outcome = info.add_role(found);
        } else if info.is_cluster() && examine::is_cluster_down(&mut connection).await? {
            outcome = info.add_role(ProbeOutcome::unhealthy("its cluster is down"));
        } else if outcome == info.add_role(ProbeOutcome::healthy())
            && info.role() == Some(Role::Primary)
        {
            outcome = match examine::writes(&mut connection, took).await? {
                Writes::Taken => outcome,
                Writes::Refused(why) => outcome.or_degraded(format!("it takes no writes: {why}")),
                Writes::Held => {
                    is_reusable = false;
                    outcome.or_degraded("its writes are paused")
                }
            };
        }
        if is_reusable {
            server.probe.put(connection);
        }
        // A custom probe's own role or lag stands.
        let is_own = outcome.lag().is_some() || outcome.role() != info.role();
        if let Some(position) = info.position().filter(|_| !is_own) {
            outcome = outcome.with_position(position);
        }
        let outcome = self.probe.judge(following.add_to(outcome), took);
        Ok(match is_proxy {
            true => outcome.with_note("behind a proxy, which tells no role"),
            false => outcome,
        })
    }
}
