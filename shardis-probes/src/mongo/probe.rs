//! Asking a MongoDB server or replica set how it is.

use async_trait::async_trait;
use mongodb::{
    error::Error,
    options::{ClientOptions, ReadPreference, SelectionCriteria},
};
use shardis_core::{Fault, HealthProbe, ProbeOutcome, Role};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Mongo,
    errors::{self, Unfit},
    silence::SILENT_AFTER,
    watched::{FRESH_LOOK, Hello, PRIMARY, Watched},
};
use crate::common::probe;

const ANY_MEMBER: SelectionCriteria =
    SelectionCriteria::ReadPreference(ReadPreference::PrimaryPreferred { options: None });

const SECONDARY: SelectionCriteria =
    SelectionCriteria::ReadPreference(ReadPreference::Secondary { options: None });

#[async_trait]
impl HealthProbe for Mongo {
    async fn probe(&self) -> ProbeOutcome {
        self.try_probe().await.unwrap_or_else(|error| {
            let cause = errors::describe(&error);
            match errors::classify(&error) {
                // An election, which is no reason to eject the node.
                Fault::WrongRole => ProbeOutcome::degraded(cause),
                fault => probe::failed(fault, cause),
            }
        })
    }
}

impl Mongo {
    async fn try_probe(&self) -> Result<ProbeOutcome, Error> {
        let watched = match self.probe_client.take().filter(Watched::is_alive) {
            Some(kept) => kept,
            None => Watched::open(&self.source, one_connection).await?,
        };
        // A client that fails here is dropped, so that its monitors leave an ejected node alone.
        let hello = tokio::select! {
            hello = greet(&watched) => hello?,
            Ok(hello) = async {
                sleep(SILENT_AFTER).await;
                while !watched.has_secondary() {
                    sleep(SILENT_AFTER / 10).await;
                }
                watched.hello(&SECONDARY).await
            } => hello,
        };
        self.link.silence.set(!hello.writable && !watched.direct);
        let outcome = self.judge(&watched, hello).await;
        self.probe_client.put(watched);
        outcome
    }

    async fn judge(&self, watched: &Watched, hello: Hello) -> Result<ProbeOutcome, Error> {
        let role = match (hello.writable, hello.secondary) {
            (true, _) => Role::Primary,
            (false, true) => Role::Replica,
            (false, false) => return Err(Unfit::CannotServe.into()),
        };
        let (outcome, took) = if role == Role::Replica && !hello.knows_primary {
            let why = "the replica set has no primary";
            (ProbeOutcome::degraded(why), hello.took)
        } else if role == Role::Replica && !watched.direct {
            let why = "the replica set has no primary that answers";
            (ProbeOutcome::degraded(why), hello.took)
        } else if let Some(custom) = &self.probe.custom {
            let mut database = watched.client.database(&self.source.database);
            let start = Instant::now();
            (custom(&mut database).await?, start.elapsed())
        } else {
            (ProbeOutcome::healthy(), hello.took)
        };
        let outcome = self.probe.judge(outcome, took);
        Ok(match role {
            // Several routers take writes side by side.
            _ if hello.is_router => outcome,
            _ if watched.direct => {
                let role = outcome.role().unwrap_or(role);
                outcome.with_role(role)
            }
            // A whole set is nobody's replica, even between primaries.
            Role::Replica => outcome,
            _ => outcome.with_role(Role::Primary),
        })
    }
}

fn one_connection(options: &mut ClientOptions) {
    options.max_pool_size = Some(1);
    options.min_pool_size = None;
}

/// The reply of the primary if there is one, and else of a secondary.
async fn greet(watched: &Watched) -> Result<Hello, Error> {
    let first = watched.hello(&ANY_MEMBER).await?;
    let mut criteria = &ANY_MEMBER;
    // A new client may hear from a secondary before it has found the primary.
    if !first.writable && !watched.direct {
        match timeout(FRESH_LOOK, watched.hello(&PRIMARY)).await {
            Ok(Ok(_)) => criteria = &PRIMARY,
            _ => return Ok(first),
        }
    }
    // The first may have had to connect and log in, so its time says little.
    watched.hello(criteria).await
}
