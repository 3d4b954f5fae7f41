//! `shardis serve`, as a process.

use std::{process::Stdio, time::Duration};

use shardis_harness::eventually;
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    process::{Child, Command},
    time::timeout,
};

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(90);
const TOKEN: &str = "correct-horse-battery-staple";
const FILE: &str = "
[clusters.orders]
health = { policy = 'no-op', probe_interval = '50ms' }
store = { create_if_missing = true }
shards = [{ id = 'a', url = 'sqlite://a.db' }, { id = 'b', url = 'sqlite://b.db' }]
";

/// The command, in a folder with `shards.toml`, whose shard `b` has no file.
fn command(line: &str) -> (Command, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("shards.toml"), FILE).unwrap();
    std::fs::write(folder.path().join("a.db"), "").unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_shardis"));
    command.arg("serve").args(line.split_whitespace());
    command.env_clear().env("SHARDIS_HUB_TOKEN", TOKEN);
    command.current_dir(&folder).kill_on_drop(true);
    (command, folder)
}

struct Server {
    child: Child,
    address: String,
    folder: TempDir,
}

impl Server {
    async fn start(line: &str) -> Self {
        let (mut command, folder) = command(&format!("{line} --listen 0"));
        let log = std::fs::File::create(folder.path().join("log")).unwrap();
        let mut child = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let line = timeout(PATIENCE, lines.next_line()).await.unwrap();
        let address = line.unwrap().unwrap().replace("listening on http://", "");
        assert!(address.starts_with("127.0.0.1:"), "{address}");
        Self {
            child,
            address,
            folder,
        }
    }

    /// Sends all of a request but its last line, so that it stays in flight.
    async fn begin(&self, path: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).await.unwrap();
        let head = format!("GET {path} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n");
        stream.write_all(head.as_bytes()).await.unwrap();
        stream
    }

    async fn get(&self, path: &str) -> String {
        finish(self.begin(path).await).await
    }

    async fn shows(&self, path: &str, text: &str) {
        eventually(text, async || self.get(path).await.contains(text)).await;
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    async fn logs(&self, text: &str) {
        eventually(text, async || self.log().contains(text)).await;
    }

    async fn terminate(&self) {
        let kill = format!("kill -TERM {}", self.child.id().unwrap());
        let status = Command::new("sh").args(["-c", &kill]).status().await;
        assert!(status.unwrap().success());
    }

    async fn ends_well(mut self) {
        let status = timeout(PATIENCE, self.child.wait()).await.unwrap().unwrap();
        assert_eq!(status.code(), Some(0), "{}", self.log());
        assert!(!self.log().contains(TOKEN));
    }
}

async fn finish(mut request: TcpStream) -> String {
    request.write_all(b"\r\n").await.unwrap();
    let mut response = String::new();
    let read = timeout(PATIENCE, request.read_to_string(&mut response)).await;
    read.unwrap().unwrap();
    response
}

#[tokio::test]
async fn it_probes_whatever_the_policy_and_logs_each_change() {
    let server = Server::start("shards.toml").await;
    server.logs("-> unhealthy").await;
    server.shows("/readyz", "200 OK").await;
    server
        .shows("/metrics", "shardis_health_probe_latency")
        .await;
    assert!(server.get("/").await.contains("text/html"));
    assert!(server.get("/fleet").await.starts_with("HTTP/1.1 404"));

    let file = server.folder.path().join("b.db");
    assert!(!file.exists());
    std::fs::write(file, "").unwrap();
    server.logs("b: unhealthy -> ").await;
}

#[tokio::test]
async fn on_sigterm_it_turns_unready_and_finishes_what_is_in_flight() {
    let server = Server::start("shards.toml").await;
    let (readiness, liveness) = (
        server.begin("/readyz").await,
        server.begin("/healthz").await,
    );
    // Connections are accepted in order, so an answer here means that those two have been.
    server.shows("/readyz", "200 OK").await;
    server.terminate().await;
    server.logs("shutting down").await;
    assert!(finish(readiness).await.starts_with("HTTP/1.1 503"));
    // Long enough to be past the notice, as a rule. The request must finish either way.
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert!(finish(liveness).await.starts_with("HTTP/1.1 200"));
    server.ends_well().await;
}

#[tokio::test]
async fn sigterm_straight_after_the_address_ends_it_cleanly() {
    let server = Server::start("shards.toml --hub").await;
    server.terminate().await;
    server.ends_well().await;
}

#[tokio::test]
async fn a_hub_alone_leads_to_its_page_and_answers_probes() {
    let hub = Server::start("--hub").await;
    assert!(hub.get("/").await.contains("location: fleet\r\n"));
    for path in ["/fleet", "/fleet/state", "/healthz", "/readyz"] {
        assert!(hub.get(path).await.starts_with("HTTP/1.1 200"), "{path}");
    }
    hub.terminate().await;
    hub.ends_well().await;
}

#[tokio::test]
async fn it_reports_to_its_own_hub_and_to_another() {
    let other = Server::start("--hub").await;
    let url = format!("http://{}/fleet", other.address);
    let line = format!("shards.toml --hub --report-to {url} --instance eu-1");
    let both = Server::start(&line).await;
    other.shows("/fleet/state", "eu-1").await;
    both.shows("/fleet/state", "eu-1").await;
    assert!(both.get("/").await.starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn what_it_cannot_serve_is_explained_with_exit_2() {
    let taken = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let taken = taken.local_addr().unwrap();
    let in_use = format!("--hub --listen {taken}");
    let report = format!("shards.toml --listen 0 --report-to http://{taken}");
    let bad_url = "shards.toml --listen 0 --report-to ftp://app:hunter2@127.0.0.1";
    for (line, token, message) in [
        ("--listen 0", TOKEN, "nothing to serve"),
        ("--hub --listen 0", "", "set SHARDIS_HUB_TOKEN"),
        (&report, " \n", "set SHARDIS_HUB_TOKEN"),
        (&in_use, TOKEN, "in use"),
        ("--hub --listen 127.0.0.1", TOKEN, "cannot listen on"),
        ("absent.toml --listen 0", TOKEN, "absent.toml"),
        ("shards.toml --listen 0 --instance a", TOKEN, "--report-to"),
        (bad_url, TOKEN, "URL"),
    ] {
        let (mut command, _folder) = command(line);
        let output = command.env("SHARDIS_HUB_TOKEN", token).output();
        let output = timeout(PATIENCE, output).await.unwrap().unwrap();
        let errors = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "{line}: {errors}");
        assert!(errors.contains(message), "{line}: {errors}");
        assert!(!errors.contains(TOKEN) && !errors.contains("hunter2"));
        assert!(output.stdout.is_empty(), "{line}");
    }
}
