//! The life of a server process, whatever its store.

use std::path::{Path, PathBuf};
use std::process::Child;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::sandbox::Sandbox;
use crate::wait::PATIENCE;
use crate::{Port, Proxy, process};

/// What a store tells the harness about its server program, which must stay in the foreground.
#[derive(Debug)]
pub(crate) struct Launch {
    pub(crate) program: PathBuf,
    pub(crate) args: Vec<String>,
    /// Asks for a clean shutdown that does not wait for clients.
    pub(crate) stop_signal: Signal,
    /// Whether the server accepts clients. It is polled, so it must not block for long.
    pub(crate) is_ready: fn(&Server) -> bool,
}

/// A server on a loopback port of its own. Dropping it kills it and removes its files.
///
/// Each method returns once its effect is complete, and panics if it cannot bring it about.
#[derive(Debug)]
pub struct Server {
    launch: Launch,
    process: Mutex<Option<Child>>,
    sandbox: Sandbox,
    port: Port,
}

impl Server {
    pub(crate) async fn start(sandbox: Sandbox, port: Port, launch: Launch) -> Self {
        let server = Self {
            launch,
            process: Mutex::new(None),
            sandbox,
            port,
        };
        server.restart().await;
        server
    }

    /// The port on 127.0.0.1. It stays reserved while the server is down.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// The id of the main process, unless the server is down.
    pub fn pid(&self) -> Option<u32> {
        self.running().as_ref().map(Child::id)
    }

    /// The temporary folder that holds the server's files.
    pub fn folder(&self) -> &Path {
        self.sandbox.folder()
    }

    pub(crate) fn sandbox(&self) -> &Sandbox {
        &self.sandbox
    }

    /// All that the server has logged, across restarts.
    pub fn log(&self) -> String {
        self.sandbox.log()
    }

    /// Starts a proxy in front of the server, through which it can be cut off.
    pub async fn proxy(&self) -> Proxy {
        Proxy::start(self.port()).await
    }

    /// Kills every process of the server with SIGKILL. Does nothing if it is down.
    pub fn kill(&self) {
        let mut running = self.running();
        if let Some(child) = running.take() {
            process::kill(child);
            self.sandbox.forget();
        }
    }

    /// Stops every process of the server with SIGSTOP. The kernel goes on accepting connections
    /// for it, but nothing answers.
    pub fn freeze(&self) {
        process::freeze(
            self.running()
                .as_ref()
                .expect("cannot freeze a server that is down"),
        );
    }

    /// Undoes [`freeze`](Self::freeze).
    pub fn thaw(&self) {
        process::thaw(
            self.running()
                .as_ref()
                .expect("cannot thaw a server that is down"),
        );
    }

    /// Shuts the server down cleanly, even if it is frozen. Does nothing if it is down.
    pub async fn stop(&self) {
        if let Some(child) = self.running().as_ref() {
            process::thaw(child);
            process::signal(child, self.launch.stop_signal);
        }
        self.wait_until("stop", || self.running().is_none()).await;
    }

    /// Starts the server again with the same port and data, after a clean stop if it is up, and
    /// waits until it accepts clients.
    pub async fn restart(&self) {
        self.stop().await;
        let Launch { program, args, .. } = &self.launch;
        self.running()
            .get_or_insert_with(|| self.sandbox.spawn(program, args));
        self.wait_until("start", || {
            assert!(
                self.pid().is_some(),
                "the server ended as it started:\n{}",
                self.log()
            );
            (self.launch.is_ready)(self)
        })
        .await;
    }

    /// The main process, if it is alive. Its id is ours for as long as the guard is held, because
    /// nothing else reaps it.
    fn running(&self) -> MutexGuard<'_, Option<Child>> {
        let mut process = self.process.lock().unwrap_or_else(PoisonError::into_inner);
        if process
            .take_if(|child| matches!(child.try_wait(), Ok(Some(_))))
            .is_some()
        {
            self.sandbox.forget();
        }
        process
    }

    async fn wait_until(&self, verb: &str, done: impl Fn() -> bool) {
        let start = Instant::now();
        while !done() {
            assert!(
                start.elapsed() < PATIENCE,
                "the server did not {verb}:\n{}",
                self.log()
            );
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // The watchdog would kill it too, but only its parent can reap it.
        self.kill();
    }
}
