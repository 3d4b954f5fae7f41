//! What the harness promises about the servers that it starts.
#![cfg(test)]

use std::io::{BufRead, BufReader, ErrorKind};
use std::net::{Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use shardis_harness::{PostgresServer, eventually};
use tokio::time::timeout;

fn output(program: &str, args: &[&str]) -> String {
    String::from_utf8(Command::new(program).args(args).output().unwrap().stdout).unwrap()
}

/// What a running server holds on the machine.
struct Footprint {
    folder: PathBuf,
    pids: String,
    segment: String,
}

impl Footprint {
    fn of(folder: &Path) -> Self {
        let lock_file = std::fs::read_to_string(folder.join("data/postmaster.pid")).unwrap();
        let lines: Vec<_> = lock_file.lines().collect();
        let footprint = Self {
            folder: folder.to_owned(),
            pids: output("pgrep", &["-P", lines[0]]).replace('\n', ",") + lines[0],
            segment: lines[6].split_whitespace().nth(1).unwrap().to_owned(),
        };
        assert!(footprint.states().len() > 1 && footprint.has_segment());
        footprint
    }

    /// The `ps` state of each process that is alive.
    fn states(&self) -> Vec<char> {
        let list = output("ps", &["-o", "stat=", "-p", &self.pids]);
        list.split_whitespace()
            .filter_map(|s| s.chars().next())
            .filter(|&s| s != 'Z')
            .collect()
    }

    fn has_segment(&self) -> bool {
        let list = output("ipcs", &["-m"]);
        list.lines()
            .any(|line| line.split_whitespace().nth(1) == Some(&self.segment))
    }

    fn assert_gone(&self) {
        assert_eq!(self.states(), Vec::<char>::new());
        assert!(!self.has_segment(), "shared memory is left");
        assert!(!self.folder.exists(), "the folder is left");
    }
}

#[tokio::test]
#[ignore = "needs Postgres; run tests/run.sh"]
async fn a_killed_server_refuses_and_comes_back_with_its_port_and_data() {
    let server = PostgresServer::start().await;
    server
        .sql("create table t as select 7 as n, 'seven' as word")
        .await;
    let (url, footprint) = (server.url(), Footprint::of(server.folder()));

    server.kill();
    assert_eq!(footprint.states(), Vec::<char>::new());
    let refusal = TcpStream::connect((Ipv4Addr::LOCALHOST, server.port())).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused);

    server.restart().await;
    assert_eq!(server.url(), url);
    assert_eq!(server.sql("table t").await, "7|seven");
    assert!(server.log().contains("not properly shut down"));
    assert!(
        !footprint.has_segment(),
        "the killed server's shared memory is left"
    );
}

#[tokio::test]
#[ignore = "needs Postgres; run tests/run.sh"]
async fn a_stop_is_clean_even_when_the_server_is_frozen() {
    let server = PostgresServer::start().await;
    server.freeze();
    server.stop().await;
    assert_eq!(server.pid(), None);
    assert!(server.log().contains("database system is shut down"));
}

#[tokio::test]
#[ignore = "needs Postgres; run tests/run.sh"]
async fn a_frozen_server_answers_only_once_thawed() {
    let server = PostgresServer::start().await;
    server.freeze();
    assert!(
        Footprint::of(server.folder())
            .states()
            .iter()
            .all(|&state| state == 'T')
    );

    let mut query = std::pin::pin!(server.sql("select 1"));
    assert!(
        timeout(Duration::from_millis(300), &mut query)
            .await
            .is_err()
    );
    server.thaw();
    assert_eq!(query.await, "1");
}

#[tokio::test]
#[ignore = "needs Postgres; run tests/run.sh"]
async fn settings_tls_and_the_password_are_in_force() {
    let server = PostgresServer::builder()
        .setting("max_connections", 17)
        .tls()
        .start()
        .await;
    assert_eq!(server.sql("show max_connections").await, "17");
    assert_eq!(
        server
            .sql("select ssl from pg_stat_ssl where pid = pg_backend_pid()")
            .await,
        "t"
    );
    assert!(
        std::fs::read_to_string(server.ca_path())
            .unwrap()
            .contains("BEGIN CERTIFICATE")
    );

    server.sql("alter user postgres password 'another'").await;
    let error = server.try_sql("select 1").await.unwrap_err();
    assert!(error.contains("password authentication failed"), "{error}");
}

#[tokio::test]
#[ignore = "needs Postgres; run tests/run.sh"]
#[should_panic(expected = "unrecognized configuration parameter")]
async fn a_server_that_cannot_start_shows_its_log() {
    PostgresServer::builder()
        .setting("no_such_setting", 1)
        .start()
        .await;
}

#[tokio::test]
#[ignore = "needs Postgres; run tests/run.sh"]
async fn a_panic_with_a_frozen_server_leaves_nothing() {
    let server = PostgresServer::start().await;
    let footprint = Footprint::of(server.folder());
    let test = tokio::spawn(async move {
        server.restart().await;
        server.proxy().await.refuse().await;
        server.freeze();
        std::panic::panic_any(Footprint::of(server.folder()));
    });
    let panic = test.await.unwrap_err().into_panic();
    panic.downcast::<Footprint>().unwrap().assert_gone();
    footprint.assert_gone();
}

/// Runs itself again as the victim, in a process that it can kill.
#[tokio::test]
#[ignore = "needs Postgres; run tests/run.sh"]
async fn a_test_process_killed_with_a_frozen_server_leaves_nothing() {
    const VICTIM: &str = "SHARDIS_HARNESS_VICTIM";
    if std::env::var_os(VICTIM).is_some() {
        let server = PostgresServer::start().await;
        server.freeze();
        eprintln!("{}", server.folder().display());
        // Returns only if the parent dies first.
        std::io::stdin().read_line(&mut String::new()).unwrap();
        return;
    }

    let mut victim = Command::new(std::env::current_exe().unwrap())
        .args(["a_test_process_killed", "--ignored", "--nocapture"])
        .env(VICTIM, "1")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let folder = BufReader::new(victim.stderr.take().unwrap())
        .lines()
        .next()
        .unwrap()
        .unwrap();
    let footprint = Footprint::of(Path::new(&folder));
    victim.kill().unwrap();
    victim.wait().unwrap();

    eventually("the watchdog has finished", async || {
        !footprint.folder.exists()
    })
    .await;
    footprint.assert_gone();
}
