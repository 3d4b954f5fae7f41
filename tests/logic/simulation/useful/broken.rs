//! Nodes whose probe passes while every call fails: alone, or beside a sound one.

use fastrand::Rng;
use shardis::{Fault, HealthOptions, HealthStatus, ReadPreference};
use tokio::{task::JoinSet, time::sleep};

use super::{
    node::{Defect, Node},
    stage::{self, Cluster, Stage},
};
use crate::{
    rig::ms,
    simulation::{journal::Journal, setup::pick},
};

const READS: usize = 200;

async fn read(cluster: Cluster) -> Result<(), shardis::Error> {
    let work = |db: Node| async move { db.ask(ms(10)).await };
    cluster.key(&0).timeout(ms(100)).read(work).await
}

pub(in crate::simulation) async fn alone(journal: &Journal, rng: &mut Rng) {
    use Defect::{Fails, Hangs, Refuses};
    let (policy, threshold) = (stage::policy(rng), rng.u32(1..=5));
    let (fault, gap) = (
        pick(rng, [Fault::Node, Fault::Node, Fault::Config]),
        ms(pick(rng, [20, 333, 333, 1_000, 7_000])),
    );
    let defect = pick(rng, [Fails(fault), Fails(fault), Refuses(fault), Hangs]);
    let setting = format!("{defect:?} every {gap:?}, {policy:?}, threshold {threshold}");
    journal.note(format_args!("{setting}"));
    let nodes = stage::nodes(1, 0);
    let health = HealthOptions::responsive().unhealthy_threshold(threshold);
    let Stage { cluster, .. } = Stage::open(stage::describe(&nodes, policy, health)).await;
    for _ in 0..20 {
        read(cluster.clone()).await.unwrap();
    }

    nodes[0][0].state().defect = Some(defect);
    // A timeout waits for a probe to judge it, and the next call may end before that does.
    let most = threshold + if defect == Hangs { 2 } else { 0 };
    let mut unnoticed = 0;
    for _ in 0..40 {
        read(cluster.clone()).await.unwrap_err();
        let healthy = cluster.health().shards()[0].status() == HealthStatus::Healthy;
        unnoticed = if healthy { unnoticed + 1 } else { 0 };
        assert!(
            unnoticed < most,
            "a node that fails every call stayed healthy: through {unnoticed} in a row; {setting}"
        );
        sleep(gap).await;
    }
}

pub(in crate::simulation) async fn beside_a_sound_one(journal: &Journal, rng: &mut Rng) {
    use Defect::{Fails, Hangs, Refuses};
    use ReadPreference::{Any, PreferPrimary, PreferReplica};
    let (policy, preference) = (
        stage::policy(rng),
        pick(rng, [Any, Any, PreferPrimary, PreferReplica]),
    );
    let defects = [
        Fails(Fault::Transient),
        Fails(Fault::Transient),
        Fails(Fault::Overloaded),
        Refuses(Fault::Overloaded),
        Fails(Fault::Node),
        Hangs,
    ];
    let defect = pick(rng, defects);
    let gap = match defect {
        Hangs => pick(rng, [20, 50]),
        _ => pick(rng, [1, 5, 50, 333]),
    };
    let nodes = stage::nodes(1, rng.usize(1..=2));
    let mut broken: Vec<_> = (0..nodes[0].len()).collect();
    rng.shuffle(&mut broken);
    broken.truncate(rng.usize(1..broken.len()));
    let setting = format!(
        "{defect:?} on {broken:?} of {}, a read every {gap} ms, {preference:?}, {policy:?}",
        nodes[0].len()
    );
    journal.note(format_args!("{setting}"));
    let builder = stage::describe(&nodes, policy, HealthOptions::responsive());
    let mut stage = Stage::open(builder.read_preference(preference)).await;
    for _ in 0..20 {
        read(stage.cluster.clone()).await.unwrap();
    }

    let asked = || broken.iter().map(|at| nodes[0][*at].calls()).sum::<usize>();
    for place in &broken {
        nodes[0][*place].state().defect = Some(defect);
    }
    // A hang shows only at the deadline, so the reads that find it out cannot be saved. Nor can
    // the later ones that see whether it is over.
    let (finding_out, most) = match defect {
        Hangs => (50, READS / 20),
        _ => (0, READS / 100),
    };
    offer(&stage.cluster, finding_out, gap).await;
    let before = asked();
    let failures = offer(&stage.cluster, READS, gap).await;
    let (failed, asked) = (failures.len(), asked() - before);
    journal.note(format_args!("asked {asked} times; {failures:#?}"));
    assert!(
        failed <= most,
        "reads failed beside a sound node: {failed} of {READS}, the first as {}; {setting}",
        failures[0]
    );
    assert!(
        preference != Any || asked <= READS / 5 * broken.len(),
        "failing nodes drew reads: {asked} tries in {READS} reads; {setting}"
    );
    stage.check_ejections("its neighbour's failures", &broken);
    if asked > 0 {
        journal.count("broken node asked");
    }
}

/// Starts a read every `gap` milliseconds, and gives their errors.
async fn offer(cluster: &Cluster, reads: usize, gap: u64) -> Vec<String> {
    let mut running = JoinSet::new();
    for _ in 0..reads {
        running.spawn(read(cluster.clone()));
        sleep(ms(gap)).await;
    }
    let results = stage::join(running).await.into_iter();
    let errors = results.filter_map(Result::err);
    errors.map(|error| error.to_string()).collect()
}
