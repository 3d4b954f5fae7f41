//! Whose fault each Postgres error is.

use shardis_core::Fault;
use sqlx::{
    Error,
    error::DatabaseError,
    postgres::{PgDatabaseError, PgSeverity},
};

use super::refusal::LoginRefusal;
use crate::sql::errors;

/// A pooler gives one code to all of its own errors, so only their words tell them apart. These are
/// PgBouncer's. Any other is the node's.
const POOLERS: [(Fault, &[&str]); 3] = [
    (
        Fault::Overloaded,
        &[
            "no more connections allowed",
            "connections exceeded",
            "query_wait_timeout",
            "no memory",
        ],
    ),
    (
        Fault::Config,
        &[
            "auth",
            "login rejected",
            "no such",
            "not allowed",
            "password",
            "ssl required",
            "unsupported",
            "config error",
            "does not exist",
        ],
    ),
    (
        Fault::Query,
        &["query_timeout", "query timeout", "transaction timeout"],
    ),
];

/// Ends the refusal of a lease that left its transaction, after which statements commit by themselves.
pub(super) const ESCAPED: &str = "a lease cannot run COMMIT or ROLLBACK by hand; use begin()";

pub(super) fn classify(error: &Error) -> Fault {
    if is_stray_copy(error) {
        return Fault::Query;
    }
    if let Some(refusal) = login_refusal(error) {
        return refusal.fault;
    }
    errors::classify(error, |error| match poolers_words(error) {
        Some(message) => {
            let says = |words: &[&str]| words.iter().any(|words| message.contains(words));
            let found = POOLERS.iter().find(|(_, words)| says(words));
            found.map_or(Fault::Node, |(fault, _)| *fault)
        }
        None => by_code(&error.code().unwrap_or_default(), ends_session(error)),
    })
}

/// The server's own errors say where in its source they arose.
fn poolers_words(error: &dyn DatabaseError) -> Option<String> {
    let error: &PgDatabaseError = error.try_downcast_ref()?;
    let is_poolers = error.code() == "08P01" && error.routine().is_none();
    is_poolers.then(|| error.message().to_ascii_lowercase())
}

fn of_server(error: &Error) -> Option<&PgDatabaseError> {
    errors::root(error).as_database_error()?.try_downcast_ref()
}

pub(super) fn code(error: &Error) -> Option<&str> {
    let refused = login_refusal(error).map(|refusal| &*refusal.code);
    refused.or(of_server(error).map(PgDatabaseError::code))
}

fn login_refusal(error: &Error) -> Option<&LoginRefusal> {
    error.as_database_error()?.try_downcast_ref()
}

/// A refused login, with no word of the user: that name may have come from a secret variable, or be
/// a password in the wrong place.
pub(super) fn without_user(error: Error, user: &str) -> Error {
    let Some(refusal) = of_server(&error).filter(|_| !user.is_empty()) else {
        return error;
    };
    let Some(message) = LoginRefusal::conceal(refusal.message(), user) else {
        return error;
    };
    Error::Database(Box::new(LoginRefusal {
        fault: classify(&error),
        code: refusal.code().into(),
        message,
    }))
}

/// An unknown setting or function, a value that this platform cannot honour, or a view that this
/// role may not read.
pub(super) fn is_unsupported(error: &Error) -> bool {
    !is_read_only(error)
        && code(error).is_some_and(|code| matches!(code.get(..2), Some("42" | "22" | "0A")))
}

/// Whether a pooler has refused a start-up parameter.
pub(super) fn is_unknown_to_pooler(error: &Error) -> bool {
    let refusal = error.as_database_error();
    refusal.is_some_and(|it| it.message().contains("unsupported startup parameter"))
}

/// For an error in making the URL's settings, which at start-up would have refused the login.
pub(super) fn of_settings(error: Error) -> Error {
    match classify(&error) {
        Fault::Query if !is_broken(&error) => Error::Configuration(errors::describe(&error).into()),
        _ => error,
    }
}

/// A statement that the server has answered with an error was rolled back, whatever the cause. Not
/// so one whose session was ended, unless that was before it was passed on, or between statements.
pub(super) fn may_be_applied(error: &Error, fault: Fault) -> bool {
    match of_server(error) {
        Some(error) if !ends_session(error) => false,
        Some(error) if poolers_words(error).is_some() => {
            matches!(fault, Fault::Node | Fault::Query)
        }
        _ => {
            fault == Fault::Node
                || matches!(error, Error::InvalidArgument(why) if why.ends_with(ESCAPED))
        }
    }
}

/// How surely an error shows that a connection remembers tables or types as they no longer are.
#[derive(PartialEq, Eq)]
pub(super) enum Staleness {
    Sure,
    /// It may as well be a mistake in the statement.
    Possible,
}

pub(super) fn staleness(error: &Error) -> Option<Staleness> {
    if let Error::ColumnDecode { source, .. } = error {
        let is_outdated = source.to_string().contains("mismatch of composite type");
        return is_outdated.then_some(Staleness::Possible);
    }
    let error = of_server(error)?;
    match error.code() {
        "0A000" if error.routine() == Some("RevalidateCachedQuery") => Some(Staleness::Sure),
        "XX000" if error.message().starts_with("cache lookup failed") => Some(Staleness::Possible),
        // A statement that is gone, and types or functions that do not fit its old parameters.
        "26000" | "42704" | "42804" | "42846" | "42883" => Some(Staleness::Possible),
        _ => None,
    }
}

/// The severity matters as much as the code. With the session intact, 08P01 is a wrong number of
/// arguments, 08001 a foreign server that is down, and 3D000 a typo in `DROP DATABASE`.
fn by_code(code: &str, fatal: bool) -> Fault {
    match (code, code.get(..2).unwrap_or_default()) {
        ("53300" | "53200", _) => Fault::Overloaded,
        // A full disk refuses this statement, and still serves reads.
        ("53100", _) if !fatal => Fault::Overloaded,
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
        || poolers_words(error).is_some()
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
    of_server(error).is_some_and(|error| match error.code() {
        "0A000" => error.message().ends_with("read-write mode during recovery"),
        code => code == "25006",
    })
}

/// With a hint where the server's words would mislead.
pub(super) fn describe(error: &Error) -> String {
    let text = errors::describe(error);
    match code(error) == Some("25001") && text.contains("SET TRANSACTION") {
        true => text + "; behind a transaction pooler, use begin_with",
        false => text,
    }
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
            ("53100", Fault::Overloaded, Fault::Node),
            ("53300", Fault::Overloaded, Fault::Overloaded),
            ("40001", Fault::Transient, Fault::Transient),
            ("", Fault::Query, Fault::Node),
        ] {
            assert_eq!(by_code(code, false), in_session, "{code}");
            assert_eq!(by_code(code, true), fatal, "fatal {code}");
        }
    }
}
