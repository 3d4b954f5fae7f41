//! A server's temporary folder and account, and the watchdog that clears up after it.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, PipeWriter, Write};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::program;

/// Tells the watchdog its own id and then becomes the program. It holds the watchdog's pipe open
/// until it has done so, which leaves no moment at which a dying test could orphan a server.
const ANNOUNCE_AND_EXEC: &str = r#"echo $$ >&0 && exec "$@" </dev/null"#;

/// A folder in which one process at a time runs. Neither outlives the test process.
#[derive(Debug)]
pub(crate) struct Sandbox {
    folder: PathBuf,
    account: Option<Account>,
    // Fields drop in order: closing the pipe is what lets the watchdog finish.
    pipe: PipeWriter,
    _watchdog: Watchdog,
}

impl Sandbox {
    /// Processes run as `account`, or as the current user. The shell code `release` runs in the
    /// folder at the very end, to free whatever a killed server holds outside it.
    pub(crate) fn new(account: Option<Account>, release: &str) -> Self {
        // The watchdog has nobody to complain to, so look for its tools now.
        for tool in ["ps", "pgrep"] {
            program::find(tool, []);
        }
        let (reader, pipe) = io::pipe().expect("make the watchdog's pipe");
        let folder = tempfile::Builder::new().prefix("shardis-server-").tempdir();
        let folder = folder.expect("make a temporary folder");
        let watchdog = Command::new("sh")
            .args(["-c", include_str!("watchdog.sh"), "watchdog"])
            .arg(folder.path())
            .arg(release)
            .stdin(reader)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // Out of reach of whatever ends the test's own process group.
            .process_group(0)
            .spawn()
            .map(Watchdog)
            .expect("start the watchdog");
        let sandbox = Self {
            folder: folder.keep(),
            account,
            pipe,
            _watchdog: watchdog,
        };
        sandbox.hand_over(&sandbox.folder, 0o700);
        sandbox
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    /// Writes a file that only the server can read.
    pub(crate) fn write(&self, name: &str, contents: &str) -> PathBuf {
        let path = self.folder.join(name);
        fs::write(&path, contents).unwrap_or_else(|e| panic!("write {}: {e}", path.display()));
        self.hand_over(&path, 0o600);
        path
    }

    /// Gives `path` to the server's account.
    pub(crate) fn hand_over(&self, path: &Path, mode: u32) {
        fs::set_permissions(path, Permissions::from_mode(mode)).expect("set a file's mode");
        if let Some(Account { user, group }) = self.account {
            chown(path, Some(user), Some(group)).expect("give a file to the server's account");
        }
    }

    /// Starts a process under the watchdog. Call [`Self::forget`] as soon as it is reaped.
    pub(crate) fn spawn(&self, program: &Path, args: &[impl AsRef<OsStr>]) -> Child {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.folder.join("log"));
        let log = log.expect("open the server's log");
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", ANNOUNCE_AND_EXEC, "server"])
            .arg(program)
            .args(args)
            .current_dir(&self.folder)
            // The developer's own database settings and language must not reach a test server.
            .env_clear()
            .envs(
                std::env::vars_os().filter(|(name, _)| name == "PATH" || name == "LD_LIBRARY_PATH"),
            )
            .env("LC_ALL", "C")
            .stdin(self.pipe.try_clone().expect("share the watchdog's pipe"))
            .stdout(log.try_clone().expect("share the server's log"))
            .stderr(log)
            .process_group(0);
        if let Some(Account { user, group }) = self.account {
            command.uid(user).gid(group);
        }
        command
            .spawn()
            .unwrap_or_else(|e| panic!("start {}: {e}", program.display()))
    }

    /// Tells the watchdog that the last process has ended, since its id may now be reused.
    pub(crate) fn forget(&self) {
        // This fails only if the watchdog is dead, and then it signals nobody.
        let _ = writeln!(&self.pipe);
    }

    /// Runs a set-up program to its end.
    pub(crate) fn run(&self, program: &Path, args: &[&str]) {
        let status = self
            .spawn(program, args)
            .wait()
            .expect("wait for a set-up program");
        self.forget();
        assert!(
            status.success(),
            "{} ended with {status}:\n{}",
            program.display(),
            self.log()
        );
    }

    /// All that the sandbox's processes have printed.
    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.join("log")).unwrap_or_default()).into_owned()
    }
}

#[derive(Debug)]
struct Watchdog(Child);

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// A system account, for servers that refuse to run as root.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Account {
    user: u32,
    group: u32,
}

impl Account {
    /// The account `name` if we are root; `None` if we can run the server ourselves.
    pub(crate) fn instead_of_root(name: &str) -> Option<Self> {
        let id = |flag| {
            program::output(Command::new("id").args([flag, name]))
                .and_then(|id| id.parse().ok())
                .unwrap_or_else(|| panic!("root needs a `{name}` user; run tests/run.sh"))
        };
        rustix::process::geteuid().is_root().then(|| Self {
            user: id("-u"),
            group: id("-g"),
        })
    }
}
