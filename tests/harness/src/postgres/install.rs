//! Where the Postgres programs are.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::program;

/// Distributions keep the server programs off `PATH`. tests/run.sh looks in the same places.
static FOLDERS: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let configured = program::output(Command::new("pg_config").arg("--bindir")).map(PathBuf::from);
    let mut debian: Vec<_> = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .filter_map(|version| Some(version.ok()?.path().join("bin")))
        .collect();
    debian.sort();
    configured
        .into_iter()
        .chain(debian.into_iter().rev())
        // A folder with only the client programs may be of another version than the server.
        .filter(|folder| folder.join("postgres").is_file())
        .collect()
});

pub(super) fn find(name: &str) -> PathBuf {
    program::find(name, FOLDERS.iter().cloned())
}
