//! MongoDB servers and replica sets.

mod builder;
mod router;
mod set;

use std::ops::Deref;
use std::path::Path;

use mongodb::Client;
use mongodb::bson::Document;

pub use builder::MongoBuilder;
pub use router::MongoRouter;
pub use set::MongoSet;

use crate::tls::Certificates;
use crate::{Proxy, Server};

/// A new, empty MongoDB server. It derefs to [`Server`], which can break and mend it.
#[derive(Debug)]
pub struct MongoServer {
    client: Client,
    server: Server,
    login: bool,
    tls: Option<Certificates>,
}

impl MongoServer {
    /// A user who may do anything, defined in [`DATABASE`](Self::DATABASE).
    pub const USER: &str = "app";
    /// The user's password, odd enough that a test can search output for it.
    pub const PASSWORD: &str = "xyzzy-plugh-4711";
    /// The database that [`url`](Self::url) names.
    pub const DATABASE: &str = "orders";

    /// Starts a standalone server that asks for a password.
    pub async fn start() -> Self {
        Self::builder().start().await
    }

    /// Options for a server with TLS, or for a member of a replica set.
    pub fn builder() -> MongoBuilder {
        MongoBuilder::default()
    }

    /// The URL of the database, with any password and no query string.
    pub fn url(&self) -> String {
        url_at(self.port(), self.login)
    }

    /// As [`url`](Self::url), but through `proxy`. For a member of a replica set, add
    /// `?directConnection=true`, or the driver goes round the proxy.
    pub fn url_via(&self, proxy: &Proxy) -> String {
        url_at(proxy.port(), self.login)
    }

    /// The PEM file of the authority that signed the server's certificate.
    ///
    /// # Panics
    ///
    /// If the server was started without [`tls`](MongoBuilder::tls).
    pub fn ca_path(&self) -> &Path {
        let tls = self.tls.as_ref();
        &tls.expect("this server was started without TLS").authority
    }

    /// A client of this server alone, past any proxy.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Runs a command on the `admin` database. Fail points are enabled.
    ///
    /// # Panics
    ///
    /// If the command fails.
    pub async fn admin(&self, command: Document) -> Document {
        let reply = self.try_admin(command.clone()).await;
        reply.unwrap_or_else(|error| panic!("{command} failed: {error}"))
    }

    /// As [`admin`](Self::admin), but returns a failure.
    pub async fn try_admin(&self, command: Document) -> mongodb::error::Result<Document> {
        self.client.database("admin").run_command(command).await
    }
}

impl Deref for MongoServer {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

fn url_at(port: u16, login: bool) -> String {
    let user = if login {
        format!("{}:{}@", MongoServer::USER, MongoServer::PASSWORD)
    } else {
        String::new()
    };
    format!("mongodb://{user}127.0.0.1:{port}/{}", MongoServer::DATABASE)
}
