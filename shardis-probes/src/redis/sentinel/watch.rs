//! Following one sentinel.

use std::time::Duration;

use futures::{FutureExt, StreamExt};
use redis::{ErrorKind, RedisResult, Value, aio::MultiplexedConnection};
use tokio::time::{sleep, timeout};

use super::plan::Place;
use crate::redis::{connector::Connector, errors, greeting::field};

/// It is asked again at each of its events, and this often in case one is lost or may not be heard.
const POLL: Duration = Duration::from_secs(1);
const POLL_UNSUBSCRIBED: Duration = Duration::from_millis(250);
const RECONNECT: Duration = Duration::from_millis(250);

/// What one sentinel says.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Word {
    /// It rises with each failover, so the highest is the latest.
    pub(super) epoch: u64,
    pub(super) primary: Place,
    pub(super) is_primary_down: bool,
    /// Those that answer, and whether each is linked to the primary.
    pub(super) replicas: Vec<(Place, bool)>,
}

pub(super) async fn follow(connector: Connector, name: String, tell: impl Fn(RedisResult<Word>)) {
    loop {
        let Err(error) = listen(&connector, &name, &tell).await;
        tell(Err(error));
        sleep(RECONNECT).await;
    }
}

async fn listen(
    connector: &Connector,
    name: &str,
    tell: &impl Fn(RedisResult<Word>),
) -> RedisResult<std::convert::Infallible> {
    let mut connection = connector.in_time(connector.open()).await?;
    // All events, since `+switch-master` comes only once the replicas have been moved too.
    let subscribing = connector.in_time(async {
        let mut events = connector.client().await?.get_async_pubsub().await?;
        events.psubscribe("*").await?;
        Ok(events.into_on_message())
    });
    let mut events = subscribing.await.ok();
    loop {
        tell(Ok(connector.in_time(ask(&mut connection, name)).await?));
        match &mut events {
            Some(heard) => match timeout(POLL, heard.next()).await {
                Ok(None) => events = None,
                _ => while let Some(Some(_)) = heard.next().now_or_never() {},
            },
            None => sleep(POLL_UNSUBSCRIBED).await,
        }
    }
}

async fn ask(connection: &mut MultiplexedConnection, name: &str) -> RedisResult<Word> {
    let mut questions = redis::pipe();
    // In this order, so that an address is never older than its epoch.
    for question in ["MASTER", "GET-MASTER-ADDR-BY-NAME", "REPLICAS"] {
        questions.cmd("SENTINEL").arg(question).arg(name);
    }
    let answers =
        questions
            .query_async(connection)
            .await
            .map_err(|error| match errors::classify(&error) {
                shardis_core::Fault::Query | shardis_core::Fault::Config => (
                    ErrorKind::InvalidClientConfig,
                    "a sentinel refused",
                    errors::describe(&error),
                )
                    .into(),
                _ => error,
            });
    let (about, primary, replicas): (Value, Place, Vec<Value>) = answers?;
    let place = |about: &Value| Some((field(about, "ip")?, field(about, "port")?.parse().ok()?));
    let is =
        |about: &Value, name, word: &str| field(about, name).is_some_and(|it| it.contains(word));
    let replica = |about: &Value| {
        let serves = !is(about, "flags", "down") && !is(about, "flags", "disconnected");
        let place = place(about)
            .filter(|it| serves && *it != primary && is(about, "role-reported", "slave"));
        Some((place?, is(about, "master-link-status", "ok")))
    };
    Ok(Word {
        epoch: field(&about, "config-epoch")
            .and_then(|it| it.parse().ok())
            .unwrap_or(0),
        // During a failover, the flags are still those of the former primary.
        is_primary_down: place(&about).as_ref() == Some(&primary) && is(&about, "flags", "o_down"),
        replicas: replicas.iter().filter_map(replica).collect(),
        primary,
    })
}
