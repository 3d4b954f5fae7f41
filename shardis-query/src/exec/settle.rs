//! Finding out what became of a commit whose reply has not come.

use std::{pin::pin, time::Duration};

use futures::future::{Either, select};
use shardis_core::{Fault, Transactional};
use tokio::time::{sleep, timeout};

use super::{failover, leg::Leg};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// The limit of the first try, whose own connection may go silent. It doubles when it is reached.
const FIRST_LIMIT: Duration = Duration::from_secs(2);

/// Asks the primary of the moment until one says whether it committed, and gives that one's place
/// too. It takes no slot, since those may all be held by commits in the same plight.
pub(super) async fn settle<B: Transactional>(
    leg: Leg<'_, B>,
    receipt: &B::Receipt,
) -> Option<(bool, usize)> {
    let (shard, mut pause, mut limit) = (leg.shard, FIRST_PAUSE, FIRST_LIMIT);
    loop {
        if let Some(index) = shard
            .primary()
            .ok()
            .filter(|at| !shard.nodes[*at].health.in_maintenance())
        {
            let backend = &shard.nodes[index].backend;
            let asking = pin!(timeout(limit, backend.settle(receipt, leg.write_request())));
            match select(asking, pin!(failover::lost(leg, index))).await {
                Either::Left((Ok(Ok(has_committed)), _)) => return Some((has_committed, index)),
                Either::Left((Ok(Err(error)), _)) if backend.diagnose(&error) == Fault::Query => {
                    return None;
                }
                Either::Left((Err(_), _)) => limit = limit.saturating_mul(2),
                _ => {}
            }
        }
        failover::hurry(shard);
        sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}
