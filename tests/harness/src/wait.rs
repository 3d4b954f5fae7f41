//! Waiting for a condition, with a bound that only a real failure reaches.

use std::time::{Duration, Instant};

/// Generous, because a passing test never waits this long and a loaded machine can be very slow.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// Polls `condition` until it holds.
///
/// ```
/// # async fn example(proxy: shardis_harness::Proxy) {
/// shardis_harness::eventually("the pool is empty", async || proxy.open_connections() == 0).await;
/// # }
/// ```
///
/// # Panics
///
/// After a minute, naming `what`, even if the condition itself hangs.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    if tokio::time::timeout(PATIENCE, poll).await.is_err() {
        panic!("waited {PATIENCE:?} in vain until {what}");
    }
}

/// As [`eventually`], for waits so short that blocking the thread does no harm.
pub(crate) fn block_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(
            start.elapsed() < PATIENCE,
            "waited {PATIENCE:?} in vain until {what}"
        );
        std::thread::sleep(Duration::from_millis(1));
    }
}
