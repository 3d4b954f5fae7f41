//! Which kind of schedule a seed stands for.

use std::sync::Arc;

use fastrand::Rng;

use super::{
    journal::Journal,
    run,
    useful::{blame, broken, failovers, lag, overload, paging},
};

/// Of each round of seeds, the first are storms, and the rest are of the other kinds.
pub(super) const ROUND: u64 = STORMS + 14;
const STORMS: u64 = 20;

pub(super) async fn schedule(seed: u64, journal: Arc<Journal>) {
    // Apart from the library's generator, so that a change there leaves the schedule as it is.
    let rng = &mut Rng::with_seed(!seed);
    let (round, place) = (seed / ROUND, seed % ROUND);
    match place.checked_sub(STORMS) {
        None => run::schedule(round * STORMS + place, journal, rng).await,
        // One only, since it costs as much as all the others together.
        Some(0) => overload::sustained(&journal, rng).await,
        Some(1 | 2) => overload::burst(&journal, rng).await,
        Some(3..=5) => blame::schedule(&journal, rng).await,
        Some(6) => broken::alone(&journal, rng).await,
        Some(7 | 8) => broken::beside_a_sound_one(&journal, rng).await,
        Some(9 | 10) => lag::schedule(&journal, rng).await,
        Some(12 | 13) => failovers::schedule(&journal, rng).await,
        Some(_) => paging::schedule(&journal, rng).await,
    }
}
