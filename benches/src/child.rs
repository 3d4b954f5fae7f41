//! A copy of this program, whose memory and processor time are those of one piece of work alone.
//!
//! The parent asks with an empty line, and the child answers with a number. It stays alive until
//! it is dropped, so that the parent can read its figures from Linux's `/proc`.

use std::{fs, process::Stdio, time::Duration};

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{self, ChildStdin, ChildStdout, Command};

/// The first argument of a child. Its benchmark's name and its own arguments follow.
pub(crate) const FLAG: &str = "--child";

pub(crate) struct Child {
    process: process::Child,
    questions: ChildStdin,
    answers: Lines<BufReader<ChildStdout>>,
}

impl Child {
    pub(crate) fn start(benchmark: &str, subject: impl ToString, urls: &[String]) -> Self {
        let mut process = Command::new(std::env::current_exe().expect("this program's path"))
            .args([FLAG, benchmark, &subject.to_string()])
            .args(urls)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .expect("start a copy of this program");
        Self {
            questions: process.stdin.take().expect("a pipe"),
            answers: BufReader::new(process.stdout.take().expect("a pipe")).lines(),
            process,
        }
    }

    /// The next number from the child's [`answer`].
    pub(crate) async fn ask(&mut self) -> usize {
        self.questions.write_all(b"\n").await.expect("a live child");
        let line = self.answers.next_line().await.ok().flatten();
        line.expect("the child failed").parse().expect("a number")
    }

    pub(crate) fn resident_mib(&self) -> f64 {
        mib(self.id(), "VmRSS:")
    }

    pub(crate) fn peak_mib(&self) -> f64 {
        mib(self.id(), "VmHWM:")
    }

    /// How long its live threads have run.
    pub(crate) fn cpu_time(&self) -> Duration {
        cpu_time(self.id())
    }

    fn id(&self) -> u32 {
        self.process.id().expect("a live child")
    }
}

/// In a child, answers each of the parent's questions, until the parent is gone.
pub(crate) async fn answer(mut number: impl AsyncFnMut() -> usize) {
    // This blocks only the main thread, which runs no task. Tokio's stdin would start and end
    // threads of its own, and so disturb the figures.
    for _ in std::io::stdin().lines().map_while(Result::ok) {
        println!("{}", number().await);
    }
}

fn mib(process: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).expect("Linux's /proc");
    let size = status.lines().find_map(|line| line.strip_prefix(field));
    let kib = size.expect("a size").trim_end_matches("kB").trim();
    kib.parse::<f64>().expect("a size in KiB") / 1024.0
}

/// From `schedstat`, which counts nanoseconds. `stat` counts ticks of 10 ms, which is as much as
/// an idle process uses in a minute.
fn cpu_time(process: u32) -> Duration {
    let threads = fs::read_dir(format!("/proc/{process}/task")).expect("Linux's /proc");
    let nanos = threads.map(|thread| {
        let path = thread.expect("a thread").path().join("schedstat");
        let text = fs::read_to_string(path).expect("a kernel with scheduler statistics");
        let first = text.split(' ').next().unwrap_or_default();
        first.parse::<u64>().expect("nanoseconds")
    });
    Duration::from_nanos(nanos.sum())
}
