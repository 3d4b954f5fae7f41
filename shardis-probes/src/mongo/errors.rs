//! Whose fault a MongoDB error is, and its cause in a few words.

use std::{fmt, io, time::Duration};

use mongodb::error::{
    Error, ErrorKind, NO_WRITES_PERFORMED, RETRYABLE_WRITE_ERROR, SYSTEM_OVERLOADED_ERROR,
    TRANSIENT_TRANSACTION_ERROR, UNKNOWN_TRANSACTION_COMMIT_RESULT, WriteConcernError,
    WriteFailure,
};
use shardis_core::{Fault, time::Human};

use crate::common;

/// Shutting down, stepping down or recovering.
const CHANGING_STATE: [i32; 5] = [91, 189, 11600, 11602, 13436];
const NOT_PRIMARY: [i32; 3] = [10107, 13435, 10058];
/// LockTimeout, WriteConflict, and a router's or a member's knowledge that is not yet up to date.
const CONFLICT: [i32; 8] = [24, 112, 63, 134, 150, 249, 250, 13388];
/// A router has found no member of a shard to send the command to.
const NO_SHARD: [i32; 3] = [7, 70, 133];
/// A router has sent it, and has had no reply.
const SHARD_SILENT: [i32; 6] = [6, 83, 89, 202, 384, 9001];
/// No memory, no rate, no disk or no quota left.
const NO_ROOM: [i32; 5] = [365, 449, 462, 12501, 14031];
/// It was stopped while it ran: by `max_time`, an operator, a shutdown or a step-down.
const INTERRUPTED: [i32; 11] = [50, 64, 91, 175, 189, 237, 262, 279, 11600, 11601, 11602];
const CUT_SHORT: [&str; 2] = ["document length incorrect", "document too short"];
const CURSOR_NOT_FOUND: i32 = 43;
const UNAUTHORIZED: i32 = 13;
const AUTHENTICATION_FAILED: i32 = 18;

/// Why servers that answer cannot be used. The driver has no error for these that others can make,
/// so they travel inside an I/O error.
#[derive(Debug)]
pub(super) enum Unfit {
    NoPrimary(Duration),
    NotPrimary,
    CannotServe,
    NoMember,
    NoneFits,
}

impl fmt::Display for Unfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoPrimary(time) => {
                write!(f, "the replica set has had no primary for {}", Human(*time))
            }
            Self::NotPrimary => f.write_str("not primary: this member takes no writes"),
            Self::CannotServe => f.write_str("cannot serve reads: neither primary nor secondary"),
            Self::NoneFits => f.write_str("no member fits the read preference and max_lag"),
            Self::NoMember => f.write_str("no server is a member of the expected replica set"),
        }
    }
}

impl std::error::Error for Unfit {}

impl From<Unfit> for Error {
    fn from(unfit: Unfit) -> Self {
        io::Error::other(unfit).into()
    }
}

pub(super) fn classify(error: &Error) -> Fault {
    match &*error.kind {
        _ if is_broken(error) => Fault::Node,
        ErrorKind::Io(cause) => match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(Unfit::NoPrimary(_) | Unfit::NotPrimary | Unfit::NoneFits) => Fault::WrongRole,
            Some(Unfit::NoMember) => Fault::Config,
            // That is how rustls reports a certificate or protocol that it does not accept.
            _ if cause.kind() == io::ErrorKind::InvalidData => Fault::Config,
            _ => Fault::Node,
        },
        ErrorKind::ServerSelection { .. } | ErrorKind::DnsResolve { .. } => Fault::Node,
        ErrorKind::Authentication { .. }
        | ErrorKind::InvalidTlsConfig { .. }
        | ErrorKind::IncompatibleServer { .. }
        | ErrorKind::Shutdown => Fault::Config,
        ErrorKind::Command(refusal) => match refusal.code {
            code if CHANGING_STATE.contains(&code) => Fault::Node,
            code if NOT_PRIMARY.contains(&code) && may_hide_a_write(error) => Fault::Node,
            code if NOT_PRIMARY.contains(&code) => Fault::WrongRole,
            AUTHENTICATION_FAILED => Fault::Config,
            // The same code refuses one command to a user who may run others.
            UNAUTHORIZED if refusal.message.contains("requires authentication") => Fault::Config,
            _ if error.contains_label(SYSTEM_OVERLOADED_ERROR) => Fault::Overloaded,
            code if by_code(code) != Fault::Query => by_code(code),
            // The server restarted, or the cursor expired. Neither the query nor the node is wrong.
            CURSOR_NOT_FOUND => Fault::Transient,
            _ if error.contains_label(TRANSIENT_TRANSACTION_ERROR) => Fault::Transient,
            _ => Fault::Query,
        },
        // The write was applied by a primary that then lost its place, and may be rolled back.
        // `Node` makes its outcome unknown, where `WrongRole` would call it refused.
        kind => match write_concern_error(kind).map(|failure| failure.code) {
            Some(code) if CHANGING_STATE.contains(&code) || NOT_PRIMARY.contains(&code) => {
                Fault::Node
            }
            _ => write_errors(kind)
                .first()
                .map_or(Fault::Query, |code| by_code(*code)),
        },
    }
}

/// For the codes that a router also relays as the error of one document. The router is well, and
/// serves its other shards, so these do not count against it.
fn by_code(code: i32) -> Fault {
    let lacks_a_primary = [&NO_SHARD[..], &SHARD_SILENT, &NOT_PRIMARY, &CHANGING_STATE];
    match code {
        _ if lacks_a_primary.iter().any(|codes| codes.contains(&code)) => Fault::WrongRole,
        _ if NO_ROOM.contains(&code) => Fault::Overloaded,
        _ if CONFLICT.contains(&code) => Fault::Transient,
        _ => Fault::Query,
    }
}

fn write_errors(kind: &ErrorKind) -> Vec<i32> {
    match kind {
        ErrorKind::Write(WriteFailure::WriteError(error)) => vec![error.code],
        ErrorKind::InsertMany(failure) => failure
            .write_errors
            .iter()
            .flatten()
            .map(|it| it.code)
            .collect(),
        ErrorKind::BulkWrite(failure) => failure.write_errors.values().map(|it| it.code).collect(),
        _ => Vec::new(),
    }
}

pub(super) fn may_be_applied(error: &Error, fault: Fault) -> bool {
    let was_running = |code: &i32| INTERRUPTED.contains(code) || SHARD_SILENT.contains(code);
    let kind = &*error.kind;
    match kind {
        _ if write_concern_error(kind).is_some() => true,
        _ if error.contains_label(UNKNOWN_TRANSACTION_COMMIT_RESULT) => true,
        // The whole transaction was aborted, or no attempt got as far as writing.
        _ if error.contains_label(TRANSIENT_TRANSACTION_ERROR) => false,
        ErrorKind::Command(_) if error.contains_label(NO_WRITES_PERFORMED) => false,
        ErrorKind::Command(refusal) => {
            // A pipeline that writes keeps what it wrote before it failed.
            let was_merging =
                ["$merge", "during aggregation"].map(|it| refusal.message.contains(it));
            was_running(&refusal.code) || may_hide_a_write(error) || was_merging.contains(&true)
        }
        // The server has run the command whose reply this is.
        ErrorKind::BsonDeserialization(_) | ErrorKind::InvalidResponse { .. } => true,
        // The driver keeps to itself which went in, and whether it stopped at the first error.
        ErrorKind::InsertMany(_) => true,
        ErrorKind::BulkWrite(failure) if failure.partial_result.is_some() => true,
        ErrorKind::BulkWrite(_) if fault == Fault::Query && write_errors(kind).is_empty() => true,
        _ => fault == Fault::Node || write_errors(kind).iter().any(was_running),
    }
}

/// For the last of so many `commands`. The driver reports only the last batch of an `insert_many`,
/// and only the second try of a write.
pub(super) fn may_follow_a_write(error: &Error, commands: usize) -> bool {
    let undoes_all = [TRANSIENT_TRANSACTION_ERROR, SYSTEM_OVERLOADED_ERROR];
    let own = 1 + usize::from(error.contains_label(NO_WRITES_PERFORMED));
    match &*error.kind {
        _ if undoes_all
            .into_iter()
            .any(|label| error.contains_label(label)) =>
        {
            false
        }
        ErrorKind::Command(_) => commands > own,
        ErrorKind::InvalidArgument { message, .. } => commands > own && message.contains("bytes"),
        _ => false,
    }
}

/// Whether this is an I/O error that no connection gives. A lease cannot see the driver's own, so
/// any that a socket could give is taken for one.
pub(super) fn is_of_no_socket(error: &Error) -> bool {
    use io::ErrorKind as Io;
    let ErrorKind::Io(cause) = &*error.kind else {
        return false;
    };
    match cause.kind() {
        Io::NotFound
        | Io::PermissionDenied
        | Io::AlreadyExists
        | Io::IsADirectory
        | Io::NotADirectory
        | Io::DirectoryNotEmpty
        | Io::InvalidFilename
        | Io::ReadOnlyFilesystem
        | Io::StorageFull
        | Io::QuotaExceeded
        | Io::FileTooLarge
        | Io::InvalidInput
        | Io::Unsupported => true,
        // Tokio says this of a socket whose runtime has ended.
        Io::Other => !cause.to_string().contains("Tokio"),
        // Those of rustls carry a cause, and those of a file that is not UTF-8 do not.
        Io::InvalidData => cause.get_ref().is_none(),
        _ => false,
    }
}

/// Whether a refusal may be that of the driver's retry, whose first attempt was applied.
fn may_hide_a_write(error: &Error) -> bool {
    error.contains_label(RETRYABLE_WRITE_ERROR) && !error.contains_label(NO_WRITES_PERFORMED)
}

/// Whether a connection that had been made was lost.
pub(super) fn is_broken(error: &Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    match &*error.kind {
        ErrorKind::Io(cause) => matches!(
            cause.kind(),
            BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof
        ),
        ErrorKind::ConnectionPoolCleared { .. } => true,
        // The driver reads a reply that was cut short as a malformed one. Only the text tells that
        // from a reply that does not fit the caller's type.
        ErrorKind::InvalidResponse { message, .. } => CUT_SHORT.iter().any(|s| message.contains(s)),
        _ => false,
    }
}

fn write_concern_error(kind: &ErrorKind) -> Option<&WriteConcernError> {
    match kind {
        ErrorKind::Write(WriteFailure::WriteConcernError(failure)) => Some(failure),
        ErrorKind::InsertMany(failure) => failure.write_concern_error.as_ref(),
        ErrorKind::BulkWrite(failure) => failure.write_concern_errors.first(),
        _ => None,
    }
}

/// The driver's own text holds its labels, the raw reply and the whole topology.
pub(super) fn describe(error: &Error) -> String {
    let coded = |message: &str, code: i32| format!("{message} (code {code})");
    if let Some(failure) = write_concern_error(&error.kind) {
        return coded(&failure.message, failure.code);
    }
    match &*error.kind {
        ErrorKind::Io(cause) => common::io::describe(cause),
        ErrorKind::Authentication { message, .. } => format!("authentication failed: {message}"),
        _ if is_broken(error) => "connection closed".into(),
        ErrorKind::ServerSelection { message, .. } if message.contains("refused") => {
            "no suitable server: connection refused".into()
        }
        ErrorKind::ServerSelection { .. } => "no suitable server was found in time".into(),
        ErrorKind::Command(refusal) => coded(&refusal.message, refusal.code),
        ErrorKind::Write(WriteFailure::WriteError(first)) => coded(&first.message, first.code),
        ErrorKind::InsertMany(failure) => match failure.write_errors.as_deref() {
            Some([first, ..]) => coded(&first.message, first.code),
            _ => error.kind.to_string(),
        },
        kind => kind.to_string(),
    }
}
