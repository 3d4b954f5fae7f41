//! The embedded shards, and the means to break and mend them behind shardis's back.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;

use shardis::Cluster;
use shardis::sqlite::Sqlite;
use tempfile::TempDir;
use tokio::fs::{self, OpenOptions};
use tokio::io::AsyncWriteExt;
use tokio::sync::Mutex;

use crate::{Result, shop};

pub(super) const IDS: [&str; 4] = ["a", "b", "c", "d"];

pub(super) struct Shards {
    pub(super) cluster: Cluster<Sqlite>,
    files: HashMap<&'static str, File>,
    _folder: TempDir,
}

impl Shards {
    pub(super) async fn create() -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("shardis-").tempdir()?;
        let path = |id| folder.path().join(format!("{id}.db"));
        let mut builder = Cluster::builder("orders");
        for id in IDS {
            builder = builder.shard(id, Sqlite::from_path(path(id))?.create_if_missing(true));
        }
        let cluster = builder.build()?;
        let mut files = HashMap::new();
        for id in IDS {
            shop::fill(&cluster, &id.into()).await?;
            let backup = fs::read(path(id)).await?;
            let path = Mutex::new(path(id));
            files.insert(id, File { path, backup });
        }
        cluster.probe_now().await;
        Ok(Self {
            cluster,
            files,
            _folder: folder,
        })
    }

    pub(super) fn file(&self, id: &str) -> Option<&File> {
        self.files.get(id)
    }
}

/// A shard's database file.
pub(super) struct File {
    /// Locked while it is written, so that it ends up wholly broken or wholly mended.
    path: Mutex<PathBuf>,
    backup: Vec<u8>,
}

impl File {
    pub(super) async fn wreck(&self) -> io::Result<()> {
        self.overwrite(&vec![b'?'; self.backup.len()]).await
    }

    pub(super) async fn restore(&self) -> io::Result<()> {
        self.overwrite(&self.backup).await
    }

    /// Never truncates: SQLite would take the empty file for a sound database with no tables.
    async fn overwrite(&self, bytes: &[u8]) -> io::Result<()> {
        let path = self.path.lock().await;
        let mut file = OpenOptions::new().write(true).open(&*path).await?;
        file.write_all(bytes).await?;
        file.flush().await
    }
}
