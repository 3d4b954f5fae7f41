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
