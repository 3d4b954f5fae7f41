//! Lag, which is read from the time in the server's tokens.

use std::time::{Duration, Instant};

use shardis::mongo::mongodb::bson::doc;
use shardis_harness::eventually;

use super::rig::*;

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_quiet_collection_has_no_lag_and_a_backlog_has_its_age() {
    let rig = Rig::start(1).await;
    // The token is all that is left to tell the event's time.
    let timeless = [doc! { "$unset": ["clusterTime", "wallTime"] }];
    let behind = rig.feed("behind").pipeline(timeless.clone());
    finish(start(behind).await).await;
    let mut quiet = start(rig.feed("quiet")).await;
    let began = Instant::now();
    rig.insert(1).await;
    expect(&mut quiet, &["Insert 1"]).await;
    for _ in 0..5 {
        let before = stream(&quiet).last_success();
        eventually("the quiet shard answers", async || {
            stream(&quiet).last_success() != before
        })
        .await;
        assert_eq!(stream(&quiet).lag(), Duration::ZERO);
    }
    let age = began.elapsed();
    assert!(age > SECOND * 3, "{age:?}");

    let options = quick().lag_limit(SECOND);
    let mut behind = start(rig.feed("behind").pipeline(timeless).options(options)).await;
    let old = next(&mut behind).await;
    let report = stream(&behind);
    let about = age - SECOND * 2..began.elapsed() + SECOND * 2;
    assert!(
        about.contains(&report.lag()) && report.is_lagging(),
        "{about:?}: {report:?}"
    );
    old.ack();
    assert_eq!(stream(&behind).lag(), Duration::ZERO);
    finish(behind).await;
    finish(quiet).await;
}
