//! Transactions and sessions, while primaries die, freeze and come back unaware.

use std::{
    cell::Cell,
    sync::{Arc, Mutex},
    time::Duration,
};

use fastrand::Rng;
use futures::{future::join_all, join};
use shardis::{Cluster, Error, HealthOptions, PeriodicPolicy, ReactivePolicy, ReadPreference};
use tokio::time::sleep;

use super::replicated::{Member, State, World};
use crate::{rig::ms, simulation::journal::Journal};

const PATIENCE: Duration = ms(60_000);

pub(in crate::simulation) async fn schedule(journal: &Journal, rng: &mut Rng) {
    let world = Arc::new(Mutex::new(World::new(rng.fork())));
    let member = |index| Member {
        world: world.clone(),
        index,
    };
    let instances = [rng.bool(), rng.bool()].map(|is_reactive| {
        let builder = Cluster::builder("bank")
            .shard("a", member(0))
            .replica("a", member(1));
        let builder = builder.timeout(PATIENCE).failover_window(PATIENCE);
        let builder = match is_reactive {
            true => builder.health(ReactivePolicy::new(HealthOptions::responsive())),
            false => builder.health(PeriodicPolicy::new(HealthOptions::responsive())),
        };
        builder
            .read_preference(ReadPreference::PreferReplica)
            .build()
            .unwrap()
    });
    join_all(instances.iter().map(Cluster::probe_now)).await;

    let is_over = Cell::new(false);
    let user = async |user: u32, mut rng: Rng| {
        let (mut moves, mut token) = (0, instances[0].session().token());
        while !is_over.get() {
            let (session, mut runs) = (instances[rng.usize(..2)].resume(&token).unwrap(), 0);
            let moved = session.key(&user).transaction(|mover| {
                (*mover.lock().unwrap(), runs) = (Some(user), runs + 1);
                async { Ok::<_, Error>(()) }
            });
            moved
                .await
                .unwrap_or_else(|error| panic!("a transaction failed: {error}"));
            journal.note(format_args!("user {user} moved in {runs} runs"));
            (runs > 1).then(|| journal.count("transaction run again"));
            (moves, token) = (moves + 1, session.token());

            let session = instances[rng.usize(..2)].resume(&token).unwrap();
            let read = session.key(&user).timeout(ms(2000));
            let read = read.read(|db| async move { db.ask(|it| (it.count(user), it.role)).await });
            if let Ok((seen, role)) = read.await {
                assert!(
                    seen == moves,
                    "a session read the wrong count: {seen} of {moves}"
                );
                (role == shardis::Role::Replica)
                    .then(|| journal.count("session read from a replica"));
            }
            sleep(ms(rng.u64(..600))).await;
        }
        moves
    };
    let users = join_all((0..3).map(|id| user(id, rng.fork())));
    let faults = async {
        for primary in [0, 1] {
            sleep(ms(rng.u64(500..3000))).await;
            world.lock().unwrap().servers[primary].state = if rng.bool() {
                State::Dead
            } else {
                State::Frozen
            };
            sleep(ms(rng.u64(..8000))).await;
            world.lock().unwrap().promote(1 - primary);
            sleep(ms(rng.u64(..2000))).await;
            world.lock().unwrap().servers[primary].state = State::Up;
            sleep(ms(rng.u64(..2000))).await;
            world.lock().unwrap().rejoin(primary);
        }
        is_over.set(true);
    };
    let (moves, ()) = join!(users, faults);
    for (user, moves) in (0..).zip(moves) {
        let stored = world.lock().unwrap().servers[0].count(user);
        assert!(
            stored == moves,
            "a transaction was lost or doubled: {stored} of {moves}"
        );
    }
}
