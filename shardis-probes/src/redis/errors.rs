//! Whose fault each Redis error is.

use std::{error::Error, io, sync::Arc};

use redis::{ErrorKind, RedisError, RedisResult, Value};
use shardis_core::Fault;

use super::scripts;
use crate::common::{self, breaks::Breaks};

const NO_SLOT: &str = "all dedicated connections are in use; raise dedicated_connections";

/// The refusal of a dedicated connection beyond the node's limit.
pub(super) fn no_slot() -> RedisError {
    (ErrorKind::Client, "overloaded", NO_SLOT.to_owned()).into()
}

const NO_PRIMARY: &str = "no primary";
const TOO_DEEP: &str = "the reply is nested too deeply for the driver";
const ODD_TEXT: &str = "the server refused the command, in words that are not UTF-8";

pub(super) fn no_primary(why: String) -> RedisError {
    (
        ErrorKind::Client,
        NO_PRIMARY,
        format!("{NO_PRIMARY}: {why}"),
    )
        .into()
}

pub(super) fn closed() -> RedisError {
    io::Error::new(io::ErrorKind::NotConnected, "the node has been shut down").into()
}

/// The driver has one kind for a reply that is cut short, for an error that quotes a binary key, and
/// for a value that the caller asked for as the wrong type. Only before any conversion can they be
/// told apart.
pub(super) fn of_reply(error: RedisError) -> RedisError {
    match error.kind() {
        ErrorKind::Parse if error.to_string().contains("utf-8") => {
            (ErrorKind::Client, "refused", ODD_TEXT.to_owned()).into()
        }
        ErrorKind::Parse if error.to_string().contains("recursion depth") => {
            (ErrorKind::Client, "refused", TOO_DEEP.to_owned()).into()
        }
        ErrorKind::Parse => io::Error::other("the reply was cut short or garbled").into(),
        _ => error,
    }
}

/// The driver has then dropped the connection.
pub(super) fn is_odd_text(error: &RedisError) -> bool {
    matches!(error.detail(), Some(ODD_TEXT | TOO_DEEP))
}

pub(super) fn is_moved(error: &RedisError) -> bool {
    root(error).code() == Some("MOVED")
}

pub(super) fn is_refused_login(error: &RedisError) -> bool {
    classify(error) == Fault::Config
}

/// Whether a script that ends in this error has written nothing: it was not run, or the server has
/// refused its first write. Once it has written, memory and replicas no longer stop it.
pub(super) fn precedes_a_scripts_writes(code: &str, detail: &str) -> bool {
    let was_not_run = matches!(code, "NOSCRIPT" | "NOPERM" | "MOVED" | "ASK" | "CROSSSLOT");
    let words = [
        "Error compiling script",
        "Function not found",
        "Number of keys",
        "wrong number of arguments for 'eval",
    ];
    (was_not_run && !scripts::is_own(code, detail))
        || by_code(code, Some(detail)) != Fault::Query
        || words.iter().any(|it| detail.starts_with(it))
}

pub(super) fn classify(error: &RedisError) -> Fault {
    let error = &root(error);
    let by_code = error.code().map(|code| by_code(code, error.detail()));
    match (error.kind(), by_code) {
        (ErrorKind::AuthenticationFailed, None | Some(Fault::Query)) => Fault::Config,
        (_, Some(fault)) => fault,
        (ErrorKind::Client, _) if error.detail() == Some(NO_SLOT) => Fault::Overloaded,
        (ErrorKind::Client, _) if error.detail().is_some_and(|it| it.starts_with(NO_PRIMARY)) => {
            Fault::WrongRole
        }
        (ErrorKind::Io, _) => Fault::Node,
        (ErrorKind::InvalidClientConfig | ErrorKind::RESP3NotSupported, _) => Fault::Config,
        _ => Fault::Query,
    }
}

/// Whether a reply, or the first of a pipeline's, says that its server answers no reads.
pub(super) fn cannot_serve(reply: &RedisResult<Value>) -> bool {
    let first = match reply {
        Ok(Value::Array(replies)) => replies.first(),
        Ok(reply) => Some(reply),
        Err(error) => return classify(error) == Fault::Node,
    };
    matches!(first, Some(Value::ServerError(it)) if by_code(it.code(), it.details()) == Fault::Node)
}

/// Whether this tells of a connection that failed or could not be made, and is no server's reply.
pub(super) fn is_of_a_connection(error: &RedisError) -> bool {
    root(error).code().is_none() && matches!(classify(error), Fault::Node | Fault::Config)
}

/// Passes on an error that one of the node's own connections has met.
pub(super) fn noted(error: RedisError, breaks: &Breaks) -> RedisError {
    if is_of_a_connection(&error) {
        breaks.note();
    }
    error
}

/// The driver's kinds do not tell OOM from WRONGTYPE.
fn by_code(code: &str, detail: Option<&str>) -> Fault {
    match code {
        _ if scripts::is_own(code, detail.unwrap_or_default()) => Fault::Query,
        "LOADING" | "MASTERDOWN" | "CLUSTERDOWN" => Fault::Node,
        "NOAUTH" | "WRONGPASS" | "DENIED" => Fault::Config,
        // The first three refuse only writes. Ejecting the node would take its reads away too.
        "OOM" | "MISCONF" | "NOREPLICAS" | "BUSY" => Fault::Overloaded,
        "ERR" if detail.is_some_and(|text| text.starts_with("max number of clients")) => {
            Fault::Overloaded
        }
        "READONLY" | "REDIRECT" => Fault::WrongRole,
        "UNBLOCKED" if detail.is_some_and(|text| text.contains("state changed")) => {
            Fault::WrongRole
        }
        "TRYAGAIN" => Fault::Transient,
        _ => Fault::Query,
    }
}

/// The first refusal in a pipeline or a transaction, whose own error does not carry its code.
fn root(error: &RedisError) -> RedisError {
    let refusals = error.clone().into_server_errors();
    match refusals.as_deref() {
        Some([(_, first), ..]) => first.clone().into(),
        _ => error.clone(),
    }
}

pub(super) fn as_io(error: &RedisError) -> Option<&io::Error> {
    let source = error.source()?;
    match source.downcast_ref::<Arc<dyn Error + Send + Sync>>() {
        Some(shared) => shared.downcast_ref(),
        None => source.downcast_ref(),
    }
}

pub(super) fn describe(error: &RedisError) -> String {
    let error = &root(error);
    if let Some(io) = as_io(error) {
        return common::io::describe(io);
    }
    match (error.code(), error.detail()) {
        // A user's name may have come from a variable, or be a password in the wrong place.
        (Some("NOPERM"), Some(detail)) if detail.contains(" has no ") => {
            let rest = detail.rsplit(" has no ").next().unwrap_or_default();
            format!("NOPERM this user has no {rest}")
        }
        (Some(code), Some(detail)) => format!("{code} {detail}"),
        (None, Some(own))
            if matches!(own, NO_SLOT | ODD_TEXT | TOO_DEEP) || own.starts_with(NO_PRIMARY) =>
        {
            own.to_owned()
        }
        _ => error.to_string().replace(" - InvalidClientConfig", ""),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refusals_are_classed_by_their_code_and_keep_their_words() {
        for (reply, fault) in [
            ("LOADING Redis is loading the dataset", Fault::Node),
            ("NOAUTH Authentication required.", Fault::Config),
            ("OOM command not allowed", Fault::Overloaded),
            ("ERR max number of clients reached", Fault::Overloaded),
            ("READONLY You can't write", Fault::WrongRole),
            ("TRYAGAIN Multiple keys", Fault::Transient),
            ("WRONGTYPE Operation against a key", Fault::Query),
            ("MOVED 3999 127.0.0.1:6381", Fault::Query),
            ("ERR syntax error", Fault::Query),
        ] {
            let value = redis::parse_redis_value(format!("-{reply}\r\n").as_bytes());
            let error = value.unwrap().extract_error().unwrap_err();
            assert_eq!((classify(&error), &*describe(&error)), (fault, reply));
        }
    }
}
