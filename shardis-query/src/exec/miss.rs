//! A shard's failure to answer, and the error that it makes.

use shardis_core::{Fault, ShardId};

use super::{Access, call::shutting_down};
use crate::{Error, ErrorKind, GapReason, SkipReason, error::Source};

/// Why a shard is missing, with the driver's error if there was one.
#[derive(Clone)]
pub(crate) struct Miss {
    pub(crate) reason: GapReason,
    pub(crate) source: Option<Source>,
}

impl From<GapReason> for Miss {
    fn from(reason: GapReason) -> Self {
        let source = None;
        Self { reason, source }
    }
}

impl Miss {
    pub(crate) fn fault(&self) -> Option<Fault> {
        match self.reason {
            GapReason::Failed { fault, .. } => Some(fault),
            _ => None,
        }
    }

    pub(crate) fn is_lost_write(&self) -> bool {
        matches!(
            self.reason,
            GapReason::Skipped {
                why: SkipReason::WriteLost,
                ..
            }
        )
    }

    /// Whether the whole call fails, however many other shards answer.
    pub(crate) fn is_fatal(&self, access: Access) -> bool {
        match self.fault() {
            Some(Fault::Query) => true,
            Some(Fault::Transient) => access == Access::Write,
            _ => self.is_lost_write(),
        }
    }

    /// The error of a call that needed this shard.
    pub(crate) fn into_error(self, shard: &ShardId, access: Access) -> Error {
        let kind = match &self.reason {
            GapReason::Failed { cause, .. } if self.is_fatal(access) => {
                let message = format!("the query failed on shard {shard}: {cause}");
                let error = Error::new(ErrorKind::Query, message);
                return error.on(shard).caused_by(self.source);
            }
            GapReason::Cancelled | GapReason::Pending => return shutting_down().on(shard),
            GapReason::Failed { .. } | GapReason::CutOff { .. } => {
                ErrorKind::ShardUnavailable { retry_after: None }
            }
            GapReason::Skipped { .. } if self.is_lost_write() => ErrorKind::WriteLost,
            &GapReason::Skipped { retry_after, .. } => ErrorKind::ShardUnavailable { retry_after },
            GapReason::TimedOut { .. } => ErrorKind::Timeout,
            GapReason::Overloaded { .. } => ErrorKind::Overloaded,
            GapReason::OutcomeUnknown { .. } => ErrorKind::OutcomeUnknown,
        };
        let error = Error::new(kind, format!("shard {shard} {}", self.reason));
        error.on(shard).caused_by(self.source)
    }
}
