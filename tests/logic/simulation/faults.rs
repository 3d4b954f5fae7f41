//! The servers of a schedule, and what faults and operators do to them.

use std::{
    mem,
    sync::{Arc, Mutex},
};

use fastrand::Rng;
use shardis::{Fault, HealthReason, NodeId, Role, testing::Step};
use tokio::time::Instant;

use super::{
    journal::Journal,
    server::{Server, Table},
    setup::{Cluster, Setup, one_in, pick},
};
use crate::rig::ms;

pub(super) struct Fleet {
    pub(super) tables: Vec<Table>,
    /// Each shard's servers, in the order in which the cluster holds them.
    pub(super) shards: Vec<Vec<Server>>,
    pub(super) ids: Vec<Vec<NodeId>>,
    pub(super) retired: Vec<Server>,
    /// Whether roles have moved or been probed, which a policy without probes cannot follow.
    pub(super) needs_probe: bool,
    /// When the client's latest stall ended.
    pub(super) resumed: Arc<Mutex<Option<Instant>>>,
    journal: Arc<Journal>,
}

fn fault(rng: &mut Rng) -> Step {
    use Fault::{Config, Node, Overloaded, Query, Transient, WrongRole};
    let (delay, rows) = (ms(rng.u64(..60)), rng.usize(1..=2));
    match rng.u32(..10) {
        0 | 1 => Step::refuse(),
        2 => Step::refuse().after(delay),
        3 => Step::hang(),
        4 => Step::hang().after_rows(rows),
        5 => Step::fail(Node).after(delay),
        6 => Step::fail(Node).after(delay).after_rows(rows),
        7 => Step::answer().after(delay * 4).after_rows(rows - 1),
        _ => Step::fail(pick(rng, [Config, Overloaded, Query, Transient, WrongRole])).after(delay),
    }
}

impl Fleet {
    pub(super) fn new(setup: &Setup, journal: Arc<Journal>, rng: &mut Rng) -> Self {
        let tables: Vec<_> = (0..setup.shards).map(|_| Table::default()).collect();
        let (mut shards, mut ids) = (Vec::new(), Vec::new());
        for (shard, table) in tables.iter().enumerate() {
            let nodes = 0..rng.usize(1..=setup.most_nodes) as u32;
            let role = |node| {
                if node == 0 {
                    Role::Primary
                } else {
                    Role::Replica
                }
            };
            let server = |node| Server::new(shard, table, role(node));
            let servers: Vec<_> = nodes.clone().map(server).collect();
            for server in &servers {
                server.fake.delay(ms(pick(rng, [0, 0, 2, 10])));
            }
            shards.push(servers);
            ids.push(Vec::from_iter(
                nodes.map(|node| NodeId::new(shard.to_string(), node)),
            ));
        }
        Self {
            tables,
            shards,
            ids,
            retired: Vec::new(),
            needs_probe: false,
            resumed: Arc::default(),
            journal,
        }
    }

    /// Does one thing to one node.
    pub(super) fn strike(&mut self, cluster: &Cluster, rng: &mut Rng) {
        let shard = rng.usize(..self.shards.len());
        let (servers, ids) = (&mut self.shards[shard], &mut self.ids[shard]);
        let place = rng.usize(..servers.len());
        let (server, id, step) = (servers[place].clone(), ids[place].clone(), fault(rng));
        let what = match rng.u32(..22) {
            0..=6 => {
                server.fake.always(step);
                "fault"
            }
            7 => {
                server.condition().flaw = Some((step, 1));
                "fault on every call"
            }
            8..=10 => {
                server.condition().flaw = Some((step, 2));
                "fault on every second call"
            }
            11..=13 => {
                server.heal();
                cluster.put_back(&id).unwrap();
                "repair"
            }
            14 => {
                server.condition().lag = ms(pick(rng, [700, 5_000]));
                "lag"
            }
            15 => {
                cluster.take_out(&id).unwrap();
                "taken out"
            }
            16 | 17 => {
                // Now and then the old primary is not told.
                if !one_in(rng, 3) {
                    for other in servers {
                        other.condition().role = Role::Replica;
                    }
                }
                server.condition().role = Role::Primary;
                self.needs_probe = true;
                "promotion"
            }
            18 => {
                let new = Server::new(shard, &self.tables[shard], Role::Replica);
                ids.push(cluster.add_replica(id.shard(), new.clone()).unwrap());
                servers.push(new);
                "node added"
            }
            19 if servers.len() > 1 => {
                cluster.remove_node(ids.remove(place)).unwrap();
                self.retired.push(servers.remove(place));
                self.needs_probe = true;
                "node removed"
            }
            19 => {
                cluster.remove_node(&id).unwrap_err();
                "removal refused"
            }
            _ => {
                let new = Server::new(shard, &self.tables[shard], server.condition().role);
                cluster.replace_node(&id, new.clone()).unwrap();
                self.retired.push(mem::replace(&mut servers[place], new));
                "node replaced"
            }
        };
        self.journal.count(what);
        let (fake, condition) = (&server.fake, server.condition());
        self.journal
            .note(format_args!("{id}: {what}; {fake:?} {condition:?}"));
    }

    /// Ends every fault, and leaves each shard with one primary.
    pub(super) fn heal(&self, cluster: &Cluster) {
        self.journal.note(format_args!("faults stop"));
        for servers in &self.shards {
            let is_primary = |server: &Server| server.condition().role == Role::Primary;
            let primary = servers.iter().position(is_primary).unwrap_or(0);
            for server in servers {
                server.heal();
                server.condition().role = Role::Replica;
            }
            servers[primary].condition().role = Role::Primary;
        }
        for shard in cluster.health().shards() {
            for report in shard.nodes() {
                if report.reason() == HealthReason::Maintenance {
                    cluster.put_back(report.node()).unwrap();
                }
            }
        }
    }
}
