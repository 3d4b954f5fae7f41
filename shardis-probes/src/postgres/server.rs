//! What the nodes of one server share within a process: a budget of connections.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

use crate::sql::{Budget, Driver, Purpose};

/// What a server is taken to allow until it has said.
const PRESUMED_ROOM: usize = 48;

/// The servers that have nodes, by their `host:port`.
pub(super) struct Servers<D: Driver>(Mutex<BTreeMap<String, Weak<Server<D>>>>);

struct Server<D: Driver> {
    budgets: [Arc<Budget<D>>; 2],
    members: Mutex<HashMap<u64, Needs>>,
    /// Its pool may be smaller than the budget, and it never says that it is full.
    is_session_pooler: AtomicBool,
}

#[derive(Clone, Copy)]
struct Needs {
    pool_size: usize,
    /// Its `server_connections`.
    most: Option<usize>,
    /// When the server that it last reached was started, and how many clients that allows. Behind
    /// a pooler, one address may lead to many.
    found: Option<(i64, usize)>,
}

/// A node's place among those of its server.
pub(super) struct Member<D: Driver> {
    server: Arc<Server<D>>,
    pub(super) id: u64,
}

impl<D: Driver> Servers<D> {
    pub(super) const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    pub(super) fn join(&self, address: String, pool_size: usize, most: Option<usize>) -> Member<D> {
        static IDS: AtomicU64 = AtomicU64::new(0);
        let mut all = self.0.lock();
        let server = all
            .get(&address)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| {
                let server = Arc::new(Server {
                    budgets: [Budget::unlimited(), Budget::unlimited()],
                    members: Mutex::default(),
                    is_session_pooler: AtomicBool::new(false),
                });
                all.retain(|_, server| server.strong_count() > 0);
                all.insert(address, Arc::downgrade(&server));
                server
            });
        drop(all);
        let (id, found) = (IDS.fetch_add(1, Relaxed), None);
        let needs = Needs {
            pool_size,
            most,
            found,
        };
        server.edit(|members| members.insert(id, needs).is_none());
        Member { server, id }
    }
}

impl<D: Driver> Server<D> {
    /// `edit` says whether it changed anything.
    fn edit(&self, edit: impl FnOnce(&mut HashMap<u64, Needs>) -> bool) {
        let mut members = self.members.lock();
        if edit(&mut members) {
            let limits = limits(&Vec::from_iter(members.values().copied()));
            for (budget, limit) in self.budgets.iter().zip(limits) {
                budget.set_limit(limit);
            }
        }
    }
}

impl<D: Driver> Member<D> {
    pub(super) fn budget(&self, purpose: Purpose) -> &Arc<Budget<D>> {
        &self.server.budgets[usize::from(purpose == Purpose::Probes)]
    }

    pub(super) fn found_session_pooler(&self) {
        self.server.is_session_pooler.store(true, Relaxed);
    }

    /// Makes room in a session pooler that keeps a new connection waiting. Says whether it could.
    pub(super) fn give_way(&self) -> bool {
        let Server {
            budgets,
            is_session_pooler,
            ..
        } = &*self.server;
        is_session_pooler.load(Relaxed) && budgets.iter().any(|budget| budget.shrink())
    }

    pub(super) fn found(&self, started: i64, room: usize) {
        let found = Some((started, room));
        self.server.edit(|members| {
            let own = members.get_mut(&self.id);
            own.is_some_and(|own| std::mem::replace(&mut own.found, found) != found)
        });
    }
}

impl<D: Driver> Drop for Member<D> {
    fn drop(&mut self) {
        self.server
            .edit(|members| members.remove(&self.id).is_some());
    }
}

/// For calls, and for probes.
fn limits(members: &[Needs]) -> [usize; 2] {
    let servers: HashMap<_, _> = members.iter().filter_map(|needs| needs.found).collect();
    let largest = members
        .iter()
        .map(|needs| needs.pool_size)
        .max()
        .unwrap_or(0);
    let room = servers.into_values().reduce(usize::saturating_add);
    let declared = members.iter().filter_map(|needs| needs.most).min();
    // A quarter is left for other processes, unless one node alone has been given more.
    let one_node = largest.saturating_mul(2).saturating_add(1);
    let share = match room {
        Some(room) => (room / 4 * 3).max(one_node.min(room)),
        None => PRESUMED_ROOM.max(one_node),
    };
    let total = declared.unwrap_or(share);
    let probes = (total / 8).min(members.len()).max(1);
    [total.saturating_sub(probes).max(1), probes]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_share_three_quarters_of_each_server_that_their_address_leads_to() {
        let node = |pool_size, most, found| Needs {
            pool_size,
            most,
            found,
        };
        let usual = node(10, None, Some((1, 97)));
        assert_eq!(limits(&[usual; 256]), [63, 9]);
        assert_eq!(limits(&[usual, node(10, None, Some((2, 97)))]), [142, 2]);
        assert_eq!(limits(&[node(90, None, Some((1, 97)))]), [96, 1]);
        assert_eq!(limits(&[node(10, None, Some((1, 7)))]), [6, 1]);
        assert_eq!(limits(&[usual, node(10, Some(20), None)]), [18, 2]);
    }
}
