//! A TCP proxy that breaks the network between a client and a server.

mod relay;

use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::Port;
use relay::{Link, Relay, Trap};

/// A loopback proxy in front of a server. It runs on the runtime that started it, until dropped.
///
/// It knows no protocol: a *reply* is whatever the server sends after the client has sent
/// something, and each such turn is one *round trip*. While the server is down, the proxy accepts
/// a connection and then closes it.
#[derive(Debug)]
pub struct Proxy {
    link: Arc<Link>,
    /// The task that accepts connections; empty while they are refused.
    acceptor: tokio::sync::Mutex<JoinSet<()>>,
    relays: Arc<Mutex<JoinSet<std::io::Result<()>>>>,
    port: Port,
}

impl Proxy {
    /// Starts a proxy for the port `target` on 127.0.0.1.
    pub async fn start(target: u16) -> Self {
        let proxy = Self {
            link: Arc::default(),
            acceptor: Default::default(),
            relays: Arc::default(),
            port: Port::reserve(),
        };
        proxy.lead_to(target);
        proxy.mend().await;
        proxy
    }

    /// The port on 127.0.0.1 that clients connect to.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Takes new connections to another port, as when a host name moves. Open ones stay.
    pub fn lead_to(&self, target: u16) {
        self.link.target.store(target, SeqCst);
    }

    /// Passes nothing more on the connections that are open now, as a firewall that has forgotten
    /// them does. New ones work.
    pub fn forget_open(&self) {
        self.link.forgotten.store(self.connections(), SeqCst);
    }

    /// Closes every open connection. New ones are still accepted.
    pub async fn cut(&self) {
        let mut relays = std::mem::take(&mut *self.relays.lock().unwrap());
        relays.shutdown().await;
    }

    /// Closes every open connection and refuses new ones, as a dead server does.
    pub async fn refuse(&self) {
        let mut acceptor = self.acceptor.lock().await;
        acceptor.shutdown().await;
        // A process that another test is just spawning keeps the listener open until it execs.
        while TcpStream::connect((Ipv4Addr::LOCALHOST, self.port()))
            .await
            .is_ok()
        {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        self.cut().await;
    }

    /// Lets nothing through in either direction, not even a close, on old and new connections.
    /// As after a real partition, what was held back arrives once the link is mended, unless it
    /// is [`cut`](Self::cut) first.
    pub fn black_hole(&self) {
        self.link.black_hole.send_replace(true);
    }

    /// Holds back the start of every reply for `delay`.
    pub fn delay_replies(&self, delay: Duration) {
        *self.link.delay.lock().unwrap() = delay;
    }

    /// Cuts the connection that carries the next reply, once `bytes` have reached the client.
    /// With 0, the request is delivered and its reply never arrives.
    pub fn cut_next_reply_after(&self, bytes: usize) {
        self.cut_reply_to("", bytes);
    }

    /// As [`cut_next_reply_after`](Self::cut_next_reply_after), for the next request that
    /// contains `marker`, so that a probe or a handshake cannot spring the trap. A bound argument
    /// makes a good marker; SQL text does not, as it is sent to be prepared before it runs.
    pub fn cut_reply_to(&self, marker: impl AsRef<[u8]>, bytes: usize) {
        let trap = Trap {
            marker: marker.as_ref().to_vec(),
            after_bytes: bytes,
        };
        *self.link.trap.lock().unwrap() = Some(trap);
    }

    /// Ends every fault.
    pub async fn mend(&self) {
        *self.link.trap.lock().unwrap() = None;
        self.delay_replies(Duration::ZERO);
        self.link.black_hole.send_replace(false);

        let mut acceptor = self.acceptor.lock().await;
        if acceptor.is_empty() {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, self.port())).await;
            acceptor.spawn(self.accept(listener.expect("listen on the proxy's port")));
        }
    }

    /// How many connections have been accepted in all.
    pub fn connections(&self) -> usize {
        self.link.accepted.load(SeqCst)
    }

    /// How many connections are open now.
    pub fn open_connections(&self) -> usize {
        self.link.open.load(SeqCst)
    }

    /// How many replies have begun, over all connections.
    pub fn round_trips(&self) -> usize {
        self.link.round_trips.load(SeqCst)
    }

    fn accept(&self, listener: TcpListener) -> impl Future<Output = ()> + use<> {
        let (link, relays) = (self.link.clone(), self.relays.clone());
        async move {
            loop {
                // An error is about one client that gave up, and not about the listener.
                let Ok((client, _)) = listener.accept().await else {
                    continue;
                };
                let mut relays = relays.lock().unwrap();
                while relays.try_join_next().is_some() {}
                relays.spawn(Relay::new(link.clone()).run(client));
            }
        }
    }
}
