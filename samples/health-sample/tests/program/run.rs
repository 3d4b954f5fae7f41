//! Starting the sample, and matching its output whatever the padding and line breaks.

use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::timeout;

/// Only a hang takes this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

/// All the orders: the sum of `500 + id * 7919 % 9000` cents over the ids from 1 to 1000.
pub(crate) const EVERYTHING: &str = "1000 orders worth $50,035.00";

pub(crate) fn sample(urls: &[impl AsRef<str>]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_health-sample"));
    for url in urls {
        command.args(["--shard", url.as_ref()]);
    }
    command.kill_on_drop(true);
    command
}

/// Runs the sample to its end, checks its exit code, and returns its output and then its errors.
pub(crate) async fn finish(command: &mut Command, code: i32) -> String {
    let output = timeout(PATIENCE, command.output()).await.unwrap().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "{text}");
    text
}

fn squeeze(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[track_caller]
pub(crate) fn assert_shows_in_order(output: &str, phrases: &[&str]) {
    let squeezed = squeeze(output);
    let mut rest = squeezed.as_str();
    for phrase in phrases {
        let Some((_, after)) = rest.split_once(phrase) else {
            panic!("`{phrase}` is missing or out of order in:\n{output}");
        };
        rest = after;
    }
}

/// A sample that runs until it is stopped.
pub(crate) struct Running {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    pub(crate) fn start(urls: &[String]) -> Self {
        let mut child = sample(urls).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self { child, lines }
    }

    /// Reads on to the next line with `phrase` in it.
    pub(crate) async fn wait_for(&mut self, phrase: &str) {
        let mut seen = String::new();
        let search = async {
            while let Some(line) = self.lines.next_line().await.unwrap() {
                if squeeze(&line).contains(phrase) {
                    return true;
                }
                seen += &(line + "\n");
            }
            false
        };
        let found = timeout(PATIENCE, search).await;
        assert_eq!(found, Ok(true), "`{phrase}` never came after:\n{seen}");
    }

    /// Presses Ctrl-C, and returns whether the sample then ended well.
    pub(crate) async fn interrupt(&mut self) -> bool {
        let kill = format!("kill -INT {}", self.child.id().unwrap());
        Command::new("sh")
            .args(["-c", &kill])
            .status()
            .await
            .unwrap();
        timeout(PATIENCE, self.child.wait())
            .await
            .unwrap()
            .unwrap()
            .success()
    }

    /// Stops reading, as `head` does, and returns whether the sample then ended well.
    pub(crate) async fn hang_up(mut self) -> bool {
        drop(self.lines);
        timeout(PATIENCE, self.child.wait())
            .await
            .unwrap()
            .unwrap()
            .success()
    }
}
