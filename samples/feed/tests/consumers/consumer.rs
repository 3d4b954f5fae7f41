//! A running copy of the sample, and what it has printed.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use rustix::process::{Pid, Signal, kill_process};
use shardis_harness::eventually;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_feed-sample");

pub(crate) struct Consumer {
    child: Child,
    output: Lines,
    log: Lines,
}

impl Consumer {
    /// Returns once its feed has started, so that it answers for every later write.
    pub(crate) async fn start(args: &[String]) -> Self {
        let mut child = Command::new(PROGRAM)
            .args(args)
            .args(["--listen", "127.0.0.1:0"])
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let output = Lines::of(child.stdout.take().unwrap());
        let log = Lines::of(child.stderr.take().unwrap());
        let consumer = Self { child, output, log };
        consumer.logs("following as").await;
        consumer
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        self.output.get()
    }

    /// The keys of the inserts that it has printed for `shard`, in that order.
    pub(crate) fn keys(&self, shard: &str) -> Vec<i64> {
        let start = format!("{shard} insert ");
        let lines = self.output.lines.lock().unwrap();
        let keys = lines.iter().filter_map(|line| line.strip_prefix(&start));
        keys.map(|key| key.parse().unwrap()).collect()
    }

    /// Zero if there is none.
    pub(crate) fn last_key(&self, shard: &str) -> i64 {
        self.keys(shard).last().copied().unwrap_or(0)
    }

    pub(crate) async fn logs(&self, text: &str) {
        let has_it = async || self.log.get().iter().any(|line| line.contains(text));
        eventually(&format!("the log says {text:?}"), has_it).await;
    }

    /// The whole response of its dashboard, from the status line on.
    pub(crate) async fn get(&self, path: &str) -> String {
        let log = self.log.get();
        let address = log
            .iter()
            .find_map(|line| line.strip_prefix("dashboard at http://"));
        let mut stream = TcpStream::connect(address.unwrap()).await.unwrap();
        let request = format!("GET {path} HTTP/1.0\r\n\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).await.unwrap();
        response
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends `signal`, and waits until the process has ended and all its output has been read.
    pub(crate) async fn end(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        eventually("the consumer has ended", async || {
            self.output.reader.is_finished() && self.child.try_wait().unwrap().is_some()
        })
        .await;
        self.child.wait().unwrap()
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            let (id, log) = (self.child.id(), self.log.get().join("\n"));
            eprintln!("--- the log of consumer {id}\n{log}");
        }
    }
}

/// Empties a pipe as it fills, so that the consumer never waits for the test.
struct Lines {
    lines: Arc<Mutex<Vec<String>>>,
    reader: JoinHandle<()>,
}

impl Lines {
    fn of(pipe: impl Read + Send + 'static) -> Self {
        let lines = Arc::new(Mutex::new(Vec::new()));
        let shared = lines.clone();
        let reader = thread::spawn(move || {
            for line in BufReader::new(pipe).lines().map_while(Result::ok) {
                shared.lock().unwrap().push(line);
            }
        });
        Self { lines, reader }
    }

    fn get(&self) -> Vec<String> {
        self.lines.lock().unwrap().clone()
    }
}
