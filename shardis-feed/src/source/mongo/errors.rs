//! The one place that decides what a feed does about a MongoDB error.

use mongodb::error::{Error, ErrorKind};
use shardis_core::{Backend, Fault, text};
use shardis_probes::mongo::Mongo;

use crate::source::link::Trouble;

const CAPPED_POSITION_LOST: i32 = 136;
const HISTORY_LOST: i32 = 286;
/// The token is not in the history; or else the pipeline has changed a token.
const FATAL: i32 = 280;
const NOT_A_REPLICA_SET: i32 = 40573;
/// BadValue, FailedToParse, Unauthorized, TypeMismatch, IllegalOperation, InvalidOptions,
/// InvalidNamespace, CommandNotSupported, ReadConcernMajorityNotEnabled, CommandNotSupportedOnView,
/// InvalidPipelineOperator and InvalidResumeToken.
const REFUSED: [i32; 12] = [2, 9, 13, 14, 20, 72, 73, 115, 148, 166, 168, 260];
/// The server cannot make the next event, and would fail at the same one on every retry:
/// NoMatchingDocument (a required image was not kept), ConversionFailure and BSONObjectTooLarge.
const IMPASSABLE: [i32; 3] = [47, 241, 10334];
/// Unauthorized, CommandNotFound, APIStrictError, and Atlas's own refusal.
const NOT_ALLOWED: [i32; 4] = [13, 59, 323, 8000];

/// Why a server cannot go on from a token.
#[derive(PartialEq)]
pub(super) enum Mismatch {
    /// The history lacks its event, or the pipeline hides it.
    NotFound,
    /// It is a fragment's, and the pipeline no longer splits that event in the same way.
    Split,
}

pub(super) fn mismatch(error: &Error) -> Option<Mismatch> {
    let ErrorKind::Command(refusal) = &*error.kind else {
        return None;
    };
    match refusal.code {
        FATAL if refusal.message.contains("modified by the pipeline") => None,
        FATAL if refusal.message.contains("split") => Some(Mismatch::Split),
        FATAL => Some(Mismatch::NotFound),
        _ => None,
    }
}

/// None if the server will not tell this user, or does not know the question.
pub(super) fn if_allowed<T>(answer: Result<T, Error>) -> Result<Option<T>, Trouble> {
    let error = match answer {
        Ok(answer) => return Ok(Some(answer)),
        Err(error) => error,
    };
    let code = match &*error.kind {
        ErrorKind::Command(refusal) => refusal.code,
        _ => return Err(classify(error)),
    };
    match classify(error) {
        _ if NOT_ALLOWED.contains(&code) => Ok(None),
        Trouble::Terminal(_) => Ok(None),
        trouble => Err(trouble),
    }
}

pub(super) fn needs_replica_set() -> Trouble {
    Trouble::Terminal(
        "a feed needs a replica set, and this server is standalone; one member is enough".into(),
    )
}

/// As [`classify`], for an open change stream, which the oplog can overtake. In a scan the same
/// code is about a capped collection, and a retry mends it.
pub(super) fn classify_read(error: Error) -> Trouble {
    match &*error.kind {
        ErrorKind::Command(refusal) if refusal.code == CAPPED_POSITION_LOST => Trouble::HistoryLost,
        _ => classify(error),
    }
}

pub(super) fn classify(error: Error) -> Trouble {
    let cause = text::cause(&Mongo::describe(&error));
    let terminal = match &*error.kind {
        _ if Mongo::classify(&error) == Fault::Config => true,
        ErrorKind::InvalidArgument { .. } | ErrorKind::BsonSerialization(_) => true,
        ErrorKind::Command(refusal) => match refusal.code {
            NOT_A_REPLICA_SET => return needs_replica_set(),
            FATAL if refusal.message.contains("modified by the pipeline") => {
                return Trouble::Terminal("the pipeline must leave an event's _id as it is".into());
            }
            HISTORY_LOST | FATAL => return Trouble::HistoryLost,
            code if IMPASSABLE.contains(&code) => true,
            // Faults in a pipeline have thousands of codes, which the server names by number alone.
            code => REFUSED.contains(&code) || refusal.code_name.starts_with("Location"),
        },
        _ => false,
    };
    if terminal {
        Trouble::Terminal(cause)
    } else {
        Trouble::Retryable(cause)
    }
}
