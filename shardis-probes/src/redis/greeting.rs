//! What a server says of itself to a new connection, whatever the user's rights.

use redis::{RedisResult, Value, aio::MultiplexedConnection};
use shardis_core::{Fault, Role};

use super::{
    errors,
    info::{self, Info},
};

/// The text of `INFO`; or, for a user who may not run that, what `HELLO` tells in the same form,
/// and the refusal.
pub(super) async fn read(
    connection: &mut MultiplexedConnection,
) -> RedisResult<(String, Option<String>)> {
    let refusal = match info::read(connection).await {
        Err(error) if errors::classify(&error) == Fault::Query => errors::describe(&error),
        text => return Ok((text?, None)),
    };
    let reply = connection.send_packed_command(&redis::cmd("HELLO")).await?;
    let field = |name: &str| field(&reply, name).unwrap_or_default();
    let is_cluster = u8::from(field("mode") == "cluster");
    let text = format!("role:{}\ncluster_enabled:{is_cluster}", field("role"));
    Ok((text, Some(refusal)))
}

pub(super) async fn role(connection: &mut MultiplexedConnection) -> Option<Role> {
    Info(&read(connection).await.ok()?.0).role()
}

/// A field of a reply that is a map, in either protocol.
pub(super) fn field(reply: &Value, name: &str) -> Option<String> {
    let text = |value| redis::from_redis_value_ref::<String>(value).ok();
    let mut fields = reply.as_map_iter()?;
    text(
        fields
            .find(|(key, _)| text(key).is_some_and(|key| key == name))?
            .1,
    )
}
