//! Arithmetic on time that cannot overflow, and durations as people read them.

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use serde::Serializer;
use tokio::time::Instant;

/// Thirty years: past the life of any process, and short of overflow on any platform.
const FOREVER: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);

/// `start + wait`, where a huge wait such as [`Duration::MAX`] means "never".
pub fn after(start: Instant, wait: Duration) -> Instant {
    start.checked_add(wait.min(FOREVER)).unwrap_or(start)
}

/// Shows a duration to about two figures: `0.4 ms`, `200 ms`, `1.5 s`, `12 s`, `3 min`.
#[derive(Debug, Clone, Copy)]
pub struct Human(pub Duration);

impl fmt::Display for Human {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.0.as_secs_f64();
        let (amount, unit) = match self.0.as_secs() {
            0 => (seconds * 1e3, "ms"),
            1..120 => (seconds, "s"),
            120..7200 => (seconds / 60.0, "min"),
            _ => (seconds / 3600.0, "h"),
        };
        let steps = if amount < 10.0 { 10.0 } else { 1.0 };
        f.pad(&format!("{} {unit}", (amount * steps).round() / steps))
    }
}

/// Serializes a duration as a number of milliseconds.
pub fn millis<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(in_millis(duration))
}

/// As [`millis`], for a list.
pub fn all_millis<S: Serializer>(durations: &[Duration], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(durations.iter().map(in_millis))
}

/// A duration in milliseconds, to the microsecond.
pub fn in_millis(duration: &Duration) -> f64 {
    duration.as_micros() as f64 / 1e3
}

/// As [`millis`], with `null` for none.
pub fn optional_millis<S: Serializer>(
    duration: &Option<Duration>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    match duration {
        Some(duration) => millis(duration, serializer),
        None => serializer.serialize_none(),
    }
}

/// Serializes a time as whole milliseconds since the Unix epoch.
pub fn unix_millis<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    serializer.serialize_u64(since.map_or(0, |since| since.as_millis() as u64))
}

/// As [`unix_millis`], with `null` for none.
pub fn optional_unix_millis<S: Serializer>(
    time: &Option<SystemTime>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    match time {
        Some(time) => unix_millis(time, serializer),
        None => serializer.serialize_none(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_read_as_people_say_them() {
        let shown = [420, 200_000, 1_500_000, 12_300_000, 180_000_000]
            .map(|micros| Human(Duration::from_micros(micros)).to_string());
        assert_eq!(shown, ["0.4 ms", "200 ms", "1.5 s", "12 s", "3 min"]);
    }
}
