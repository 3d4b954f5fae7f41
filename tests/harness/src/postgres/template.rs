//! New data folders, copied from one cached run of `initdb`, which is several times slower.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::{Path, PathBuf};

use super::{DATA, PostgresServer, install};
use crate::sandbox::Sandbox;

const INITDB_ARGS: &[&str] = &[
    "--pgdata",
    DATA,
    "--username",
    PostgresServer::USER,
    "--pwfile=password",
    "--auth=scram-sha-256",
    "--encoding=UTF8",
    "--locale=C",
    "--wal-segsize=1",
    "--no-sync",
];

/// [`PostgresServer::PASSWORD`] as the server stores it, hashed for 2 rounds. The usual 4,096 are
/// most of what a connection costs a debug build, and hold up its runtime.
const VERIFIER: &str = "SCRAM-SHA-256$2:c2hhcmRpcw==$\
    3aY2zKtYnNYAqVPyMT1IOv6E26hF80U3oC2MRO4Pzv4=:OmiAjshPfKs+nxxsBw8YXz1y2Y5dBILaA6p6Iqbf3Q8=";

/// Puts a fresh data folder in the sandbox.
pub(super) fn instantiate(sandbox: &Sandbox) -> io::Result<()> {
    let initdb = install::find("initdb");
    let template = cache_path(&initdb)?;
    let data = sandbox.folder().join(DATA);

    let lock = File::create(template.with_extension("lock"))?;
    lock.lock()?;
    if !template.exists() {
        // The server's account may have no way into the build folder, so initdb runs here.
        sandbox.write("password", VERIFIER);
        sandbox.run(&initdb, INITDB_ARGS);
        // The rename keeps an interrupted copy from passing for a template.
        let partial = template.with_extension("partial");
        copy_tree(&data, &partial, &|_, _| ())?;
        return fs::rename(partial, template);
    }
    drop(lock);
    copy_tree(&template, &data, &|path, mode| {
        sandbox.hand_over(path, mode)
    })
}

/// The template lives beside the running program, where `cargo clean` removes it, under a name
/// that changes with whatever went into it.
fn cache_path(initdb: &Path) -> io::Result<PathBuf> {
    let mut hasher = DefaultHasher::new();
    let installed = initdb.metadata()?.modified()?;
    let user = rustix::process::geteuid().as_raw();
    (initdb, installed, user, INITDB_ARGS, VERIFIER).hash(&mut hasher);
    let name = format!("postgres-template-{:016x}", hasher.finish());
    Ok(std::env::current_exe()?.with_file_name(name))
}

/// Calls `copied` with each new path and the mode that Postgres expects of it.
fn copy_tree(from: &Path, to: &Path, copied: &dyn Fn(&Path, u32)) -> io::Result<()> {
    fs::create_dir_all(to)?;
    copied(to, 0o700);
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let target = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_tree(&entry.path(), &target, copied)?;
        } else {
            fs::copy(entry.path(), &target)?;
            copied(&target, 0o600);
        }
    }
    Ok(())
}
