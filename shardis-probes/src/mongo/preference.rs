//! A call's read preference and lag limit, in the driver's terms.

use std::time::Duration;

use mongodb::options::{
    ClientOptions, ReadPreference as Mode, ReadPreferenceOptions, SelectionCriteria,
};
use shardis_core::{LeaseRequest, ReadPreference};

/// The driver refuses a lower `maxStalenessSeconds`, or one within [`IDLE_WRITES`] of its heartbeat.
const LEAST_STALENESS: Duration = Duration::from_secs(90);
/// How often an idle primary writes to its log.
const IDLE_WRITES: Duration = Duration::from_secs(10);
const MOST_STALENESS: Duration = Duration::from_secs(i32::MAX as u64);

/// What a client's own options say about choosing a member.
pub(super) struct Preferences {
    configured: Option<SelectionCriteria>,
    least_staleness: Duration,
}

impl Preferences {
    pub(super) fn new(options: &ClientOptions) -> Self {
        let heartbeat = options.heartbeat_freq.unwrap_or_default();
        Self {
            configured: options.selection_criteria.clone(),
            least_staleness: LEAST_STALENESS.max(heartbeat.saturating_add(IDLE_WRITES)),
        }
    }

    /// Which members may serve `request`.
    pub(super) fn criteria(&self, request: LeaseRequest) -> SelectionCriteria {
        let max_lag = request.max_lag();
        if request.is_write() || max_lag.is_some_and(|lag| lag < self.least_staleness) {
            return Mode::Primary.into();
        }
        let by_default = request.preference() == ReadPreference::default();
        let configured = match &self.configured {
            Some(SelectionCriteria::ReadPreference(mode)) => Some(mode),
            Some(own) if by_default && max_lag.is_none() => return own.clone(),
            // A predicate cannot be combined with a limit on staleness.
            Some(_) if by_default => return Mode::Primary.into(),
            _ => None,
        };
        // The URL's tags and staleness narrow the choice whichever mode is used.
        let mut options = configured.and_then(options_of).cloned();
        if let Some(lag) = max_lag {
            let limit = &mut options.get_or_insert_default().max_staleness;
            let least = limit.unwrap_or(MOST_STALENESS).min(lag);
            *limit = Some(Duration::from_secs(least.as_secs()));
        }
        let mode =
            match (configured.filter(|_| by_default), request.preference()) {
                (Some(Mode::Secondary { .. }), _) => Mode::Secondary { options },
                (Some(Mode::PrimaryPreferred { .. }), _)
                | (None, ReadPreference::PreferPrimary) => Mode::PrimaryPreferred { options },
                (Some(Mode::SecondaryPreferred { .. }), _)
                | (None, ReadPreference::PreferReplica) => Mode::SecondaryPreferred { options },
                (Some(Mode::Nearest { .. }), _) | (None, ReadPreference::Any) => {
                    Mode::Nearest { options }
                }
                _ => Mode::Primary,
            };
        mode.into()
    }
}

fn options_of(mode: &Mode) -> Option<&ReadPreferenceOptions> {
    match mode {
        Mode::Secondary { options }
        | Mode::PrimaryPreferred { options }
        | Mode::SecondaryPreferred { options }
        | Mode::Nearest { options } => options.as_ref(),
        _ => None,
    }
}
