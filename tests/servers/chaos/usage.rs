//! The memory, sockets and tasks in use.

use std::fs;

/// Memory and sockets are the whole process's, so they mean something only when no other test runs.
pub(super) fn usage() -> String {
    let tasks = tokio::runtime::Handle::current()
        .metrics()
        .num_alive_tasks();
    match (resident_kib(), sockets()) {
        (Some(kib), Some(sockets)) => {
            let mib = kib / 1024.0;
            format!("{mib:.1} MiB resident, {sockets} sockets, {tasks} tasks")
        }
        _ => format!("{tasks} tasks (memory and sockets need /proc)"),
    }
}

fn resident_kib() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let (_, rest) = status.split_once("VmRSS:")?;
    rest.split_whitespace().next()?.parse().ok()
}

fn sockets() -> Option<usize> {
    let files = fs::read_dir("/proc/self/fd").ok()?;
    let targets = files.filter_map(|file| fs::read_link(file.ok()?.path()).ok());
    let sockets = targets.filter(|target| target.to_string_lossy().starts_with("socket:"));
    Some(sockets.count())
}
