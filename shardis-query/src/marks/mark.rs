//! Where a session's latest write on a shard lies, and whether a node has it.

use shardis_core::{LogStatus, Position, Role};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Mark {
    /// At or after the write. Its offset is 0 if none is known.
    pub(crate) position: Position,
    /// A log that left the write's term before this offset may lack it.
    pub(crate) exposed: u64,
    /// There may be a later write, so that only the primary will do.
    pub(crate) is_unsure: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Finding {
    Has,
    Lacks,
    Lost,
}

impl Mark {
    pub(crate) const UNSURE: Self = Self {
        position: Position::new(0, 0),
        exposed: 0,
        is_unsure: true,
    };

    /// As `exposed`: the write was acknowledged, and its node did not say where it lies.
    pub(super) const UNPLACED: u64 = u64::MAX;

    pub(crate) fn is_unplaced(self) -> bool {
        self.exposed == Self::UNPLACED
    }

    /// `latest_term` is the highest that any of the shard's nodes has given.
    pub(crate) fn sought_in(self, log: &LogStatus, latest_term: u64) -> Finding {
        let (term, at) = (self.position.term(), log.position());
        let end = log.end_of(term);
        let is_same_term = log.role() == Role::Primary && at.term() == term;
        let is_lost = match self.is_unplaced() {
            true => at.term() > term,
            false => end
                .or(is_same_term.then_some(at.offset()))
                .is_some_and(|it| it < self.exposed),
        };
        if is_lost {
            return Finding::Lost;
        }
        // After a failover, a replica's offset says nothing unless it knows where the terms part.
        let is_comparable =
            end.is_some() || latest_term.max(at.term()) <= term || self.exposed == 0;
        let has_reached = at.offset() >= self.position.offset() && is_comparable && !self.is_unsure;
        match at.term() >= term && (log.role() == Role::Primary || has_reached) {
            true => Finding::Has,
            false => Finding::Lacks,
        }
    }
}
