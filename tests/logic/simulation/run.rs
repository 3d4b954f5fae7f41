//! One schedule: a storm of calls and faults, the recovery, and the search for leaks.

use std::{
    panic::resume_unwind,
    sync::{Arc, Mutex},
};

use fastrand::Rng;
use futures::StreamExt;
use shardis::{
    Availability, HealthEvents, HealthReason, HealthReport, HealthStatus, ReadPreference, Role,
};
use tokio::{
    runtime::Handle,
    task::JoinSet,
    time::{Instant, advance, sleep, sleep_until, timeout},
};

use super::{
    checks::Call,
    faults::Fleet,
    journal::Journal,
    ledger::Ledger,
    server::{Db, FIRST_WRITE},
    setup::{Cluster, Policy, STORM, Setup, one_in, pick},
};
use crate::rig::ms;

pub(super) async fn schedule(number: u64, journal: Arc<Journal>, rng: &mut Rng) {
    let setup = Setup::new(number, rng);
    journal.note(format_args!("{setup:?}"));
    journal.count(match setup.policy {
        Policy::Periodic => "periodic",
        Policy::Reactive => "reactive",
        Policy::NoOp => "no-op",
    });
    journal.count(match setup.shards {
        ..=6 => "1 to 6 shards",
        1_000 => "1,000 shards",
        _ => "20 to 200 shards",
    });
    let mut fleet = Fleet::new(&setup, journal.clone(), rng);
    let cluster = setup.describe(&fleet.shards, rng).build().unwrap();
    let watcher = tokio::spawn(watch(cluster.subscribe(), journal.clone()));
    let ledger = Arc::<Mutex<Ledger>>::default();

    let mut calls = JoinSet::new();
    for serial in FIRST_WRITE..FIRST_WRITE + rng.u32(10..=30) {
        let call = Call {
            cluster: cluster.clone(),
            ledger: ledger.clone(),
            journal: journal.clone(),
            serial,
            shards: setup.shards,
            timeout: ms(pick(rng, [5, 50, 100, 300])),
            ignored_for: one_in(rng, 12).then(|| ms(rng.u64(..400))),
            resumed: fleet.resumed.clone(),
        };
        calls.spawn(call.run(rng.fork()));
    }
    storm(&cluster, &setup, &mut fleet, &journal, rng).await;
    // The faults still stand, so only the library can end these calls.
    let patience = ms(10_000 + 1_000 * setup.shards as u64);
    while let Some(ended) = timeout(patience, calls.join_next()).await.unwrap() {
        ended.unwrap_or_else(|failed| resume_unwind(failed.into_panic()));
    }
    check_idle(&cluster, &fleet);

    fleet.heal(&cluster);
    recover(&cluster, &setup, &fleet).await;
    ledger.lock().unwrap().audit(&fleet.tables, &journal);
    check_idle(&cluster, &fleet);
    let nodes = fleet.ids.iter().flatten().count();
    assert!(
        tasks() <= nodes + 1,
        "more tasks than probers and the watcher"
    );
    let held = fleet.retired.iter().any(|server| server.is_held());
    assert!(!held, "a removed node did not drain");

    if rng.bool() {
        cluster.shutdown(ms(100)).await;
    }
    drop(cluster);
    timeout(ms(1), watcher).await.unwrap().unwrap();
    sleep(ms(1)).await;
    assert_eq!(tasks(), 0, "tasks outlived the cluster");
    let held = fleet.shards.iter().flatten().any(|server| server.is_held());
    assert!(!held, "a node outlived the cluster");
}

fn tasks() -> usize {
    Handle::current().metrics().num_alive_tasks()
}

fn reports(cluster: &Cluster) -> Vec<HealthReport> {
    let health = cluster.health();
    let nodes = health.shards().iter().flat_map(|shard| shard.nodes());
    nodes.cloned().collect()
}

async fn watch(mut events: HealthEvents, journal: Arc<Journal>) {
    while let Some(event) = events.next().await {
        let (node, status, reason) = (event.node(), event.status(), event.reason());
        journal.note(format_args!("{node} is {status:?}: {reason:?}"));
        match (status, reason) {
            (_, HealthReason::Maintenance) => {}
            (_, HealthReason::ErrorRate) => journal.count("ejection by error rate"),
            (HealthStatus::Unhealthy, _) => journal.count("ejection"),
            _ => {}
        }
    }
}

async fn storm(
    cluster: &Cluster,
    setup: &Setup,
    fleet: &mut Fleet,
    journal: &Journal,
    rng: &mut Rng,
) {
    let (start, waves) = (Instant::now(), rng.u64(4..=14));
    for wave in 0..waves {
        sleep_until(start + ms((wave * STORM + rng.u64(..STORM)) / waves)).await;
        for _ in 0..setup.shards.div_ceil(25) {
            fleet.strike(cluster, rng);
        }
        if one_in(rng, 15) {
            cluster.swap(setup.describe(&fleet.shards, rng)).unwrap();
            journal.count("swap");
            journal.note(format_args!("swap"));
        } else if one_in(rng, 15) {
            journal.note(format_args!("probe now"));
            fleet.needs_probe = true;
            cluster.probe_now().await;
        } else if one_in(rng, 15) {
            let stall = ms(rng.u64(1..400));
            journal.note(format_args!("the client stalls for {stall:?}"));
            *fleet.resumed.lock().unwrap() = Some(Instant::now() + stall);
            advance(stall).await;
        }
    }
}

/// With no call running, no slot, place in a queue or lease is taken.
fn check_idle(cluster: &Cluster, fleet: &Fleet) {
    let reports = reports(cluster);
    let ids = reports.iter().map(HealthReport::node);
    assert!(ids.eq(fleet.ids.iter().flatten()), "{reports:?}");
    for report in &reports {
        let load = report.load();
        assert_eq!((load.in_flight(), load.queued()), (0, 0), "{report:?}");
    }
    for server in fleet.shards.iter().flatten().chain(&fleet.retired) {
        assert_eq!(server.fake.in_flight(), 0, "a lease leaked");
    }
}

/// Waits for every node to return. One whose trial has leaked never does.
async fn recover(cluster: &Cluster, setup: &Setup, fleet: &Fleet) {
    // Longer than any hung probe, cooldown and run of trials put together.
    let deadline = Instant::now() + ms(5_000);
    let probes = setup.policy == Policy::Periodic;
    if probes {
        // A node that looks well may have a hung probe, or timeouts, yet to be judged.
        sleep(ms(1_000)).await;
    } else if fleet.needs_probe {
        cluster.probe_now().await;
    }
    loop {
        let mut out = reports(cluster);
        out.retain(|report| match report.status() {
            HealthStatus::Healthy => false,
            HealthStatus::Unknown => probes,
            _ => true,
        });
        if out.is_empty() {
            break;
        }
        assert!(Instant::now() < deadline, "never returned: {out:#?}");
        sleep(ms(250)).await;
        if !probes {
            // These are the trials, and are refused during a cooldown.
            let shards = cluster.shards(out.iter().map(|report| report.node().shard()));
            let any = shards.read_preference(ReadPreference::Any);
            let trials = any.availability(Availability::best_effort());
            let _ = trials.rows(Db::fetch_all).await;
        }
    }
    let on_primaries = cluster.all().read_preference(ReadPreference::PrimaryOnly);
    let answer = on_primaries.rows(Db::fetch_all).await.unwrap();
    let nodes = fleet.ids.iter().zip(&fleet.shards);
    for (reply, (ids, servers)) in answer.coverage().replies().iter().zip(nodes) {
        let place = ids.iter().position(|id| id == reply.node()).unwrap();
        let role = servers[place].condition().role;
        assert_eq!(role, Role::Primary, "{reply}");
    }
}
