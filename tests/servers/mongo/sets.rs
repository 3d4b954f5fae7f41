//! Replica sets: roles, members that cannot serve, and elections.

use std::{cell::Cell, time::Duration};

use futures::future::join_all;
use shardis::{
    HealthProbe, HealthStatus, ProbeOutcome, ProbeStatus, Role,
    mongo::{Mongo, mongodb::bson::doc},
};
use shardis_harness::{MongoServer, MongoSet, eventually};
use tokio::sync::Barrier;

use super::{add, client, node, notes};
use crate::support::*;

fn direct(member: &MongoServer) -> Mongo {
    node(member.url() + "?directConnection=true")
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_member_that_answers_but_cannot_serve_reads_is_unhealthy() {
    let member = MongoServer::builder().member_of("new").start().await;
    member.admin(doc! { "ping": 1 }).await;
    for node in [direct(&member), node(member.url())] {
        let outcome = promptly(node.probe()).await;
        assert_eq!(outcome.status(), ProbeStatus::Unhealthy);
        assert_says(outcome.description(), "cannot serve reads");
    }
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_secondary_is_a_replica_that_refuses_writes() {
    let set = MongoSet::start(2).await;
    let healthy = |role| ProbeOutcome::healthy().with_role(role);
    let secondary = &set.members()[1];
    let probe = direct(secondary);
    let follows = async || probe.probe().await == healthy(Role::Replica);
    eventually("the secondary knows its primary", follows).await;

    let cluster = probed([direct(secondary)]).await;
    assert!(cluster.key(&1).read(notes).await.unwrap().is_empty());
    let write = promptly(cluster.key(&1).write(|db| add(db, "x"))).await;
    assert_kind!(write.unwrap_err(), ShardUnavailable);
    assert!(report(&cluster, "a").status().serves());

    // Without `directConnection`, any member leads to the whole set.
    let whole = node(secondary.url());
    let found = async || whole.probe().await == healthy(Role::Primary);
    eventually("the primary is found", found).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn an_election_is_ridden_out() {
    let set = MongoSet::start(3).await;
    let url = set.url() + "&w=majority&readPreference=primary";
    let (client, options) = client(&url);
    let nodes = [Mongo::new(&url), Mongo::from_client(client, options)];
    let cluster = probed(nodes.map(|node| node.unwrap().degraded_after(NEVER))).await;
    cluster.all().write(|db| add(db, "before")).await.unwrap();
    set.step_down().await;

    let writes = join_all((0..5).map(|_| cluster.all().write(|db| add(db, "during"))));
    let reads = join_all((0..4).map(|_| cluster.all().rows(notes)));
    let election = async {
        // For longer than the connect timeout, and for more probes than eject a node.
        let wait = tokio::time::sleep(Duration::from_secs(6));
        let probes = async {
            for _ in 0..4 {
                cluster.probe_now().await;
                for report in ["a", "b"].map(|shard| report(&cluster, shard)) {
                    assert_eq!(report.status(), HealthStatus::Degraded, "{report:?}");
                    assert_says(report.description(), "no primary");
                }
            }
        };
        tokio::join!(wait, probes);
        set.elect(1).await;
    };
    let (writes, reads, ()) = tokio::join!(writes, reads, election);
    for write in writes {
        write.unwrap();
    }
    for read in reads {
        assert!(read.unwrap().value().contains(&"before".to_owned()));
    }
    assert_eq!(cluster.key(&1).read(notes).await.unwrap().len(), 12);
    assert_never_blamed(&cluster, "a");
    assert_never_blamed(&cluster, "b");

    // A primary that dies is replaced in the same way.
    set.members()[1].kill();
    tokio::time::sleep(SHORT).await;
    let write = cluster.all().write(|db| add(db, "after"));
    tokio::join!(write, set.elect(2)).0.unwrap();
    becomes_healthy(&cluster).await;

    set.members().iter().for_each(|member| member.kill());
    let report = eject(&cluster, "a").await;
    assert_says(report.description(), "connection refused");
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn calls_under_way_at_a_step_down_succeed_and_write_once() {
    let set = MongoSet::start(2).await;
    let cluster = probed([node(set.url() + "&w=majority&readPreference=primary")]).await;
    let elected = Cell::new(false);
    let writer = async || {
        let mut written = 0;
        while !elected.get() {
            cluster.key(&1).write(|db| add(db, "x")).await.unwrap();
            written += 1;
            assert!(cluster.key(&1).read(notes).await.unwrap().len() >= written);
        }
        written
    };
    let election = async {
        let begun = async || !cluster.key(&1).read(notes).await.unwrap().is_empty();
        eventually("the writers have begun", begun).await;
        set.step_down().await;
        set.elect(0).await;
        elected.set(true);
    };
    let (written, ()) = tokio::join!(join_all((0..4).map(|_| writer())), election);
    let found = cluster.key(&1).read(notes).await.unwrap();
    assert_eq!(found.len(), written.iter().sum::<usize>());
    assert_never_blamed(&cluster, "a");
}

async fn becomes_healthy(cluster: &shardis::Cluster<Mongo>) {
    eventually("the set is healthy", async || {
        cluster.probe_now().await;
        report(cluster, "a").status() == HealthStatus::Healthy
    })
    .await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_set_that_stays_without_a_primary_says_so_and_serves_the_reads_that_it_can() {
    let set = MongoSet::start(1).await;
    set.step_down().await;
    let url = set.url() + "&readPreference=secondaryPreferred";
    let cluster = probed([node(url)]).await;
    let read = promptly(cluster.key(&1).read(notes)).await;
    assert!(read.unwrap().is_empty());

    let write = cluster.key(&1).write(|db| add(db, "x")).await;
    let error = write.unwrap_err();
    assert_kind!(error, ShardUnavailable);
    assert_says(error, "no primary");
    assert_eq!(report(&cluster, "a").status(), HealthStatus::Degraded);
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn writes_that_meet_a_step_down_outlast_the_connect_timeout_and_eject_nothing() {
    let set = MongoSet::start(1).await;
    let cluster = probed([node(set.url()).connect_timeout(Duration::from_secs(2))]).await;
    let (leased, stepped_down) = (&Barrier::new(5), &Barrier::new(5));
    let writes = join_all((0..4).map(|_| {
        cluster.key(&1).write(|db| async move {
            leased.wait().await;
            stepped_down.wait().await;
            add(db, "x").await
        })
    }));
    let election = async {
        leased.wait().await;
        set.step_down().await;
        stepped_down.wait().await;
        tokio::time::sleep(Duration::from_secs(3)).await;
        set.elect(0).await;
    };
    for write in tokio::join!(writes, election).0 {
        write.unwrap();
    }
    assert_eq!(cluster.key(&1).read(notes).await.unwrap().len(), 4);
    assert_never_blamed(&cluster, "a");
}
