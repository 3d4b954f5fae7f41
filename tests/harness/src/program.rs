//! Finding and running the programs that the harness needs.

use std::path::PathBuf;
use std::process::{Command, Stdio};

/// Finds `name` in the `preferred` folders, or else on `PATH`.
pub(crate) fn find(name: &str, preferred: impl IntoIterator<Item = PathBuf>) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    preferred
        .into_iter()
        .chain(std::env::split_paths(&path))
        .map(|folder| folder.join(name))
        .find(|file| file.is_file())
        .unwrap_or_else(|| panic!("`{name}` is not installed; run tests/run.sh, which installs it"))
}

/// Finds `name` on `PATH`, or else where tests/install.sh puts it: in this folder of the user's cache.
pub(crate) fn find_or_cached(name: &str, folder: &str) -> PathBuf {
    let set = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let home = || Some(PathBuf::from(set("HOME")?).join(".cache"));
    let cache = set("XDG_CACHE_HOME").map(PathBuf::from).or_else(home);
    let cached = cache.map(|cache| cache.join("shardis").join(folder).join("bin"));
    let path = set("PATH").unwrap_or_default();
    find(name, std::env::split_paths(&path).chain(cached))
}

/// What a short command prints, trimmed, or `None` if it fails.
pub(crate) fn output(command: &mut Command) -> Option<String> {
    let output = command.stdin(Stdio::null()).output().ok()?;
    let text = String::from_utf8_lossy(&output.stdout);
    output.status.success().then(|| text.trim().to_owned())
}

#[cfg(test)]
mod tests {
    #[test]
    #[should_panic(expected = "`no-such-server` is not installed; run tests/run.sh")]
    fn a_missing_program_says_how_to_get_it() {
        super::find("no-such-server", []);
    }
}
