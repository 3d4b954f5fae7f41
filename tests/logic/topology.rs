//! Changing a cluster while it runs.

use std::sync::Arc;

use futures::join;
use shardis::{
    Availability, Cluster, Fault, HealthReason, HealthStatus, KeyRange, NodeId, Placement, Routing,
    config::TopologyFile,
    sqlite::{Sqlite, sqlx},
    testing::{Fake, Step},
};
use tokio::{runtime::Handle, time::sleep};

use crate::rig::{Builder, Node, Rig, ms};

fn over(nodes: &[Node]) -> Builder {
    let builder = Cluster::builder("orders").routing(Routing::modulo());
    ('a'..).zip(nodes).fold(builder, |b, (id, node)| {
        b.shard(id.to_string(), node.clone())
    })
}

#[tokio::test(start_paused = true)]
async fn a_replaced_nodes_late_probe_and_call_leave_the_new_node_untouched() {
    let rig = Rig::new(1).await;
    rig.nodes[0].always(Step::fail(Fault::Node).after(ms(50)));
    let replace = async {
        sleep(ms(10)).await;
        rig.replace_node("a", Fake::new([9])).unwrap();
    };
    let (old_call, (), ()) = join!(rig.get(0), rig.probe_now(), replace);
    old_call.unwrap_err();
    sleep(ms(100)).await;
    let report = rig.report("a");
    assert_eq!(
        (report.status(), report.last_failure()),
        (HealthStatus::Healthy, None)
    );
    assert_eq!(rig.get(0).await.unwrap(), [9]);
}

#[tokio::test(start_paused = true)]
async fn a_removed_node_drains_and_is_then_dropped() {
    let witness = Arc::new(());
    let cluster = Cluster::builder("orders")
        .shard("a", Fake::new([witness.clone()]))
        .build()
        .unwrap();
    assert_eq!(
        cluster.add_replica("a", Fake::new([])).unwrap(),
        NodeId::new("a", 1)
    );
    let slow = cluster.key(&0).read(|db| async {
        sleep(ms(50)).await;
        db.query(<[_]>::len).await
    });
    let remove = async {
        cluster.remove_node("a").unwrap();
        cluster.key(&0).read(|db| db.query(<[_]>::len)).await
    };
    let (before, after) = join!(slow, remove);
    assert_eq!((before.unwrap(), after.unwrap()), (1, 0));
    assert_eq!(
        (
            Arc::strong_count(&witness),
            Handle::current().metrics().num_alive_tasks()
        ),
        (1, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_swap_keeps_unchanged_nodes_and_takes_the_new_defaults() {
    let rig = Rig::new(2).await;
    rig.eject(1).await;
    let next = over(&rig.nodes)
        .replica("a", Fake::new([5]))
        .max_in_flight(3);
    rig.swap(next.availability(Availability::best_effort()))
        .unwrap();
    assert_eq!(
        (rig.status("b"), rig.report("a").load().limit()),
        (HealthStatus::Unhealthy, 3)
    );
    assert_eq!(
        rig.all().rows(|db| db.fetch_all()).await.unwrap().value(),
        &[0]
    );
    assert_eq!(
        rig.health().shards()[0].nodes()[1].node().to_string(),
        "a/1"
    );
}

#[tokio::test(start_paused = true)]
async fn a_change_that_cannot_work_or_would_move_keys_is_refused_and_changes_nothing() {
    let rig = Rig::new(2).await;
    let [a, b, c] = [rig.nodes[0].clone(), rig.nodes[1].clone(), Fake::new([2])];
    let grown = || over(&[a.clone(), b.clone(), c.clone()]);
    for (result, words) in [
        (rig.swap(grown()), "would move keys"),
        (
            rig.swap(over(&rig.nodes).routing(Routing::jump())),
            "data_has_moved",
        ),
        (
            rig.swap(over(&[b.clone(), a.clone()])),
            "giving node b to shard a",
        ),
        (rig.swap(Cluster::builder("users")), r#"that of "users""#),
        (rig.swap(over(&[]).data_has_moved()), "no shards"),
        (rig.replace_node("a", b.clone()), "giving node b to shard a"),
        (rig.remove_node("a"), "last of its shard"),
        (rig.take_out(NodeId::new("a", 1)), r#"no node "a/1""#),
        (rig.add_replica("z", c.clone()).map(drop), r#"no shard "z""#),
    ] {
        let message = result.unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
    assert_eq!((rig.get(2).await.unwrap(), c.probes()), (vec![0], 0));
    rig.swap(grown().data_has_moved()).unwrap();
    assert_eq!(rig.get(2).await.unwrap(), [2]);
    rig.shutdown(ms(0)).await;
    assert!(
        rig.swap(grown())
            .unwrap_err()
            .to_string()
            .contains("shutting down")
    );
}

#[test]
fn a_placement_is_kept_only_if_no_key_changes_owner() {
    let place = |routing, ids: &str| Placement::new(routing, ids.split(' ')).unwrap();
    let split = |at, end: KeyRange| Routing::ranges([("a", KeyRange::from(0..at)), ("b", end)]);
    let pin = |shard| Routing::directory([(2, shard)], Routing::modulo());
    let slots = |at| Routing::redis_slots([("a", 0..=at), ("b", at + 1..=16383)]);
    let custom = || Routing::custom(|_, _| Ok(0));
    let shared = custom();
    for (old, new, ids, kept) in [
        (Routing::rendezvous(), Routing::rendezvous(), "b a", true),
        (Routing::rendezvous(), Routing::rendezvous(), "a b c", false),
        (Routing::jump(), Routing::jump(), "b a", false),
        (
            split(5, (5..9).into()),
            split(5, (5..).into()),
            "c b a",
            true,
        ),
        (
            split(5, (5..).into()),
            split(5, (5..9).into()),
            "a b",
            false,
        ),
        (
            split(5, (5..9).into()),
            split(6, (6..9).into()),
            "a b",
            false,
        ),
        (Routing::modulo(), pin("a"), "a b", true),
        (pin("b"), Routing::modulo(), "a b", false),
        (slots(9), slots(9), "b a c", true),
        (slots(9), slots(10), "a b", false),
        (shared.clone(), shared.clone(), "a b", true),
        (shared.clone(), custom(), "a b", false),
    ] {
        let shown = format!("{old:?} to {new:?} over {ids}");
        assert_eq!(
            place(old, "a b").is_kept_by(&place(new, ids)),
            kept,
            "{shown}"
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn under_load_each_query_sees_one_whole_topology() {
    // Every row of generation n is n, on 2 + n % 3 shards.
    let generation = |n: u32| over(&Vec::from_iter((0..2 + n % 3).map(|_| Fake::new([n]))));
    let cluster = generation(0).build().unwrap();
    let read_until_the_last = |cluster: Cluster<Node>| async move {
        loop {
            let (rows, _) = cluster
                .all()
                .rows(|db| db.fetch_all())
                .await
                .unwrap()
                .into_parts();
            assert_eq!(rows, vec![rows[0]; 2 + rows[0] as usize % 3]);
            if rows[0] == 300 {
                return;
            }
            tokio::task::yield_now().await;
        }
    };
    let readers = [(); 4].map(|()| tokio::spawn(read_until_the_last(cluster.clone())));
    for n in 1..=300 {
        cluster.swap(generation(n).data_has_moved()).unwrap();
        cluster.probe_now().await;
    }
    futures::future::try_join_all(readers).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_node_in_maintenance_finishes_its_calls_and_gets_no_more_until_it_is_back() {
    let rig = Rig::replicated(2, |builder| builder).await;
    rig.nodes[0].script([Step::answer().after(ms(50))]);
    let (running, out) = join!(rig.get(0), async { rig.take_out("a") });
    assert_eq!((running.unwrap(), out), (vec![0], Ok(())));

    sleep(ms(60_000)).await;
    assert_eq!(
        (rig.report("a").reason(), rig.status("a")),
        (HealthReason::Maintenance, HealthStatus::Degraded)
    );
    let insistent = rig.key(&0).ignore_health().read(|db| db.fetch_all());
    assert_eq!(insistent.await.unwrap(), [1]);
    let write = rig.put(0, 7).await.unwrap_err();
    assert_eq!(
        write.to_string(),
        "orders: shard a skipped (out for maintenance)"
    );

    rig.put_back("a").unwrap();
    assert_eq!(
        (rig.get(0).await.unwrap(), rig.status("a")),
        (vec![0], HealthStatus::Healthy)
    );
}

#[tokio::test]
async fn a_reloaded_file_keeps_the_nodes_that_it_does_not_change() {
    let folder = tempfile::tempdir().unwrap();
    let file = |shards: &[(&str, &str)]| -> TopologyFile {
        let shard = |(id, name): &(&str, &str)| {
            let path = folder.path().join(name);
            format!(
                "[[clusters.x.shards]]\nid = '{id}'\nurl = 'sqlite://{}?mode=rwc'\n",
                path.display()
            )
        };
        shards
            .iter()
            .map(shard)
            .collect::<String>()
            .parse()
            .unwrap()
    };
    let cluster = file(&[("a", "a"), ("b", "b")])
        .build::<Sqlite>("x")
        .unwrap();
    cluster.take_out("a").and(cluster.take_out("b")).unwrap();

    file(&[("a", "a"), ("b", "new")]).reload(&cluster).unwrap();
    let query = cluster.all().availability(Availability::best_effort());
    let answer = query
        .write(|db| sqlx::query("create table t (x)").execute(db))
        .await
        .unwrap();
    assert_eq!(
        answer.coverage().to_string(),
        "1 of 2 shards answered: a skipped (out for maintenance)"
    );
    let exchanged = file(&[("a", "new"), ("b", "a")]).reload(&cluster);
    assert!(exchanged.unwrap_err().to_string().contains("giving node"));
    let refused = file(&[("a", "a")]).reload(&cluster).unwrap_err();
    assert!(refused.to_string().contains("would move keys"), "{refused}");
}

#[test]
fn a_node_with_another_probe_statement_is_not_the_same() {
    use shardis::Backend;
    let node = |sql: &'static str| Sqlite::new("sqlite://a.db").unwrap().probe_statement(sql);
    assert!(node("select 1").is_same(&node("select 1")));
    assert!(!node("select 1").is_same(&node("select 2")));
}
