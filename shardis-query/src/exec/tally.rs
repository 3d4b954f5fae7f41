//! Keeping count of a query's shards, and judging the count.

use shardis_core::ShardId;

use super::{Access, call::shutting_down, miss::Miss};
use crate::{
    Availability, Coverage, Error, ErrorKind, Gap, GapReason, Reply, coverage, error::Source,
    options::Options,
};

#[derive(Clone)]
enum Entry {
    Open,
    Answered(Reply),
    Missing(GapReason),
}

/// What has become of each targeted shard. A shard is known by its place among the targets.
pub(crate) struct Tally {
    entries: Vec<Entry>,
    availability: Availability,
    access: Access,
    required: usize,
    missing: usize,
    /// The first miss that fails the call in every mode.
    fatal: Option<(usize, Miss)>,
    /// The first driver error among the other misses.
    source: Option<Source>,
    /// An error of the call itself, not of any shard.
    verdict: Option<Error>,
}

impl Tally {
    pub(crate) fn new(total: usize, options: &Options, access: Access) -> Self {
        Self {
            entries: (0..total).map(|_| Entry::Open).collect(),
            availability: options.availability,
            access,
            required: options.required(total),
            missing: 0,
            fatal: None,
            source: None,
            verdict: None,
        }
    }

    pub(crate) fn is_open(&self, place: usize) -> bool {
        matches!(self.entries[place], Entry::Open)
    }

    #[inline(always)]
    pub(crate) fn answered(&mut self, place: usize, reply: Reply) {
        self.entries[place] = Entry::Answered(reply);
    }

    pub(crate) fn missed(&mut self, place: usize, miss: Miss) {
        self.missing += usize::from(miss.reason != GapReason::Cancelled);
        self.entries[place] = Entry::Missing(miss.reason.clone());
        if miss.is_fatal(self.access) {
            self.fatal.get_or_insert((place, miss));
        } else if self.source.is_none() {
            self.source = miss.source;
        }
    }

    /// Takes in the shards whose turn comes later, and that are unfit now. If the call cannot do
    /// without them it fails before anything is sent; else they may yet recover.
    pub(crate) fn foresee(&mut self, unfit: Vec<(usize, GapReason)>) {
        if self.entries.len() - self.missing - unfit.len() < self.required {
            for (place, reason) in unfit {
                self.missed(place, reason.into());
            }
        }
    }

    /// Fails the call with this error.
    pub(crate) fn abort(&mut self, error: Error) {
        self.verdict.get_or_insert(error);
    }

    /// Whether the call fails, whatever its open shards go on to do.
    #[inline]
    pub(crate) fn is_lost(&self) -> bool {
        let short = self.entries.len() - self.missing < self.required;
        short || self.fatal.is_some() || self.verdict.is_some()
    }

    /// The coverage as it stands, with `open` as the reason of the shards that have not ended.
    pub(crate) fn coverage<'a>(
        &self,
        id: impl Fn(usize) -> &'a ShardId,
        open: &GapReason,
    ) -> Coverage {
        cover(self.entries.clone(), id, open)
    }

    /// The coverage, with the shards that are still open as cancelled; or the call's error.
    pub(crate) fn close<'a>(
        mut self,
        id: impl Fn(usize) -> &'a ShardId,
    ) -> Result<Coverage, Error> {
        let lost = self.is_lost();
        let coverage = cover(
            std::mem::take(&mut self.entries),
            &id,
            &GapReason::Cancelled,
        );
        if let Some(error) = self.verdict {
            return Err(error.covering(coverage));
        }
        if !lost && coverage.answered() >= self.required {
            return Ok(coverage);
        }
        let unknown = |gap: &Gap| matches!(gap.reason(), GapReason::OutcomeUnknown { .. });
        // Ahead of any other kind, since it is the one that makes running the write again unsafe.
        let error = if coverage.missing().iter().any(unknown) {
            self.shortfall(ErrorKind::OutcomeUnknown, &coverage)
        } else if let Some((place, miss)) = self.fatal {
            miss.into_error(id(place), self.access)
        } else if lost {
            let kind = ErrorKind::InsufficientShards {
                total: coverage.total(),
                available: coverage.total() - self.missing,
                required: self.required,
            };
            self.shortfall(kind, &coverage)
        } else {
            shutting_down()
        };
        Err(error.covering(coverage))
    }

    fn shortfall(self, kind: ErrorKind, coverage: &Coverage) -> Error {
        let (total, available) = (coverage.total(), coverage.total() - self.missing);
        let all_ended = available == coverage.answered();
        let message = format!(
            "{available} of {total} shards {}, {} required ({}){}",
            if all_ended { "answered" } else { "available" },
            self.required,
            self.availability,
            coverage::list(coverage.causes())
        );
        let source = self.fatal.and_then(|(_, miss)| miss.source).or(self.source);
        let error = Error::new(kind, message).caused_by(source);
        match coverage.causes().next() {
            Some(only) if self.missing == 1 => error.on(only.shard()),
            _ => error,
        }
    }
}

fn cover<'a>(entries: Vec<Entry>, id: impl Fn(usize) -> &'a ShardId, open: &GapReason) -> Coverage {
    let mut coverage = Coverage::default();
    coverage.replies.reserve(entries.len());
    for (place, entry) in entries.into_iter().enumerate() {
        let gap = |reason| Gap::new(id(place).clone(), reason);
        match entry {
            Entry::Answered(reply) => coverage.replies.push(reply),
            Entry::Missing(reason) => coverage.gaps.push(gap(reason)),
            Entry::Open => coverage.gaps.push(gap(open.clone())),
        }
    }
    coverage
}
