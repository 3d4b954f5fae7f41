//! Telling a script's own errors from the server's, whose codes it may borrow.

use std::collections::VecDeque;

use parking_lot::Mutex;

/// The codes that mean something here, each with words that are in the server's own sentences.
const SERVERS: [(&str, &[&str]); 17] = [
    ("ASK", &[":"]),
    ("BUSY", &["is busy", "module"]),
    ("CLUSTERDOWN", &["cluster is down", "slot not served"]),
    ("CROSSSLOT", &["same slot"]),
    ("DENIED", &["protected mode"]),
    ("LOADING", &["loading the dataset"]),
    ("MASTERDOWN", &["link with"]),
    (
        "MISCONF",
        &["configured to save", "errors writing", "to disk"],
    ),
    ("MOVED", &[":"]),
    ("NOAUTH", &["authentication required"]),
    ("NOPERM", &["no permissions"]),
    ("NOREPLICAS", &["not enough good"]),
    ("NOSCRIPT", &["no matching script"]),
    ("OOM", &["maxmemory", "allow-oom"]),
    ("READONLY", &["read only", "read-only", "readonly replica"]),
    ("TRYAGAIN", &["multiple keys"]),
    ("WRONGPASS", &["invalid username"]),
];

const KEPT: usize = 256;

/// The latest such errors. The driver's error has no place to say where it came from.
static BORROWED: Mutex<VecDeque<u64>> = Mutex::new(VecDeque::new());

fn hash(code: &str, detail: &str) -> u64 {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
    BuildHasherDefault::<DefaultHasher>::default().hash_one((code, detail))
}

/// Takes in the error of a script, and remembers it if it only looks like the server's.
pub(super) fn note(code: &str, detail: &str) {
    let Some((_, words)) = SERVERS.iter().find(|(known, _)| *known == code) else {
        return;
    };
    let text = detail.to_ascii_lowercase();
    if !words.iter().any(|words| text.contains(words)) {
        let (own, mut all) = (hash(code, detail), BORROWED.lock());
        all.retain(|other| *other != own);
        all.truncate(KEPT - 1);
        all.push_front(own);
    }
}

pub(super) fn is_own(code: &str, detail: &str) -> bool {
    BORROWED.lock().contains(&hash(code, detail))
}
