//! Turning a replica's positions in its primary's log into a time.
//!
//! A replica says how much it has received and how much it has applied, but not since when the
//! difference has waited. Earlier probes tell.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

/// A busy replica is nearly always a little behind. A probe looks again this many times, with this
/// pause, before it calls that a backlog.
pub(crate) const SECOND_LOOKS: u32 = 3;
pub(crate) const PAUSE: Duration = Duration::from_millis(15);

const MOST_MARKS: usize = 256;

/// How much of the log had arrived at each probe, from the last such position that is applied.
#[derive(Default)]
pub(crate) struct Backlog(VecDeque<(u64, Instant)>);

impl Backlog {
    /// Notes a probe's finding, and returns the longest that anything received and not applied can
    /// have waited. That is unknown if it was already waiting at the first probe.
    pub(crate) fn observe(
        &mut self,
        received: u64,
        applied: u64,
        now: Instant,
    ) -> Option<Duration> {
        let marks = &mut self.0;
        match marks.back() {
            // Another log: the replica was rebuilt, or follows a new primary.
            Some(&(last, _)) if received < last => marks.clear(),
            Some(&(last, _)) if received == last => drop(marks.pop_back()),
            _ => {}
        }
        if marks.len() >= MOST_MARKS {
            // With fewer marks the figure is coarser, and still never too low.
            let mut keep = false;
            marks.retain(|_| {
                keep = !keep;
                keep
            });
        }
        marks.push_back((received, now));
        while marks.get(1).is_some_and(|&(next, _)| next <= applied) {
            marks.pop_front();
        }
        let &(position, at) = marks.front()?;
        (position <= applied).then(|| now.saturating_duration_since(at))
    }

    /// Forgets the past, which says nothing of a replica that has lost its primary.
    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_runs_from_the_last_probe_whose_share_is_applied() {
        let (mut backlog, start) = (Backlog::default(), Instant::now());
        for (second, received, applied, wait) in [
            (0, 10, 5, None),
            (5, 10, 10, Some(0)),
            (3600, 10, 10, Some(0)),
            (3605, 20, 10, Some(5)),
            (3610, 30, 10, Some(10)),
            (3615, 40, 25, Some(10)),
            (3620, 40, 40, Some(0)),
            (3625, 7, 3, None),
        ] {
            let found = backlog.observe(received, applied, start + Duration::from_secs(second));
            assert_eq!(found, wait.map(Duration::from_secs), "at {second}");
        }
    }

    #[test]
    fn a_long_stall_takes_bounded_memory_and_keeps_its_start() {
        let (mut backlog, start) = (Backlog::default(), Instant::now());
        for second in 0..10_000 {
            let wait = Duration::from_secs(second);
            assert_eq!(backlog.observe(second, 0, start + wait), Some(wait));
            assert!(backlog.0.len() <= MOST_MARKS);
        }
    }
}
