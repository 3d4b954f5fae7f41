//! Signals for a server process and its children.
//!
//! Signalling a process group would miss Postgres backends, which each start their own session.
//! Children are found through their parent instead, and only while it is stopped: it can then
//! neither fork new ones nor reap old ones, so no id can pass to a stranger meanwhile.

use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};

use crate::program;
use crate::wait::block_until;

/// Sends `signal` to the server alone.
pub(crate) fn signal(server: &Child, signal: Signal) {
    send(&[Pid::from_child(server)], signal);
}

/// Stops the server and its children, and returns the children.
pub(crate) fn freeze(server: &Child) -> Vec<Pid> {
    freeze_family(Pid::from_child(server))
}

/// As [`freeze`], for a process that a server of ours has started, and that has left it.
pub(crate) fn freeze_family(parent: Pid) -> Vec<Pid> {
    stop(&[parent]);
    let children = children_of(parent);
    stop(&children);
    children
}

/// Lets a frozen server and its children go on.
pub(crate) fn thaw(server: &Child) {
    send(&freeze(server), Signal::CONT);
    signal(server, Signal::CONT);
}

/// Kills the server and its children, and waits until all their sockets are closed.
pub(crate) fn kill(mut server: Child) {
    // Frozen children cannot notice their parent's death and say goodbye to their clients.
    let children = freeze(&server);
    // The listener goes first, so that a client that loses its connection is refused a new one.
    signal(&server, Signal::KILL);
    server.wait().expect("reap the server");
    send(&children, Signal::KILL);
    block_until("the server's children are dead", || {
        all_in_state(&children, &['Z'])
    });
}

fn stop(pids: &[Pid]) {
    send(pids, Signal::STOP);
    block_until("the server is frozen", || {
        all_in_state(pids, &['T', 't', 'Z'])
    });
}

pub(crate) fn send(pids: &[Pid], signal: Signal) {
    for &pid in pids {
        // The only possible failure is that the process has ended.
        let _ = kill_process(pid, signal);
    }
}

fn children_of(parent: Pid) -> Vec<Pid> {
    let list =
        program::output(Command::new(program::find("pgrep", [])).args(["-P", &ids(&[parent])]));
    list.unwrap_or_default()
        .lines()
        .filter_map(|id| Pid::from_raw(id.parse().ok()?))
        .collect()
}

/// Whether each process is gone or in one of the `ps` states.
pub(crate) fn all_in_state(pids: &[Pid], states: &[char]) -> bool {
    let mut ps = Command::new(program::find("ps", []));
    let list = program::output(ps.args(["-o", "stat=", "-p", &ids(pids)])).unwrap_or_default();
    list.split_whitespace()
        .all(|state| state.starts_with(states))
}

fn ids(pids: &[Pid]) -> String {
    let ids: Vec<_> = pids
        .iter()
        .map(|pid| pid.as_raw_nonzero().to_string())
        .collect();
    ids.join(",")
}
