//! The sample, as a user runs it.

use std::process::Command;

#[test]
#[ignore = "needs Postgres"]
fn its_ledger_has_no_failure() {
    let output = Command::new(env!("CARGO_BIN_EXE_failover-sample"))
        .output()
        .unwrap();
    let ledger = "payments  1600\nfailed    0\nlost      0\ndoubled   0\n";
    assert!(
        String::from_utf8_lossy(&output.stdout).contains(ledger),
        "{output:?}"
    );
}
