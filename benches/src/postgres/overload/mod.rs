//! Calls completed against calls offered, on a node that is offered more than it can do.
//!
//! Each call sleeps on the server, so the pool's size sets the capacity, and the processor does not.

mod callers;
mod load;

use std::collections::HashSet;
use std::time::Duration;

use shardis_harness::PostgresServer;

use crate::curves::{Curves, Point};
use crate::goal::Ratio;
use callers::CONNECTIONS;
use load::{Caller, Outcome, Run, SLEEP, TIMEOUT, WINDOW, Work};

/// The share of its capacity that an overloaded node should complete.
const GOAL: f64 = 0.9;
/// The loads are multiples of the capacity.
const CASES: [(Work, &[f64]); 3] = [
    (Work::Reads, &[0.5, 1.0, 1.25, 2.0, 5.0, 10.0]),
    (Work::Writes, &[1.25, 2.0, 10.0]),
    (Work::Uneven, &[1.25, 2.0, 10.0]),
];

pub(crate) async fn run() {
    let server = PostgresServer::start().await;
    server.sql("create table written (id bigint)").await;
    for (work, loads) in CASES {
        let capacity = callers::capacity(&server.url(), work).await;
        let node = Node {
            server: &server,
            work,
            capacity,
        };
        node.compare(loads).await;
    }
}

struct Node<'a> {
    server: &'a PostgresServer,
    work: Work,
    /// In calls a second.
    capacity: f64,
}

impl Node<'_> {
    async fn compare(&self, loads: &[f64]) {
        let (title, capacity) = (format!("Overload, {}", self.work.name()), self.capacity);
        println!(
            "{title}: {CONNECTIONS} connections, calls of {SLEEP:?}, a timeout of {TIMEOUT:?}; \
             the capacity is {capacity:.0} calls/s, and the counts are for {WINDOW:?}"
        );
        println!(
            "  offered           of capacity  completed  refused  failed  unknown  refused after"
        );
        let mut points = Vec::new();
        for &offered in loads {
            // New ones, so that neither has learnt from the last load, or still suffers from it.
            let cluster = callers::cluster(&self.server.url());
            let shardis = self.measure("shardis", &cluster, offered).await;
            cluster.shutdown(Duration::from_secs(1)).await;
            let pool = callers::pool(&self.server.url());
            let peer = self.measure("PgPool", &pool, offered).await;
            pool.close().await;
            points.push(Point {
                offered,
                shardis,
                peer,
            });
        }

        let overloaded = points.iter().filter(|point| point.offered > 1.0);
        let worst = Ratio {
            work: title,
            peer: "the node's capacity".to_owned(),
            value: overloaded.fold(f64::INFINITY, |least, point| least.min(point.shardis)),
            goal: GOAL,
        };
        let (value, verdict) = (worst.value, worst.verdict());
        println!("  Overloaded, shardis completes at least {value:.2}   {verdict} {GOAL:.2}\n");
        worst.record();
        if self.work == Work::Reads {
            Curves { points, goal: GOAL }.record();
        }
    }

    /// Prints one row, and returns the share of the capacity that was completed in time.
    async fn measure(&self, name: &str, caller: &impl Caller, offered: f64) -> f64 {
        self.server.sql("truncate written").await;
        let run = Run::offer(caller, self.work, offered * self.capacity).await;
        if self.work == Work::Writes {
            self.check_writes(&run).await;
        }

        let share = run.completed_rate() / self.capacity;
        let [completed, refused, failed, unknown] = [
            Outcome::Completed,
            Outcome::Refused,
            Outcome::Failed,
            Outcome::Unknown,
        ]
        .map(|outcome| run.count(outcome));
        let mut row = format!(
            "  {offered:>6}×  {name:<9}{share:>11.2}{completed:>11}{refused:>9}{failed:>8}{unknown:>9}"
        );
        if let [Some(p50), Some(p99)] = [50, 99].map(|percent| run.refused_within(percent)) {
            let [p50, p99] = [p50, p99].map(|took| took.as_secs_f64() * 1e3);
            row += &format!("  p50 {p50:.2} ms, p99 {p99:.2} ms");
        }
        println!("{row}");
        share
    }

    /// The table must bear out what each caller was told.
    async fn check_writes(&self, run: &Run) {
        let rows = self.server.sql("select id from written").await;
        let written: HashSet<i64> = rows.lines().map(|id| id.parse().expect("an id")).collect();
        let is_written = |id| written.contains(&id);
        assert!(
            run.ids(Outcome::Completed).all(is_written),
            "overload: a completed write is missing"
        );
        let mut unsent = run.ids(Outcome::Refused).chain(run.ids(Outcome::Failed));
        assert!(
            !unsent.any(is_written),
            "overload: a refused or failed write was applied"
        );
    }
}
