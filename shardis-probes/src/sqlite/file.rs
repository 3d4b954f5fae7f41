//! Noticing what SQLite does not: it reads on from a deleted file, and takes an emptied one for a
//! new database.

use std::{
    fs::{self, Metadata},
    io::{Error, ErrorKind, Result},
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

/// The file of a database, and what has been seen of it.
pub(super) struct File {
    path: PathBuf,
    may_create: AtomicBool,
    had_data: AtomicBool,
}

/// Tells a file from another that has taken its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Identity(u64, u64);

impl File {
    pub(super) fn new(path: PathBuf, may_create: bool) -> Arc<Self> {
        Arc::new(Self {
            path,
            may_create: AtomicBool::new(may_create),
            had_data: AtomicBool::new(false),
        })
    }

    /// The file now at the path; `None` if it is yet to be created.
    pub(super) async fn look(self: &Arc<Self>) -> Result<Option<Identity>> {
        let file = Arc::clone(self);
        tokio::task::spawn_blocking(move || file.look_blocking()).await?
    }

    // Never open the file here: closing any handle to it drops all of this process's POSIX locks.
    fn look_blocking(&self) -> Result<Option<Identity>> {
        // Read first, or a look that races the creation could see an old file and a new flag.
        let (may_create, had_data) = (self.may_create.load(Relaxed), self.had_data.load(Relaxed));
        let metadata = match fs::metadata(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound && may_create => return Ok(None),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err(Error::new(error.kind(), "database file is missing"));
            }
            other => other?,
        };
        // Once only: an empty file in place of a lost one would answer as a shard with no data.
        self.may_create.store(false, Relaxed);
        match (metadata.len(), had_data) {
            (0, true) => return Err(Error::other("database file was truncated to nothing")),
            (1.., false) if !self.may_roll_back() => self.had_data.store(true, Relaxed),
            _ => {}
        }
        Ok(Some(identity(&metadata)))
    }

    /// Whether a transaction is under way, which might rightly leave a new file empty again.
    fn may_roll_back(&self) -> bool {
        let mut journal = self.path.clone().into_os_string();
        journal.push("-journal");
        fs::metadata(journal).is_ok_and(|journal| journal.len() > 0)
    }
}

#[cfg(unix)]
fn identity(metadata: &Metadata) -> Identity {
    use std::os::unix::fs::MetadataExt;
    Identity(metadata.dev(), metadata.ino())
}

/// Windows does not let an open database be replaced.
#[cfg(not(unix))]
fn identity(_: &Metadata) -> Identity {
    Identity(0, 0)
}
