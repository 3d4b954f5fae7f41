//! The checks that `INFO` cannot make.

use std::time::Duration;

use redis::{RedisResult, Value, aio::MultiplexedConnection};
use shardis_core::{Fault, client};

use super::errors;

/// A server that answers all else at once, and not a write within this time, has paused them.
const PAUSE: Duration = Duration::from_millis(250);

pub(super) enum Writes {
    /// Or that cannot be told.
    Taken,
    Refused(String),
    /// The connection is left waiting.
    Held,
}

/// Queues a write in a transaction, at which the server refuses or holds it as it would a call's,
/// and then discards that. Even run, it would set only a key that is there already.
pub(super) async fn writes(
    connection: &mut MultiplexedConnection,
    round_trip: Duration,
) -> RedisResult<Writes> {
    if connection.send_packed_command(&redis::cmd("MULTI")).await? != Value::Okay {
        return Ok(Writes::Taken);
    }
    let mut trial = redis::pipe();
    trial
        .cmd("SET")
        .arg(&["shardis:probe", "", "XX"])
        .cmd("DISCARD");
    let replies = connection.send_packed_commands(&trial, 0, 2);
    let Some(replies) = client::wait(PAUSE + round_trip * 4, replies).await.output else {
        return Ok(Writes::Held);
    };
    let mut replies = replies?.into_iter().map(Value::extract_error);
    let queued = replies.next();
    if let Some(Err(_)) = replies.next() {
        // It may not discard, and so is still in the transaction.
        connection.send_packed_command(&redis::cmd("EXEC")).await?;
    }
    Ok(match queued {
        Some(Err(error)) if errors::classify(&error) == Fault::Overloaded => {
            Writes::Refused(errors::describe(&error))
        }
        _ => Writes::Taken,
    })
}

/// Whether a node of a Redis Cluster refuses every key.
pub(super) async fn is_cluster_down(connection: &mut MultiplexedConnection) -> RedisResult<bool> {
    let reply = connection
        .send_packed_command(redis::cmd("CLUSTER").arg("INFO"))
        .await?;
    let text = redis::from_redis_value::<String>(reply);
    Ok(text.is_ok_and(|text| text.contains("cluster_state:fail")))
}
