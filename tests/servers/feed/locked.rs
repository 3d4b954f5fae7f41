//! A one-member set that asks for a login, which the harness's sets do not.

use std::{
    env, fs,
    os::unix::fs::PermissionsExt,
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use shardis::mongo::mongodb::{
    Client,
    bson::{Document, doc},
};
use shardis_harness::{Port, eventually};
use tempfile::TempDir;

const AS_MEMBER: [&str; 3] = ["--replSet=shard", "--oplogSize=16", "--keyFile=key"];

pub(super) struct LockedSet {
    process: Option<Child>,
    port: Port,
    folder: TempDir,
}

impl LockedSet {
    pub(super) async fn start() -> Self {
        Self::start_with([]).await
    }

    /// A set whose files hold these items from before it was made, as after a snapshot's restore.
    pub(super) async fn start_with<const N: usize>(items: [Document; N]) -> Self {
        let mut set = Self {
            process: None,
            port: Port::reserve(),
            folder: tempfile::tempdir().unwrap(),
        };
        let key = set.folder.path().join("key");
        fs::write(&key, "sharedbythemembers").unwrap();
        fs::set_permissions(key, fs::Permissions::from_mode(0o600)).unwrap();
        if N > 0 {
            set.launch(&[]);
            let db = set.client("").await.database("orders");
            db.collection("items").insert_many(items).await.unwrap();
            set.stop("").await;
        }
        set.launch(&AS_MEMBER);
        let admin = set.client("").await.database("admin");
        let host = format!("127.0.0.1:{}", set.port.number());
        let config = doc! { "_id": "shard", "members": [{ "_id": 0, "host": host }] };
        admin
            .run_command(doc! { "replSetInitiate": config })
            .await
            .unwrap();
        set.wait_for_primary().await;
        let root = doc! { "createUser": "root", "pwd": "pw", "roles": ["root"] };
        admin.run_command(root).await.unwrap();
        let roles = [doc! { "role": "read", "db": "orders" }];
        let reader = doc! { "createUser": "reader", "pwd": "pw", "roles": &roles[..] };
        let admin = set.client("root:pw@").await.database("admin");
        admin.run_command(reader).await.unwrap();
        set
    }

    pub(super) fn reader_url(&self) -> String {
        self.url("reader:pw@")
    }

    pub(super) async fn insert(&self, id: i32) {
        let items = self
            .client("root:pw@")
            .await
            .database("orders")
            .collection("items");
        items.insert_one(doc! { "_id": id }).await.unwrap();
    }

    pub(super) async fn restart(&mut self) {
        self.stop("root:pw@").await;
        self.launch(&AS_MEMBER);
        self.wait_for_primary().await;
    }

    fn url(&self, login: &str) -> String {
        let port = self.port.number();
        format!("mongodb://{login}127.0.0.1:{port}/orders?directConnection=true&authSource=admin")
    }

    async fn client(&self, login: &str) -> Client {
        let url = self.url(login);
        let url = if login.is_empty() {
            url.replace("&authSource=admin", "")
        } else {
            url
        };
        Client::with_uri_str(url).await.unwrap()
    }

    fn launch(&mut self, more: &[&str]) {
        let mut command = Command::new(mongod());
        command.current_dir(&self.folder).stdout(Stdio::null());
        command
            .arg(format!("--port={}", self.port.number()))
            .args(more);
        command.args([
            "--bind_ip=127.0.0.1",
            "--nounixsocket",
            "--dbpath=.",
            "--wiredTigerCacheSizeGB=0.25",
            "--wiredTigerEngineConfigString=log=(prealloc=false,file_max=4MB)",
            "--setParameter=scramSHA256IterationCount=5000",
        ]);
        self.process = Some(command.spawn().unwrap());
    }

    async fn stop(&mut self, login: &str) {
        let admin = self.client(login).await.database("admin");
        let shutdown = doc! { "shutdown": 1, "force": true, "timeoutSecs": 0 };
        // The server hangs up instead of answering.
        admin.run_command(shutdown).await.unwrap_err();
        let process = self.process.as_mut().unwrap();
        eventually("the server ends", async || {
            process.try_wait().unwrap().is_some()
        })
        .await;
    }

    async fn wait_for_primary(&self) {
        let admin = self.client("").await.database("admin");
        eventually("the member is primary", async || {
            let reply = admin.run_command(doc! { "hello": 1 }).await;
            reply.is_ok_and(|reply| reply.get_bool("isWritablePrimary") == Ok(true))
        })
        .await;
    }
}

impl Drop for LockedSet {
    fn drop(&mut self) {
        if let Some(process) = &mut self.process {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

/// Where tests/install.sh puts it, or else on the path.
fn mongod() -> PathBuf {
    let home = || Some(PathBuf::from(env::var_os("HOME")?).join(".cache"));
    let cache = env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .or_else(home);
    let cached = cache.map(|cache| cache.join("shardis/mongodb-6.0/bin/mongod"));
    cached
        .filter(|path| path.exists())
        .unwrap_or("mongod".into())
}
