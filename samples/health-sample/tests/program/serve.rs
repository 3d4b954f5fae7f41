//! The orders service, over HTTP.

use std::process::Stdio;

use reqwest::{Client, Method};
use serde_json::Value;
use shardis_harness::eventually;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::TcpListener;
use tokio::process::{Child, Command};
use tokio::time::timeout;

use crate::run::{PATIENCE, finish, sample};

fn serve(address: &str) -> Command {
    let mut command = sample(&[""; 0]);
    command.args(["serve", "--listen", address]);
    command
}

struct Service {
    child: Child,
    url: String,
    client: Client,
    folder: tempfile::TempDir,
}

impl Service {
    async fn start() -> Self {
        #[allow(deprecated, reason = "ring is the provider that the workspace builds")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let client = Client::builder().no_proxy().tls_certs_only([]);
        let client = client.timeout(PATIENCE).build().unwrap();
        let folder = tempfile::tempdir().unwrap();
        let mut command = serve("0");
        command.env("TMPDIR", folder.path()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let line = timeout(PATIENCE, lines.next_line()).await.unwrap();
        let url = line.unwrap().unwrap().replace("listening on ", "");
        assert!(url.starts_with("http://127.0.0.1:"), "{url}");
        Self {
            child,
            url,
            client,
            folder,
        }
    }

    async fn ask(&self, method: Method, path: &str) -> (u16, Value) {
        let request = self.client.request(method, format!("{}{path}", self.url));
        let response = request.send().await.unwrap();
        let status = response.status().as_u16();
        (status, response.json().await.unwrap_or_default())
    }

    /// Waits for an answer, since on a slow machine even a sound shard can miss a deadline.
    async fn orders(&self, query: &str, status: u16, missing: usize) -> Value {
        let mut answer = (0, Value::Null);
        eventually(query, async || {
            answer = self.ask(Method::GET, &format!("/orders{query}")).await;
            let gaps = answer.1["coverage"]["missing"].as_array().map(Vec::len);
            answer.0 == status && gaps == Some(missing)
        })
        .await;
        answer.1
    }

    async fn terminate(mut self) {
        let kill = format!("kill -TERM {}", self.child.id().unwrap());
        finish(Command::new("sh").args(["-c", &kill]), 0).await;
        let status = timeout(PATIENCE, self.child.wait()).await.unwrap().unwrap();
        assert_eq!(status.code(), Some(0));
        assert_eq!(self.folder.path().read_dir().unwrap().count(), 0);
    }
}

#[tokio::test]
async fn orders_follow_a_shard_that_is_broken_and_mended() {
    let service = Service::start().await;
    let whole = service.orders("", 200, 0).await;
    assert_eq!(whole["rows"].as_array().unwrap().len(), 1000);
    assert_eq!(whole["rows"][0]["cents"], 8419);

    assert_eq!(service.ask(Method::GET, "/shards/c/break").await.0, 405);
    assert_eq!(service.ask(Method::POST, "/shards/x/break").await.0, 404);
    assert_eq!(service.ask(Method::POST, "/shards/c/break").await.0, 200);
    // Only the background traffic and the probes can have found this out.
    eventually("the monitor shows the outage", async || {
        let health = service.ask(Method::GET, "/health").await.1;
        health.to_string().contains(r#""status":"unhealthy""#)
    })
    .await;
    for query in ["?availability=75%", "?availability=75%25"] {
        let partial = service.orders(query, 200, 1).await;
        assert_eq!(partial["coverage"]["missing"][0]["shard"], "c");
        assert!((600..900).contains(&partial["rows"].as_array().unwrap().len()));
    }
    let (status, unmet) = service.ask(Method::GET, "/orders?availability=100%").await;
    assert_eq!(status, 503);
    assert!(
        unmet["coverage"].to_string().contains("not a database"),
        "{unmet}"
    );
    for path in ["/", "/healthz", "/metrics"] {
        assert_eq!(service.ask(Method::GET, path).await.0, 200, "{path}");
    }

    assert_eq!(service.ask(Method::POST, "/shards/c/mend").await.0, 200);
    assert_eq!(service.orders("", 200, 0).await["rows"], whole["rows"]);
    service.terminate().await;
}

#[tokio::test]
async fn a_bad_mode_is_a_bad_request() {
    let service = Service::start().await;
    for mode in ["most", "", "101%", "%ff", "1&availability=2"] {
        let path = format!("/orders?availability={mode}");
        let (status, body) = service.ask(Method::GET, &path).await;
        assert_eq!((status, body["error"].is_string()), (400, true), "{mode}");
    }
    service.terminate().await;
}

#[tokio::test]
async fn sigterm_straight_after_the_address_ends_it_cleanly() {
    Service::start().await.terminate().await;
}

#[tokio::test]
async fn an_address_in_use_is_named() {
    let taken = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let output = finish(&mut serve(&address), 1).await;
    assert!(output.contains(&format!("cannot listen on {address}")));
}
