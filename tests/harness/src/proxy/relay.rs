//! Carrying one connection's bytes, under the faults that are in force.

use std::io;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::sync::watch;

const CHUNK: usize = 64 * 1024;

/// The faults and counts that all connections of a proxy share.
#[derive(Debug, Default)]
pub(super) struct Link {
    pub(super) target: AtomicU16,
    /// How many of the first connections are silent for good.
    pub(super) forgotten: AtomicUsize,
    pub(super) black_hole: watch::Sender<bool>,
    pub(super) delay: Mutex<Duration>,
    pub(super) trap: Mutex<Option<Trap>>,
    pub(super) accepted: AtomicUsize,
    pub(super) open: AtomicUsize,
    pub(super) round_trips: AtomicUsize,
}

impl Link {
    async fn passable(&self) {
        // The sender is a field of `self`, so the channel cannot close.
        let _ = self
            .black_hole
            .subscribe()
            .wait_for(|black_hole| !black_hole)
            .await;
    }
}

/// An order to cut one connection in the middle of a reply.
#[derive(Debug)]
pub(super) struct Trap {
    /// What the request must contain; empty for any request.
    pub(super) marker: Vec<u8>,
    pub(super) after_bytes: usize,
}

/// One client's connection, counted as open until it is dropped.
pub(super) struct Relay {
    link: Arc<Link>,
    number: usize,
    awaiting_reply: AtomicBool,
    marked: AtomicBool,
}

impl Relay {
    pub(super) fn new(link: Arc<Link>) -> Self {
        let number = link.accepted.fetch_add(1, SeqCst);
        link.open.fetch_add(1, SeqCst);
        Self {
            link,
            number,
            awaiting_reply: AtomicBool::new(false),
            marked: AtomicBool::new(false),
        }
    }

    /// Runs until either side closes or a trap springs, and then closes both.
    pub(super) async fn run(self, mut client: TcpStream) -> io::Result<()> {
        let target = self.link.target.load(SeqCst);
        self.link.passable().await;
        let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, target)).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (from_client, to_client) = client.split();
        let (from_server, to_server) = server.split();
        tokio::select! {
            () = self.carry_requests(from_client, to_server) => Ok(()),
            result = self.carry_replies(from_server, to_client) => result,
        }
    }

    async fn carry_requests(&self, mut client: ReadHalf<'_>, mut server: WriteHalf<'_>) {
        let mut buffer = vec![0; CHUNK];
        while let Some(bytes) = self.receive(&mut client, &mut buffer).await {
            if let Some(Trap { marker, .. }) = &*self.link.trap.lock().unwrap()
                && !marker.is_empty()
                && bytes.windows(marker.len()).any(|window| window == marker)
            {
                self.marked.store(true, SeqCst);
            }
            self.awaiting_reply.store(true, SeqCst);
            // A server that has hung up may have left last words, which must still be delivered.
            let _ = server.write_all(bytes).await;
        }
    }

    async fn carry_replies(
        &self,
        mut server: ReadHalf<'_>,
        mut client: WriteHalf<'_>,
    ) -> io::Result<()> {
        let mut buffer = vec![0; CHUNK];
        let mut bytes_until_cut = None;
        while let Some(bytes) = self.receive(&mut server, &mut buffer).await {
            if self.awaiting_reply.swap(false, SeqCst) {
                self.link.round_trips.fetch_add(1, SeqCst);
                bytes_until_cut = bytes_until_cut.or_else(|| self.claim_trap());
                let delay = *self.link.delay.lock().unwrap();
                if !delay.is_zero() {
                    tokio::time::sleep(delay).await;
                    self.link.passable().await;
                }
            }
            match &mut bytes_until_cut {
                Some(left) if *left <= bytes.len() => {
                    return client.write_all(&bytes[..*left]).await;
                }
                Some(left) => *left -= bytes.len(),
                None => {}
            }
            client.write_all(bytes).await?;
        }
        Ok(())
    }

    /// The next bytes, or `None` at the end. A black hole holds back the end too.
    async fn receive<'b>(&self, from: &mut ReadHalf<'_>, buffer: &'b mut [u8]) -> Option<&'b [u8]> {
        let count = from.read(buffer).await.unwrap_or(0);
        self.link.passable().await;
        if self.number < self.link.forgotten.load(SeqCst) {
            std::future::pending::<()>().await;
        }
        (count > 0).then(|| &buffer[..count])
    }

    fn claim_trap(&self) -> Option<usize> {
        let marked = self.marked.swap(false, SeqCst);
        let trap = self
            .link
            .trap
            .lock()
            .unwrap()
            .take_if(|trap| marked || trap.marker.is_empty());
        trap.map(|trap| trap.after_bytes)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.link.open.fetch_sub(1, SeqCst);
    }
}
