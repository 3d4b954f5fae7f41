//! One exchange with a server, and what it may have changed there.

use redis::{Cmd, Pipeline, RedisError, RedisResult, Value, aio::MultiplexedConnection};
use shardis_core::Effects;

use super::{
    commands::{self, Effect, Need},
    errors, scripts,
};

#[derive(Clone, Copy)]
pub(super) enum Request<'a> {
    One(&'a Cmd),
    /// With how many replies to skip, and how many to give.
    Many(&'a Pipeline, usize, usize),
}

impl Request<'_> {
    pub(super) fn need(self) -> Need {
        match self {
            Self::One(command) => commands::of(command).0,
            Self::Many(pipeline, ..) => {
                let needs = pipeline.cmd_iter().map(|command| commands::of(command).0);
                needs.max().unwrap_or(Need::Reading)
            }
        }
    }

    /// Whether it ends before any reply, and so says nothing of the connection.
    pub(super) fn is_unanswered(self) -> bool {
        matches!(self, Self::One(command) if command.is_no_response())
    }

    /// The replies of a pipeline come as an array.
    pub(super) async fn send(
        self,
        connection: &mut MultiplexedConnection,
        effects: Option<&Effects>,
    ) -> RedisResult<Value> {
        let pending = effects.map(Effects::pending);
        let reply = match self {
            Self::One(command) => connection.send_packed_command(command).await,
            Self::Many(pipeline, offset, count) => {
                let replies = connection.send_packed_commands(pipeline, offset, count);
                replies.await.map(Value::Array)
            }
        };
        if let Ok(reply) = &reply {
            self.note_errors(reply);
        }
        if let Some(pending) = pending
            && !self.may_have_written(&reply)
        {
            pending.withdraw();
        }
        reply.map_err(errors::of_reply)
    }

    #[inline]
    fn note_errors(self, reply: &Value) {
        let is_script = commands::is_script;
        match (self, reply) {
            (Self::One(command), Value::ServerError(error)) if is_script(command) => {
                scripts::note(error.code(), error.details().unwrap_or_default());
            }
            (Self::Many(pipeline, ..), Value::Array(replies)) => {
                let replies = match replies.last() {
                    Some(Value::Array(replies)) if pipeline.is_transaction() => replies,
                    _ => replies,
                };
                for (command, reply) in pipeline.cmd_iter().zip(replies) {
                    Self::One(command).note_errors(reply);
                }
            }
            _ => {}
        }
    }

    fn may_have_written(self, reply: &RedisResult<Value>) -> bool {
        let pipeline = match self {
            Self::One(command) => return has_effect(command, reply.as_ref().ok()),
            Self::Many(pipeline, ..) => pipeline,
        };
        let replies = match (reply, pipeline.is_transaction()) {
            (Ok(Value::Array(replies)), false) => &replies[..],
            (Ok(Value::Array(ends)), true) => match ends.last() {
                Some(Value::Array(replies)) => replies,
                _ => return false,
            },
            // A command of it was refused, and so none has run.
            (Err(error), true) if is_refusal(error) => return false,
            _ => &[],
        };
        let mut commands = pipeline.cmd_iter().enumerate();
        commands.any(|(at, command)| has_effect(command, replies.get(at)))
    }
}

fn is_refusal(error: &RedisError) -> bool {
    error.clone().into_server_errors().is_some()
}

/// `None` for a reply that did not come.
fn has_effect(command: &Cmd, reply: Option<&Value>) -> bool {
    match (commands::of(command).1, reply) {
        (Effect::None, _) | (Effect::Whole, Some(Value::ServerError(_))) => false,
        (Effect::Partial, Some(Value::ServerError(error))) => {
            !errors::precedes_a_scripts_writes(error.code(), error.details().unwrap_or_default())
        }
        (Effect::Whole, Some(Value::SimpleString(word))) => word != "QUEUED",
        _ => true,
    }
}

/// The replies to a [`Request::Many`].
pub(super) fn many(reply: Value) -> Vec<Value> {
    match reply {
        Value::Array(replies) => replies,
        other => vec![other],
    }
}
