//! The `shardis` command, as far as it needs no server.

use std::{
    io::Write,
    process::{Command, Stdio},
};

use tempfile::TempDir;

/// A folder with `old.toml` and `new.toml`, each the cluster `x`.
struct Desk(TempDir);

fn cluster(head: &str, shards: &[(&str, &str)]) -> String {
    let shard = |(id, keys): &(&str, &str)| {
        format!("[[clusters.x.shards]]\nid = '{id}'\nurl = 'sqlite://{id}.db'\n{keys}\n")
    };
    format!(
        "[clusters.x]\n{head}\n{}",
        shards.iter().map(shard).collect::<String>()
    )
}

fn by(routing: &str, ids: &str) -> String {
    let shards: Vec<_> = ids.split(' ').map(|id| (id, "")).collect();
    cluster(&format!("routing = '{routing}'"), &shards)
}

impl Desk {
    fn new(old: &str, new: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("old.toml"), old).unwrap();
        std::fs::write(folder.path().join("new.toml"), new).unwrap();
        Self(folder)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_shardis"));
        command.args(line.split(' ')).current_dir(&self.0);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    /// The exit code, the output and the errors.
    fn run(&self, line: &str, input: impl AsRef<[u8]>) -> (i32, String, String) {
        let mut child = self.command(line).spawn().unwrap();
        child
            .stdin
            .take()
            .unwrap()
            .write_all(input.as_ref())
            .unwrap();
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        (
            output.status.code().unwrap(),
            text(output.stdout),
            text(output.stderr),
        )
    }

    fn plan(&self) -> String {
        let (code, output, errors) = self.run("plan old.toml new.toml", "");
        assert_eq!((code, errors.as_str()), (0, ""));
        output
    }
}

#[test]
fn route_prints_each_key_with_its_owner() {
    let desk = Desk::new(&by("modulo", "a b c"), "");
    let routed = (0, "4\tb\n-1\tc\n".into(), String::new());
    assert_eq!(desk.run("route old.toml --type int 4 -1", ""), routed);
    assert_eq!(
        desk.run("route old.toml --type int", "\u{feff}4\r\n\r\n-1"),
        routed
    );
}

#[test]
fn route_names_a_bad_key_and_goes_on() {
    let desk = Desk::new(&by("modulo", "a b c"), "");
    let complaint = "shardis: line 2: the key \"x\" is not an integer\n";
    let expected = (2, "4\tb\n5\tc\n".into(), complaint.into());
    assert_eq!(desk.run("route old.toml --type int", "4\nx\n5\n"), expected);
    let complaint = "shardis: line 2: the key is not UTF-8\n";
    let expected = (2, "4\tb\n5\tc\n".into(), complaint.into());
    assert_eq!(
        desk.run("route old.toml --type int", b"4\n\xff\n5\n"),
        expected
    );
    let (code, _, errors) = desk.run("route old.toml --type text 4", "");
    assert!(
        code == 2 && errors.contains("places integer keys, not text"),
        "{errors}"
    );
}

#[test]
fn route_needs_a_name_among_several_clusters() {
    let desk = Desk::new(include_str!("golden/topology-v1.toml"), "");
    let (code, _, errors) = desk.run("route old.toml --type int 7", "");
    assert!(code == 2 && errors.contains("--cluster"), "{errors}");
    assert_eq!(
        desk.run("route old.toml --cluster tenants --type int 7", "")
            .1,
        "7\tb\n"
    );
}

#[test]
fn a_closed_pipe_is_no_error() {
    let desk = Desk::new(&by("jump", "a b"), &by("jump", "a b c"));
    for line in ["route old.toml --type int 1", "plan old.toml new.toml"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = desk.command(line).stdout(writer).output().unwrap();
        assert_eq!(
            (output.status.code(), output.stderr),
            (Some(0), Vec::new()),
            "{line}"
        );
    }
}

#[test]
fn check_exits_by_what_it_finds_and_uses_no_colour_in_a_pipe() {
    let head = "health = { policy = 'no-op', probe_timeout = '1m' }\nstore.degraded_after = '1m'";
    let desk = Desk::new(&cluster(head, &[("a", "")]), "[clusters.x]\nrouting = 5");
    let (code, table, _) = desk.run("check old.toml", "");
    assert!(
        code == 1 && table.contains("unhealthy") && !table.contains('\x1b'),
        "{table}"
    );

    std::fs::write(desk.0.path().join("a.db"), "").unwrap();
    let (code, table, _) = desk.run("check old.toml", "");
    assert!(
        code == 0 && table.ends_with("1 of 1 nodes healthy\n"),
        "{table}"
    );

    for (file, why) in [
        ("new.toml", "new.toml: line 2: "),
        ("none.toml", "cannot be read"),
    ] {
        let (code, _, errors) = desk.run(&format!("check {file}"), "");
        assert!(code == 2 && errors.contains(why), "{errors}");
    }
}

#[test]
fn plan_gives_the_share_that_moves_and_between_which_shards() {
    assert_eq!(
        Desk::new(&by("modulo", "a b"), &by("modulo", "a b c d")).plan(),
        "x: 50.0% of keys would move (100000 of 200000 in an even sample)\n  \
         a -> c  25.0%\n  b -> d  25.0%\n"
    );
    let reordered = Desk::new(&by("rendezvous", "a b c"), &by("rendezvous", "c a b")).plan();
    assert!(reordered.starts_with("x: 0% of keys"), "{reordered}");
}

#[test]
fn plan_lists_ranges_and_pins_and_guesses_no_share_of_an_open_range() {
    let head = "routing = 'directory'\nfallback = 'ranges'";
    let old = cluster(head, &[("a", "ranges = [{ from = 0 }]"), ("b", "")]);
    let split = [
        ("a", "ranges = [{ from = 0, below = 10 }]"),
        ("b", "ranges = [{ from = 10 }]\npinned = [3]"),
    ];
    let desk = Desk::new(&old, &cluster(head, &split));
    let exact = "  a -> b  keys from 10\n  a -> b  key 3\n";
    let unknown = "x: the share that would move depends on your keys; give them with --keys\n";
    assert_eq!(desk.plan(), format!("{unknown}{exact}"));
    let (_, counted, _) = desk.run(
        "plan old.toml new.toml --keys - --type int",
        "1\n2\n4\n50\n",
    );
    assert!(
        counted.starts_with("x: 25.0% of keys would move (1 of 4 in your keys)"),
        "{counted}"
    );
}

#[test]
fn check_creates_no_file() {
    let by_url = cluster("", &[("a", "")]).replace("a.db", "a.db?mode=rwc");
    let by_option = cluster("store.create_if_missing = true", &[("a", "")]);
    let desk = Desk::new(&by_option, &by_url);
    for line in ["check old.toml", "check new.toml"] {
        assert_eq!(desk.run(line, "").0, 1);
        assert!(!desk.0.path().join("a.db").exists());
    }
}

fn one_range(ends: &str) -> String {
    let ranges = format!("ranges = [{{ {ends} }}]");
    cluster("routing = 'ranges'", &[("a", &ranges)])
}

#[test]
fn plan_lists_the_ranges_that_lose_their_shard() {
    for (new, lost) in [
        ("from = 50, below = 100", "keys from 100"),
        ("from = 60", "keys from 50 and below 60"),
        ("below = 'm'", "keys from 50"),
    ] {
        let plan = Desk::new(&one_range("from = 50"), &one_range(new)).plan();
        let listed = format!("--keys\n  a -> (no shard)  {lost}\n");
        assert!(plan.ends_with(&listed), "{plan}");
    }
    let wider = Desk::new(&one_range("from = 50"), &one_range("from = 0"));
    assert_eq!(wider.plan(), "x: 0% of keys would move\n");
}

#[test]
fn plan_asks_for_keys_between_a_hash_and_ranges() {
    let plan = Desk::new(&by("jump", "a"), &one_range("from = 0, below = 9")).plan();
    assert!(plan.ends_with("give them with --keys\n"), "{plan}");
}

#[test]
fn plan_says_how_many_keys_it_left_out() {
    let desk = Desk::new(&one_range("from = 50"), &one_range("from = 50"));
    let (_, plan, _) = desk.run("plan old.toml new.toml --keys - --type int", "50\n1\n2\n");
    let note = "left out: 2 with no shard in the old file, the first on line 2\n";
    assert!(plan.ends_with(note), "{plan}");
}
