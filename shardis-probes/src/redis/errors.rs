//! Whose fault each Redis error is.

use std::{error::Error, io, sync::Arc};

use redis::{ErrorKind, RedisError};
use shardis_core::Fault;

use crate::common::{self, breaks::Breaks};

const NO_SLOT: &str = "all dedicated connections are in use; raise dedicated_connections";

/// The refusal of a dedicated connection beyond the node's limit.
pub(super) fn no_slot() -> RedisError {
    (ErrorKind::Client, "overloaded", NO_SLOT.to_owned()).into()
}

pub(super) fn classify(error: &RedisError) -> Fault {
    let error = &root(error);
    let by_code = error.code().map(|code| by_code(code, error.detail()));
    match (error.kind(), by_code) {
        (ErrorKind::AuthenticationFailed, None | Some(Fault::Query)) => Fault::Config,
        (_, Some(fault)) => fault,
        (ErrorKind::Client, _) if error.detail() == Some(NO_SLOT) => Fault::Overloaded,
        (ErrorKind::Io, _) => Fault::Node,
        (ErrorKind::InvalidClientConfig | ErrorKind::RESP3NotSupported, _) => Fault::Config,
        _ => Fault::Query,
    }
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
        "LOADING" | "MASTERDOWN" | "CLUSTERDOWN" => Fault::Node,
        "NOAUTH" | "WRONGPASS" | "DENIED" => Fault::Config,
        // The first three refuse only writes. Ejecting the node would take its reads away too.
        "OOM" | "MISCONF" | "NOREPLICAS" | "BUSY" => Fault::Overloaded,
        "ERR" if detail.is_some_and(|text| text.starts_with("max number of clients")) => {
            Fault::Overloaded
        }
        "READONLY" => Fault::WrongRole,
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
        (Some(code), Some(detail)) => format!("{code} {detail}"),
        (None, Some(NO_SLOT)) => NO_SLOT.to_owned(),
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
