//! Whose fault each Postgres error is.

use shardis_core::Fault;
use sqlx::{
    Error,
    error::DatabaseError,
    postgres::{PgDatabaseError, PgSeverity},
};

use crate::sql::errors;

pub(super) fn classify(error: &Error) -> Fault {
    if is_stray_copy(error) {
        return Fault::Query;
    }
    errors::classify(error, |error| {
        by_code(&error.code().unwrap_or_default(), ends_session(error))
    })
}

/// The severity matters as much as the code. With the session intact, 08P01 is a wrong number of
/// arguments, 08001 a foreign server that is down, and 3D000 a typo in `DROP DATABASE`.
fn by_code(code: &str, fatal: bool) -> Fault {
    match (code, code.get(..2).unwrap_or_default()) {
        ("53300" | "53200", _) => Fault::Overloaded,
        ("40001" | "40P01" | "55P03", _) => Fault::Transient,
        ("57P01" | "57P02" | "57P03" | "53100" | "58030" | "XX001" | "XX002", _) => Fault::Node,
        // The caller left a transaction idle, or open, for longer than the server allows.
        ("25P03" | "25P04", _) => Fault::Query,
        // Classes 22 and 42 end a session only as it starts: a bad option, or no right to connect.
        ("3D000", _) | (_, "28" | "22" | "42") if fatal => Fault::Config,
        _ if fatal => Fault::Node,
        _ => Fault::Query,
    }
}

fn ends_session(error: &dyn DatabaseError) -> bool {
    let severity = error.try_downcast_ref().map(PgDatabaseError::severity);
    matches!(severity, Some(PgSeverity::Fatal | PgSeverity::Panic))
}

/// Whether the connection that met this error is gone.
pub(super) fn is_broken(error: &Error) -> bool {
    match errors::root(error) {
        Error::Database(error) => ends_session(&**error),
        other => classify(other) == Fault::Node,
    }
}

/// Whether a `COPY` to or from the client was run as a plain query, which sqlx cannot follow.
pub(super) fn is_stray_copy(error: &Error) -> bool {
    matches!(errors::root(error), Error::Protocol(text) if text.contains("unexpected message: Copy"))
}

/// Whether this is the refusal of a write, by a standby or by a read-only transaction.
pub(super) fn is_read_only(error: &Error) -> bool {
    let error = errors::root(error).as_database_error();
    error.and_then(DatabaseError::code).as_deref() == Some("25006")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codes_are_read_with_their_severity() {
        for (code, in_session, fatal) in [
            ("08P01", Fault::Query, Fault::Node),
            ("3D000", Fault::Query, Fault::Config),
            ("28P01", Fault::Query, Fault::Config),
            ("42501", Fault::Query, Fault::Config),
            ("57P05", Fault::Query, Fault::Node),
            ("25P03", Fault::Query, Fault::Query),
            ("53100", Fault::Node, Fault::Node),
            ("53300", Fault::Overloaded, Fault::Overloaded),
            ("40001", Fault::Transient, Fault::Transient),
            ("", Fault::Query, Fault::Node),
        ] {
            assert_eq!(by_code(code, false), in_session, "{code}");
            assert_eq!(by_code(code, true), fatal, "fatal {code}");
        }
    }
}
