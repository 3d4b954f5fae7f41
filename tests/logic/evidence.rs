//! What counts against a node, and what is the client's own trouble.

use std::{env, fs::File, iter, pin::pin, process::Command};

use futures::{future::join_all, join, poll};
use shardis::{
    Fault, HealthOptions, HealthStatus, PeriodicPolicy, ProbeOutcome, ReactivePolicy,
    testing::{FakeError, Step},
};
use tokio::{
    runtime::Runtime,
    time::{advance, sleep, timeout},
};

use crate::rig::{Builder, Rig, ms};

const POLICIES: [fn(Builder) -> Builder; 2] = [
    |builder| builder.health(PeriodicPolicy::new(HealthOptions::responsive())),
    |builder| builder.health(ReactivePolicy::new(HealthOptions::responsive())),
];

#[tokio::test(start_paused = true)]
async fn a_stalled_runtime_ejects_no_node() {
    for policy in POLICIES {
        let rig = Rig::with(8, policy).await;
        // Two round trips, so that the stall cannot have let the answer come.
        let twice = |_| async {
            sleep(ms(5)).await;
            sleep(ms(5)).await;
            Ok::<_, FakeError>(())
        };
        for _ in 0..4 {
            let calls = join_all((0..5).map(|_| rig.all().timeout(ms(1000)).read(twice)));
            let (results, (), ()) = join!(calls, rig.probe_now(), advance(ms(3000)));
            assert!(results.iter().all(Result::is_err));
        }
        sleep(ms(1000)).await;
        for shard in rig.health().shards() {
            assert_eq!(shard.nodes()[0].last_failure(), None, "{shard:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn deadlines_shorter_than_the_usual_answer_eject_no_node() {
    for policy in POLICIES {
        let rig = Rig::with(1, policy).await;
        rig.nodes[0].delay(ms(50));
        for number in 0..50 {
            if number == 25 {
                rig.get(0).await.unwrap();
            }
            let hasty = rig.key(&0).timeout(ms(10)).read(|db| db.fetch_all());
            hasty.await.unwrap_err();
        }
        assert_eq!(rig.status("a"), HealthStatus::Healthy);
    }
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_came_in_time_counts_however_late_its_caller_is_polled() {
    let rig = Rig::new(26).await;
    rig.nodes.iter().for_each(|node| node.delay(ms(10)));
    let query = || rig.all().timeout(ms(100));
    let merge = query().stream_sorted_by(u32::cmp, |db| db.fetch());
    let mut both = pin!(async { join!(query().rows(|db| db.fetch_all()), merge.into_answer()) });
    assert!(poll!(both.as_mut()).is_pending());
    sleep(ms(60_000)).await;
    let (rows, merged) = both.await;
    assert_eq!(rows.unwrap().value().len(), 26);
    assert_eq!(merged.unwrap().value().len(), 26);
}

#[tokio::test(start_paused = true)]
async fn a_passing_probe_does_not_hide_a_node_that_fails_every_call() {
    let rig = Rig::new(1).await;
    rig.nodes[0].probe_as(ProbeOutcome::healthy());
    rig.nodes[0].fail(Fault::Node);
    let mut healthy = 0;
    for _ in 0..1000 {
        rig.get(0).await.unwrap_err();
        healthy += u32::from(rig.status("a") == HealthStatus::Healthy);
        sleep(ms(333)).await;
    }
    assert!(healthy <= 4, "healthy after {healthy} of the calls");

    rig.nodes[0].answer();
    sleep(ms(20_000)).await;
    rig.get(0).await.unwrap();
    assert_eq!(rig.status("a"), HealthStatus::Healthy);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_fails_every_call_is_not_healthy_however_seldom_they_come() {
    for step in [Step::fail(Fault::Node), Step::hang()] {
        let rig = Rig::new(1).await;
        rig.nodes[0].probe_as(ProbeOutcome::healthy());
        rig.nodes[0].always(step);
        for number in 0..40 {
            rig.get(0).await.unwrap_err();
            sleep(ms(20_000)).await;
            assert!(number < 6 || rig.status("a") == HealthStatus::Degraded);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_few_long_reports_do_not_excuse_a_hang() {
    for policy in POLICIES {
        let rig = Rig::with(1, policy).await;
        rig.nodes[0].probe_as(ProbeOutcome::healthy());
        for delay in [[ms(0); 8], [ms(3000); 8]].concat() {
            rig.nodes[0].delay(delay);
            rig.key(&0).read(|db| db.fetch_all()).await.unwrap();
        }
        rig.nodes[0].hang();
        for _ in 0..15 {
            rig.get(0).await.unwrap_err();
        }
        assert_ne!(rig.status("a"), HealthStatus::Healthy);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stall_that_takes_less_than_half_of_the_timeout_is_no_nodes_fault() {
    let rig = Rig::with(1, POLICIES[1]).await;
    let many_trips = |_| async {
        for _ in 0..60 {
            sleep(ms(10)).await;
        }
        Ok::<_, FakeError>(())
    };
    let calls = join_all((0..5).map(|_| rig.key(&0).timeout(ms(1000)).read(many_trips)));
    let stall = async {
        sleep(ms(5)).await;
        advance(ms(470)).await;
    };
    assert!(join!(calls, stall).0.iter().all(Result::is_err));
    assert_eq!(rig.report("a").last_failure(), None);
}

#[test]
fn a_cluster_outlives_the_runtime_that_built_it() {
    let runtime = || -> Runtime {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_time().start_paused(true).build().unwrap()
    };
    let rig = runtime().block_on(Rig::new(1));
    runtime().block_on(async {
        rig.eject(0).await;
        rig.nodes[0].answer();
        sleep(ms(5000)).await;
        assert_eq!(rig.status("a"), HealthStatus::Healthy);
    });
    let probes = rig.nodes[0].probes();
    let probed = runtime().block_on(async { timeout(ms(60_000), rig.probe_now()).await });
    assert!(probed.is_ok() && rig.nodes[0].probes() > probes);
}

/// It runs again in a process of its own, since every other test would lack descriptors too.
#[tokio::test(start_paused = true)]
async fn failures_while_the_process_has_no_descriptors_eject_no_node() {
    const NAME: &str = "evidence::failures_while_the_process_has_no_descriptors_eject_no_node";
    if env::var_os("SHARDIS_FEW_DESCRIPTORS").is_none() {
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"ulimit -n 64 && exec "$0" --exact "$1""#]);
        shell.arg(env::current_exe().unwrap()).arg(NAME);
        let output = shell.env("SHARDIS_FEW_DESCRIPTORS", "1").output().unwrap();
        let printed = String::from_utf8_lossy(&output.stdout);
        return assert!(printed.contains("1 passed"), "{printed}");
    }
    let rig = Rig::new(1).await;
    let files: Vec<_> = iter::from_fn(|| File::open("/dev/null").ok()).collect();
    rig.nodes[0].refuse();
    for _ in 0..20 {
        rig.get(0).await.unwrap_err();
        sleep(ms(1000)).await;
    }
    assert_eq!(rig.status("a"), HealthStatus::Healthy);
    drop(files);
    sleep(ms(5000)).await;
    assert_eq!(rig.status("a"), HealthStatus::Unhealthy);
}
