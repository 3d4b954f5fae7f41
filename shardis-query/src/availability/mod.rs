//! How many shards a query needs.

mod readiness;
mod text;

use shardis_core::ConfigError;

use crate::Error;

/// Shares are whole numbers of these parts, so that rounding up is free of float error.
const WHOLE: u64 = 1_000_000_000_000;
const PERCENT: u64 = WHOLE / 100;

/// How many of its shards a query needs. The default is [`strict`](Self::strict).
///
/// It is judged before anything is sent, on the shards that are fit to ask, and again on those
/// that really finished. A value out of range is reported by the query or builder that gets it.
///
/// ```
/// # use shardis_query as shardis;
/// use shardis::Availability;
///
/// let quorum = Availability::at_least_percent(75).and(Availability::at_least(2));
/// assert_eq!(quorum.required(5)?, 4);
/// assert_eq!("2 and 75%".parse::<Availability>()?, quorum);
/// # Ok::<(), shardis::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[must_use]
pub struct Availability {
    count: usize,
    share: u64,
    mistake: Option<Mistake>,
    pub(crate) ignore_health: bool,
    pub(crate) skip_degraded: bool,
}

/// An argument out of range, kept so that the constructors need return no `Result`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Mistake {
    ZeroCount,
    Percent(u32),
    FractionBits(u64),
}

impl Default for Availability {
    fn default() -> Self {
        Self::strict()
    }
}

impl Availability {
    const fn new(count: usize, share: u64) -> Self {
        Self {
            count,
            share,
            mistake: None,
            ignore_health: false,
            skip_degraded: false,
        }
    }

    const fn mistaken(mistake: Mistake) -> Self {
        Self {
            mistake: Some(mistake),
            ..Self::strict()
        }
    }

    /// Every targeted shard.
    pub const fn strict() -> Self {
        Self::new(1, WHOLE)
    }

    /// Any one shard. The query still waits for all that can answer by its deadline.
    pub const fn best_effort() -> Self {
        Self::new(1, 0)
    }

    /// This many shards, from 1 to the size of the cluster. A query that targets fewer needs all
    /// of those.
    pub const fn at_least(shards: usize) -> Self {
        match shards {
            0 => Self::mistaken(Mistake::ZeroCount),
            _ => Self::new(shards, 0),
        }
    }

    /// This share of the targeted shards, from 1 to 100, rounded up.
    pub const fn at_least_percent(percent: u32) -> Self {
        match percent {
            1..=100 => Self::new(1, percent as u64 * PERCENT),
            _ => Self::mistaken(Mistake::Percent(percent)),
        }
    }

    /// This share of the targeted shards, above 0 and at most 1, rounded up.
    pub const fn at_least_fraction(fraction: f64) -> Self {
        if !(fraction > 0.0 && fraction <= 1.0) {
            return Self::mistaken(Mistake::FractionBits(fraction.to_bits()));
        }
        let parts = (fraction * WHOLE as f64).round() as u64;
        Self::new(1, if parts == 0 { 1 } else { parts })
    }

    /// Both requirements at once.
    pub fn and(self, other: Self) -> Self {
        Self {
            count: self.count.max(other.count),
            share: self.share.max(other.share),
            mistake: self.mistake.or(other.mistake),
            ignore_health: self.ignore_health || other.ignore_health,
            skip_degraded: self.skip_degraded || other.skip_degraded,
        }
    }

    /// Asks every shard whatever its status. It overrides [`skip_degraded`](Self::skip_degraded).
    pub const fn ignore_health(mut self) -> Self {
        self.ignore_health = true;
        self
    }

    /// Leaves degraded nodes out too. A shard with a healthy node is still asked, on that node.
    pub const fn skip_degraded(mut self) -> Self {
        self.skip_degraded = true;
        self
    }

    /// How many of `targeted` shards must answer.
    pub fn required(&self, targeted: usize) -> Result<usize, Error> {
        self.check(usize::MAX).map_err(Error::invalid)?;
        Ok(self.of(targeted))
    }

    /// Reports a value out of range, or a count that a cluster of this size could never meet.
    #[doc(hidden)]
    pub fn validate(&self, cluster_size: usize) -> Result<(), ConfigError> {
        self.check(cluster_size).map_err(ConfigError::new)
    }

    pub(crate) fn of(&self, targeted: usize) -> usize {
        // One part less undoes any rounding up of the share, so that 2.0 / 3.0 of three is two.
        let share = u128::from(self.share.saturating_sub(1));
        let by_share = (targeted as u128 * share).div_ceil(u128::from(WHOLE));
        (by_share as usize).max(self.count).min(targeted)
    }

    /// Says what is wrong, if no cluster of this size could ever meet it.
    pub(crate) fn check(&self, cluster_size: usize) -> Result<(), String> {
        match self.mistake {
            None if self.count <= cluster_size => Ok(()),
            None => Err(format!(
                "availability needs {} shards, but the cluster has {cluster_size}",
                self.count
            )),
            Some(Mistake::ZeroCount) => Err("a count of shards must be at least 1, not 0".into()),
            Some(Mistake::Percent(percent)) => Err(format!(
                "a percentage of shards must be from 1 to 100, not {percent}"
            )),
            Some(Mistake::FractionBits(bits)) => Err(format!(
                "a fraction of shards must be above 0 and at most 1, not {:?}; 75% is 0.75",
                f64::from_bits(bits)
            )),
        }
    }
}
