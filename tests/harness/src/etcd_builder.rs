//! Configuring and starting etcd servers.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use rustix::process::Signal;

use crate::etcd::url_at;
use crate::sandbox::Sandbox;
use crate::server::Launch;
use crate::tls::Certificates;
use crate::{EtcdServer, Port, Server, program};

/// Options for an [`EtcdServer`].
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct EtcdBuilder {
    tls: bool,
    client_certificates: bool,
    v2: bool,
}

impl EtcdBuilder {
    /// Speaks only TLS to clients, with a certificate for `localhost` and `127.0.0.1` from a new
    /// authority ([`EtcdServer::ca_path`]).
    pub fn tls(mut self) -> Self {
        self.tls = true;
        self
    }

    /// As [`tls`](Self::tls), and lets in only clients with a certificate
    /// ([`EtcdServer::client_certificate_paths`]).
    pub fn client_certificates(mut self) -> Self {
        self.client_certificates = true;
        self.tls()
    }

    /// Also serves version 2 of the API, which etcd had until 3.5.
    pub fn v2(mut self) -> Self {
        self.v2 = true;
        self
    }

    /// Starts a cluster of one member, and waits until it accepts clients.
    pub async fn start(self) -> EtcdServer {
        self.start_cluster(1).await.remove(0)
    }

    /// Starts the members of one cluster, and waits until they all accept clients. A member that
    /// is restarted does so only while a majority is up.
    pub async fn start_cluster(self, size: usize) -> Vec<EtcdServer> {
        let peer_ports: Vec<Port> = (0..size).map(|_| Port::reserve()).collect();
        let peer = |port: &Port| format!("{}={}", name(port), url_at(port.number(), false));
        let peers = peer_ports.iter().map(peer).collect::<Vec<_>>().join(",");
        // Together, since none is ready before they have elected a leader.
        let start = |port| tokio::spawn(self.start_member(port, peers.clone()));
        let starting: Vec<_> = peer_ports.into_iter().map(start).collect();
        let mut members = Vec::new();
        for member in starting {
            members.push(member.await.expect("start a member"));
        }
        members
    }

    async fn start_member(self, peer_port: Port, peers: String) -> EtcdServer {
        let program = program::find("etcd", []);
        let (port, sandbox) = (Port::reserve(), Sandbox::new(None, ":"));
        let tls = self
            .tls
            .then(|| Certificates::issue(&sandbox).expect("make certificates"));
        let client_url = url_at(port.number(), self.tls);
        let peer_url = url_at(peer_port.number(), false);
        let mut args = vec![
            format!("--name={}", name(&peer_port)),
            format!("--listen-client-urls={client_url}"),
            format!("--advertise-client-urls={client_url}"),
            format!("--listen-peer-urls={peer_url}"),
            format!("--initial-advertise-peer-urls={peer_url}"),
            format!("--initial-cluster={peers}"),
            "--data-dir=data".to_owned(),
            "--bcrypt-cost=4".to_owned(),
        ];
        args.extend(self.v2.then(|| "--enable-v2".to_owned()));
        if let Some(tls) = &tls {
            args.push(format!("--cert-file={}", tls.certificate.display()));
            args.push(format!("--key-file={}", tls.key.display()));
            if self.client_certificates {
                args.push(format!("--trusted-ca-file={}", tls.authority.display()));
                args.push("--client-cert-auth".to_owned());
            }
        }
        let launch = Launch {
            program,
            args,
            stop_signal: Signal::TERM,
            is_ready,
        };
        EtcdServer {
            server: Server::start(sandbox, port, launch).await,
            login: false,
            tls,
            _peer_port: peer_port,
        }
    }
}

fn name(peer_port: &Port) -> String {
    format!("member-{}", peer_port.number())
}

/// etcd listens from the start, but reads nothing until it has joined its cluster. So any reaction
/// will do, even that of a TLS port to plain text.
fn is_ready(server: &Server) -> bool {
    let Ok(mut stream) = TcpStream::connect((Ipv4Addr::LOCALHOST, server.port())) else {
        return false;
    };
    let reaction = stream
        .set_read_timeout(Some(Duration::from_millis(50)))
        .and_then(|()| stream.write_all(b"GET /version HTTP/1.0\r\n\r\n"))
        .and_then(|()| stream.read(&mut [0]));
    reaction.map_or_else(|error| error.kind() == ErrorKind::ConnectionReset, |_| true)
}
