//! The run with no arguments.

use crate::run::{EVERYTHING, assert_shows_in_order, finish, sample};

#[tokio::test]
async fn a_shard_breaks_each_mode_responds_and_the_shard_recovers() {
    let temporary = tempfile::tempdir().unwrap();
    let output = finish(sample(&[""; 0]).env("TMPDIR", temporary.path()), 0).await;

    let complete = format!("strict ✓ complete {EVERYTHING}, from 4 of 4 shards");
    assert_shows_in_order(
        &output,
        &[
            "The cluster is healthy.",
            &complete,
            "2. Break shard c",
            "best-effort ~ partial",
            "from 3 of 4 shards without c:",
            "file is not a database",
            "c c.db unhealthy",
            "The cluster is degraded.",
            "best-effort ~ partial",
            "without c: skipped",
            "strict ✗ error",
            "at least 3 ~ partial",
            "at least 75% ~ partial",
            "at least 90% ✗ error",
            "4. Read single orders",
            "from shard a",
            "✗ error",
            "Shard c went from unhealthy to healthy.",
            "The cluster is healthy.",
            &complete,
            "from shard c",
            "6. Overload shard b",
            "b b.db healthy",
            "The cluster is healthy.",
        ],
    );
    assert_the_overloaded_shard_kept_serving(&output);
    assert!(!output.contains('\x1b'), "colour in a pipe:\n{output}");
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
}

fn assert_the_overloaded_shard_kept_serving(output: &str) {
    let (_, table) = output.split_once("refused early  failed\n").unwrap();
    let rows: Vec<_> = table.lines().take_while(|row| !row.is_empty()).collect();
    assert_eq!(rows.len(), 4 * 3, "{output}");
    for row in rows {
        let cells: Vec<_> = row.split_whitespace().collect();
        let [offered, served, refused, failed] =
            [2, 3, 4, 5].map(|column| cells[column].parse::<u32>().unwrap());
        if cells[0] == "b" {
            assert!(served > 0 && refused > 0, "{output}");
            // A stall of the machine can time out the few reads that hold a connection just then.
            assert!(failed <= offered / 20, "{output}");
        } else {
            assert_eq!(served, offered, "{output}");
        }
    }
}
