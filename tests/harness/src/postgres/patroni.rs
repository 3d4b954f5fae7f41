//! Postgres servers under Patroni, with etcd and a synchronous standby.

use std::fs;
use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{DATA, PostgresServer, builder::RELEASE_SHARED_MEMORY, install};
use crate::sandbox::{Account, Sandbox};
use crate::server::Launch;
use crate::wait::block_until;
use crate::{EtcdServer, Port, Proxy, Server, eventually, process, program};

/// Patroni lets its Postgres go, so the watchdog finds that by its lock file and its folder.
const KILL_POSTGRES: &str = r#"pid=$(sed -n 1p data/postmaster.pid)
    [ "$(readlink "/proc/$pid/cwd")" = "$(pwd -P)/data" ] && kill -STOP "$pid" &&
    kill -KILL $(pgrep -P "$pid") "$pid" && sleep 0.2"#;

const STUCK_AFTER: Duration = Duration::from_secs(30);
const REBUILDS: u32 = 4;

/// Three members, whose commits wait for one standby.
#[derive(Debug)]
pub struct Patroni {
    members: Vec<PatroniMember>,
}

/// A Patroni process and its Postgres.
#[derive(Debug)]
pub struct PatroniMember {
    postgres: PostgresServer,
    api: Port,
    link: Proxy,
}

impl Patroni {
    /// Starts the members, and waits until they are [whole](Self::until_whole).
    ///
    /// `etcd` must serve [version 2](crate::EtcdBuilder::v2). On version 3, a member of Patroni 3.0 can
    /// keep a stale view for good, and as the leader it then never names a synchronous standby.
    pub async fn start(etcd: &EtcdServer, scope: &str) -> Self {
        let mut members = Vec::new();
        for _ in 0..3 {
            members.push(PatroniMember::start(etcd, scope).await);
        }
        let patroni = Self { members };
        patroni.until_whole().await;
        patroni
    }

    /// The members, each of which can be broken and mended.
    pub fn members(&self) -> &[PatroniMember] {
        &self.members
    }

    /// The first member that says yes to this check of Patroni's: `primary`, `synchronous` and so on.
    pub async fn find(&self, check: &str) -> Option<usize> {
        for (index, member) in self.members.iter().enumerate() {
            if member.ask(&format!("GET /{check}"), "").await {
                return Some(index);
            }
        }
        None
    }

    /// Waits until a primary has both standbys, one of them synchronous, and gives its index.
    pub async fn until_whole(&self) -> usize {
        const LINKS: &str = "select count(*), count(*) filter (where sync_state = 'sync') \
            from pg_stat_replication where state = 'streaming'";
        let mut since = Instant::now();
        for _ in 0..REBUILDS {
            while since.elapsed() < STUCK_AFTER {
                if let Some(index) = self.find("primary").await
                    && self.members[index].postgres.try_sql(LINKS).await.as_deref() == Ok("2|1")
                    && self.find("synchronous").await.is_some()
                {
                    return index;
                }
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
            for member in &self.members {
                member.print_state().await;
                member.rebuild_if_stuck().await;
            }
            since = Instant::now();
        }
        panic!("Patroni's members have not become whole");
    }

    /// Has the primary hand over to its synchronous standby, as for maintenance.
    pub async fn switch_over(&self) {
        let leader = &self.members[self.until_whole().await];
        let request = format!(r#"{{"leader":"{}"}}"#, name(leader.postgres.port()));
        eventually("the primary has handed over", async || {
            leader.ask("POST /switchover", &request).await || !leader.ask("GET /primary", "").await
        })
        .await;
    }
}

impl PatroniMember {
    async fn start(etcd: &EtcdServer, scope: &str) -> Self {
        let (port, api) = (Port::reserve(), Port::reserve());
        let link = Proxy::start(port.number()).await;
        let release = format!("{KILL_POSTGRES}; {RELEASE_SHARED_MEMORY}");
        let sandbox = Sandbox::new(Account::instead_of_root("postgres"), &release);
        let (folder, postgres) = (sandbox.folder().display(), install::find("postgres"));
        let programs = postgres.parent().expect("a folder").display();
        let login = format!(
            "{{ username: postgres, password: {} }}",
            PostgresServer::PASSWORD
        );
        let (own, etcd, link_port, api_port) =
            (port.number(), etcd.port(), link.port(), api.number());
        let text = format!(
            "scope: {scope}
name: {name}
restapi: {{ listen: '127.0.0.1:{api_port}', connect_address: '127.0.0.1:{api_port}' }}
etcd: {{ host: '127.0.0.1:{etcd}' }}
watchdog: {{ mode: 'off' }}
bootstrap:
  initdb: [no-sync, data-checksums, {{ encoding: UTF8 }}]
  pg_hba: [host all all 127.0.0.1/32 trust, host replication all 127.0.0.1/32 trust]
  dcs:
    ttl: 7
    loop_wait: 1
    retry_timeout: 3
    synchronous_mode: true
    synchronous_mode_strict: true
    postgresql: {{ use_pg_rewind: true }}
postgresql:
  listen: 127.0.0.1:{own}
  connect_address: 127.0.0.1:{link_port}
  data_dir: {folder}/{DATA}
  bin_dir: {programs}
  pgpass: {folder}/pgpass
  basebackup: [no-sync, {{ checkpoint: fast }}]
  remove_data_directory_on_rewind_failure: true
  remove_data_directory_on_diverged_timelines: true
  authentication: {{ superuser: {login}, replication: {login} }}
  parameters:
    unix_socket_directories: ''
    shared_buffers: 16MB
    dynamic_shared_memory_type: mmap
    fsync: 'off'
    wal_retrieve_retry_interval: 200ms
",
            name = name(own),
        );
        let file = sandbox.write("patroni.yml", &text);
        let launch = Launch {
            program: program::find("patroni", []),
            args: vec![file.display().to_string()],
            stop_signal: Signal::TERM,
            is_ready: |server| TcpStream::connect((Ipv4Addr::LOCALHOST, server.port())).is_ok(),
        };
        let server = Server::start(sandbox, port, launch).await;
        let postgres = PostgresServer { server, tls: None };
        Self {
            postgres,
            api,
            link,
        }
    }

    /// For its URL and for SQL. Break it with the methods here, which reach both processes.
    pub fn postgres(&self) -> &PostgresServer {
        &self.postgres
    }

    /// The proxy through which the other members follow this one.
    pub fn link(&self) -> &Proxy {
        &self.link
    }

    /// Kills both with SIGKILL, as when a machine dies.
    pub fn kill(&self) {
        let family = self.signal_postgres(Signal::KILL);
        self.postgres.kill();
        block_until("Postgres is dead", || {
            process::all_in_state(&family, &['Z'])
        });
    }

    /// Stops both with SIGSTOP.
    pub fn freeze(&self) {
        self.postgres.freeze();
        self.signal_postgres(Signal::STOP);
    }

    /// Undoes [`freeze`](Self::freeze). Postgres goes first, unaware of what has happened.
    pub async fn thaw(&self) {
        self.signal_postgres(Signal::CONT);
        tokio::time::sleep(Duration::from_secs(1)).await;
        self.postgres.thaw();
    }

    /// A standby that had got further than the one that was promoted may never stream again. An
    /// operator then has it copied anew.
    async fn rebuild_if_stuck(&self) {
        let status = self
            .postgres
            .try_sql("select status from pg_stat_wal_receiver")
            .await;
        if status.as_deref() != Ok("streaming") && !self.ask("GET /primary", "").await {
            self.ask("POST /reinitialize", r#"{"force":true}"#).await;
        }
    }

    async fn print_state(&self) {
        const STATE: &str = "select pg_is_in_recovery(), current_setting('synchronous_standby_names'), \
            array(select (application_name, state, sync_state, flush_lsn)::text from pg_stat_replication), \
            (select (status, sender_port, flushed_lsn)::text from pg_stat_wal_receiver)";
        let (log, state) = (self.postgres.log(), self.postgres.try_sql(STATE).await);
        let news = log.lines().rev().filter(|line| !line.contains("no action"));
        let (name, news) = (name(self.postgres.port()), Vec::from_iter(news.take(12)));
        println!("Patroni is not whole. {name}: {state:?}, latest first: {news:#?}");
    }

    fn signal_postgres(&self, signal: Signal) -> Vec<Pid> {
        let data = self.postgres.folder().join(DATA);
        let text = fs::read_to_string(data.join("postmaster.pid")).unwrap_or_default();
        let is_ours =
            |pid: &i32| fs::read_link(format!("/proc/{pid}/cwd")).ok() == data.canonicalize().ok();
        let pid = text
            .lines()
            .next()
            .and_then(|it| it.parse().ok())
            .filter(is_ours);
        let Some(pid) = pid.and_then(Pid::from_raw) else {
            return Vec::new();
        };
        let family = [vec![pid], process::freeze_family(pid)].concat();
        process::send(&family, signal);
        family
    }

    /// Whether Patroni's API answers a request with 200. A check that gets no answer is a no.
    async fn ask(&self, request: &str, body: &str) -> bool {
        let text = format!(
            "{request} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let exchange = async {
            let mut stream =
                tokio::net::TcpStream::connect((Ipv4Addr::LOCALHOST, self.api.number()))
                    .await
                    .ok()?;
            stream.write_all(text.as_bytes()).await.ok()?;
            let mut answer = String::new();
            stream.read_to_string(&mut answer).await.ok()?;
            Some(answer.split(' ').nth(1) == Some("200"))
        };
        let limit = Duration::from_secs(if body.is_empty() { 1 } else { 30 });
        tokio::time::timeout(limit, exchange).await == Ok(Some(true))
    }
}

fn name(port: u16) -> String {
    format!("member{port}")
}
