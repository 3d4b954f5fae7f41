//! etcd servers and clusters.

use std::net::Ipv4Addr;
use std::ops::Deref;
use std::path::Path;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::tls::Certificates;
use crate::wait::PATIENCE;
use crate::{EtcdBuilder, Port, Proxy, Server};

/// A new, empty etcd server. It derefs to [`Server`], which can break and mend it.
///
/// The methods that read or change its data need a server without TLS, and panic if they fail.
#[derive(Debug)]
pub struct EtcdServer {
    pub(crate) server: Server,
    pub(crate) login: bool,
    pub(crate) tls: Option<Certificates>,
    pub(crate) _peer_port: Port,
}

impl EtcdServer {
    /// After [`require_login`](Self::require_login), a user who may use only the keys under `/shardis/`.
    pub const USER: &str = "app";
    /// The user's password, odd enough that a test can search output for it.
    pub const PASSWORD: &str = "xyzzy-plugh-4711";

    /// Starts a cluster of one member, which asks for no password.
    pub async fn start() -> Self {
        Self::builder().start().await
    }

    /// Options for a server with TLS, or for a cluster.
    pub fn builder() -> EtcdBuilder {
        EtcdBuilder::default()
    }

    /// The URL for clients. With TLS its scheme is `https`.
    pub fn url(&self) -> String {
        url_at(self.port(), self.tls.is_some())
    }

    /// As [`url`](Self::url), but through `proxy`.
    pub fn url_via(&self, proxy: &Proxy) -> String {
        url_at(proxy.port(), self.tls.is_some())
    }

    /// The PEM file of the authority that signed the server's certificate.
    ///
    /// # Panics
    ///
    /// If the server was started without [`tls`](EtcdBuilder::tls).
    pub fn ca_path(&self) -> &Path {
        &self.certificates().authority
    }

    /// The PEM files of a certificate that the server accepts from a client, and of its key.
    ///
    /// # Panics
    ///
    /// If the server was started without [`tls`](EtcdBuilder::tls).
    pub fn client_certificate_paths(&self) -> (&Path, &Path) {
        let tls = self.certificates();
        (&tls.certificate, &tls.key)
    }

    /// Sets a key.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let (key, value) = (base64(key.as_ref()), base64(value.as_ref()));
        let request = format!(r#"{{"key":"{key}","value":"{value}"}}"#);
        self.call("kv/put", &request).await;
    }

    /// Whether a key has this value, which must not be empty.
    pub async fn holds(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool {
        let request = format!(r#"{{"key":"{}"}}"#, base64(key.as_ref()));
        let answer = self.call("kv/range", &request).await;
        field(&answer, "value") == Some(&base64(value.as_ref()))
    }

    /// Makes the server refuse every token that it has given to [`USER`](Self::USER).
    pub async fn revoke_tokens(&self) {
        self.call("auth/user/changepw", &user(Self::USER)).await;
    }

    /// Adds [`USER`](Self::USER), and asks for a password from now on.
    pub async fn require_login(&mut self) {
        let (name, from, to) = (Self::USER, base64(b"/shardis/"), base64(b"/shardis0"));
        let keys = format!(r#"{{"permType":"READWRITE","key":"{from}","range_end":"{to}"}}"#);
        for name in ["root", name] {
            self.call("auth/user/add", &user(name)).await;
            let role = format!(r#"{{"name":"{name}"}}"#);
            self.call("auth/role/add", &role).await;
            let grant = format!(r#"{{"user":"{name}","role":"{name}"}}"#);
            self.call("auth/user/grant", &grant).await;
        }
        let grant = format!(r#"{{"name":"{name}","perm":{keys}}}"#);
        self.call("auth/role/grant", &grant).await;
        self.call("auth/enable", "{}").await;
        self.login = true;
    }

    fn certificates(&self) -> &Certificates {
        let tls = self.tls.as_ref();
        tls.expect("this server was started without TLS")
    }

    /// Calls the JSON gateway as root, past any proxy.
    async fn call(&self, method: &str, request: &str) -> String {
        let mut headers = String::new();
        if self.login {
            let answer = self.post("auth/authenticate", "", &user("root")).await;
            let token = field(&answer, "token").expect("a token for root");
            headers = format!("Authorization: {token}\r\n");
        }
        self.post(method, &headers, request).await
    }

    async fn post(&self, method: &str, headers: &str, body: &str) -> String {
        assert!(self.tls.is_none(), "the harness cannot call etcd over TLS");
        // In HTTP/1.0 the answer comes in one piece, and ends when the connection does.
        let request = format!(
            "POST /v3/{method} HTTP/1.0\r\nHost: 127.0.0.1\r\n{headers}Content-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let mut answer = String::new();
        let exchange = async {
            let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port())).await?;
            stream.write_all(request.as_bytes()).await?;
            stream.read_to_string(&mut answer).await
        };
        let outcome = tokio::time::timeout(PATIENCE, exchange).await;
        let status = answer.split(' ').nth(1);
        assert_eq!(status, Some("200"), "{method}: {outcome:?} {answer}");
        answer
    }
}

impl Deref for EtcdServer {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

pub(crate) fn url_at(port: u16, tls: bool) -> String {
    let scheme = if tls { "https" } else { "http" };
    format!("{scheme}://127.0.0.1:{port}")
}

fn user(name: &str) -> String {
    let password = EtcdServer::PASSWORD;
    format!(r#"{{"name":"{name}","password":"{password}"}}"#)
}

/// The first text field of this name in an answer.
fn field<'a>(json: &'a str, name: &str) -> Option<&'a str> {
    json.split_once(&format!("\"{name}\":"))?
        .1
        .split('"')
        .nth(1)
}

fn base64(bytes: &[u8]) -> String {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let mut text = String::new();
    for group in bytes.chunks(3) {
        let byte = |index| usize::from(group.get(index).copied().unwrap_or(0));
        let bits = byte(0) << 16 | byte(1) << 8 | byte(2);
        let digits = [18, 12, 6, 0].map(|shift| char::from(DIGITS[bits >> shift & 63]));
        text.extend(&digits[..=group.len()]);
        text += &"=="[..3 - group.len()];
    }
    text
}
