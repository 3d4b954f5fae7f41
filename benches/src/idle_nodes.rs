//! What 1,000 and 10,000 nodes cost while nothing but their probes runs.

use std::time::Duration;

use shardis::Cluster;
use shardis::testing::Fake;
use tokio::time::sleep;

use crate::child::{self, Child};
use crate::goal::Ratio;

pub(crate) const NAME: &str = "idle-nodes";

/// The first is the baseline: the cost of the program, its runtime and a cluster.
const SIZES: [usize; 3] = [1, 1_000, 10_000];
/// A cluster's default. Jitter shortens each wait by up to a tenth.
const INTERVAL: Duration = Duration::from_secs(5);
/// It ends between the nodes' sixth probes and their seventh, so all sizes do like work in it.
const WINDOW: Duration = Duration::from_secs(30);
const PROBES: usize = (WINDOW.as_secs() / INTERVAL.as_secs()) as usize;
/// For the start's last work to end before the window opens.
const SETTLE: Duration = Duration::from_secs(1);

pub(crate) async fn run() {
    let [baseline, costs @ ..] = measure().await;
    let seconds = WINDOW.as_secs();
    println!("Idle nodes over {seconds} s, with about {PROBES} probes each, less a 1-node process");
    let [few, many] = costs.map(|cost| {
        let (mib, cpu_ms) = (cost.mib - baseline.mib, cost.cpu_ms - baseline.cpu_ms);
        let added = (cost.nodes - baseline.nodes) as f64;
        let (kib_each, us_each) = (mib * 1024.0 / added, cpu_ms * 1e3 / added);
        println!(
            "  {:>6} nodes{mib:>8.2} MiB{cpu_ms:>8.1} ms of CPU   \
             per node{kib_each:>6.2} KiB{us_each:>7.1} µs",
            cost.nodes
        );
        [(mib, kib_each), (cpu_ms, us_each)]
    });
    for ((what, few), many) in ["memory", "CPU"].into_iter().zip(few).zip(many) {
        // Nodes per byte or per second, so that more is better, as with every other ratio.
        let ratio = Ratio {
            work: "10,000 idle nodes, beside 1,000".to_owned(),
            peer: format!("nodes per unit of {what}"),
            value: few.1 / many.1,
            goal: 1.0,
        };
        let growth = many.0 / few.0;
        let verdict = ratio.verdict();
        println!("  10× the nodes take {growth:.2}× the {what}   {verdict} 10× at most");
        ratio.record();
    }
    println!();
}

struct Cost {
    nodes: usize,
    mib: f64,
    cpu_ms: f64,
}

/// All sizes run at once, so that they meet the same machine.
async fn measure() -> [Cost; 3] {
    let mut children = SIZES.map(|nodes| Child::start(NAME, nodes, &[]));
    let mut probes_before = Vec::new();
    for child in &mut children {
        probes_before.push(child.ask().await);
    }
    sleep(SETTLE).await;
    let cpu_before = children.each_ref().map(Child::cpu_time);
    sleep(WINDOW).await;
    let costs = std::array::from_fn(|at| Cost {
        nodes: SIZES[at],
        mib: children[at].resident_mib(),
        cpu_ms: (children[at].cpu_time() - cpu_before[at]).as_secs_f64() * 1e3,
    });
    for ((child, before), nodes) in children.iter_mut().zip(probes_before).zip(SIZES) {
        let probes = child.ask().await - before;
        assert!(
            (nodes * PROBES..=nodes * (PROBES + 1)).contains(&probes),
            "{NAME}: {nodes} nodes had {probes} probes"
        );
    }
    costs
}

/// Keeps an idle cluster, and answers with how many probes its nodes have had.
pub(crate) async fn child(nodes: &str) {
    let (_cluster, nodes) = start(nodes.parse().expect("a number of nodes")).await;
    child::answer(async || nodes.iter().map(Fake::probes).sum()).await;
}

/// A default cluster with a shard for each node, once every node has been probed.
async fn start(count: usize) -> (Cluster<Fake<u64>>, Vec<Fake<u64>>) {
    let nodes: Vec<_> = (0..count).map(|_| Fake::new([])).collect();
    let mut builder = Cluster::builder("idle");
    for (index, node) in nodes.iter().enumerate() {
        builder = builder.shard(format!("shard-{index:05}"), node.clone());
    }
    let cluster = builder.build().expect("a valid cluster");
    // Not `probe_now`, whose waiters would leave memory behind that idle nodes do not need.
    for _ in 0..1000 {
        if nodes.iter().all(|node| node.probes() > 0) {
            return (cluster, nodes);
        }
        sleep(Duration::from_millis(10)).await;
    }
    panic!("{NAME}: some nodes were never probed");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "waits for a default probe interval"]
    async fn every_idle_node_is_probed_once_an_interval_and_never_called() {
        let (_cluster, nodes) = start(100).await;
        sleep(INTERVAL + SETTLE).await;
        for node in nodes {
            assert_eq!((node.probes(), node.calls()), (2, 0));
        }
    }
}
