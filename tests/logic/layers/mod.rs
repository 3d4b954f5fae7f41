//! Imports point down: between the crates, and between the files and folders of each.
//!
//! A file uses another when it names an item that is defined there. A `mod` line, a parent's
//! re-export, a test and a doc link are no use. Nor is a method call, whose type is not known here.

mod graph;
mod modules;
mod tokens;

use std::{fs, path::Path};

use graph::problems;
use modules::Sources;

const WORKSPACE: &str = env!("CARGO_MANIFEST_DIR");

/// Each crate below `shardis`, and those that it may know.
const LAYERS: [(&str, &[&str]); 5] = [
    ("shardis-core", &[]),
    ("shardis-query", &["shardis-core"]),
    ("shardis-probes", &["shardis-core"]),
    ("shardis-monitor", &["shardis-core"]),
    (
        "shardis-feed",
        &["shardis-core", "shardis-query", "shardis-probes"],
    ),
];

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let libraries = LAYERS.map(|(name, _)| (format!("{name}/src"), "lib.rs"));
    let top = [("src", "lib.rs"), ("src/bin/shardis", "main.rs")];
    let top = top.map(|(folder, root)| (folder.to_owned(), root));
    let mut report = String::new();
    for (folder, root) in libraries.into_iter().chain(top) {
        let found = problems(&sources(&Path::new(WORKSPACE).join(&folder)), root);
        report.extend(found.iter().map(|problem| format!("{folder}: {problem}\n")));
    }
    assert!(report.is_empty(), "\n{report}");
}

#[test]
fn each_crate_depends_only_on_those_below_it() {
    for entry in fs::read_dir(WORKSPACE).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if name.starts_with("shardis-") && entry.path().is_dir() {
            let layer = LAYERS.iter().find(|(known, _)| *known == name);
            let (_, below) = layer.unwrap_or_else(|| panic!("{name} has no place in LAYERS"));
            let manifest = fs::read_to_string(entry.path().join("Cargo.toml")).unwrap();
            for used in own_dependencies(&manifest.parse().unwrap()) {
                assert!(below.contains(&used.as_str()), "{name} depends on {used}");
            }
        }
    }
}

#[test]
fn a_dependency_is_found_under_any_heading_or_name() {
    let manifest = r#"
        dependencies = { tokio = "1", up = { package = "shardis-feed" } }
        target.'cfg(unix)'.dev-dependencies.shardis.workspace = true
    "#;
    let found = own_dependencies(&manifest.parse().unwrap());
    assert_eq!(found, ["shardis-feed", "shardis"]);
}

#[test]
fn a_circle_is_found_through_re_exports() {
    let found = check(&[
        ("lib.rs", "mod a; mod b; pub use {a::A, b::B as Bee};"),
        ("a.rs", "use crate::{Bee}; pub struct A(Bee);"),
        ("b.rs", "pub struct B; fn f() { super::A::new('\"'); }"),
    ]);
    assert_eq!(found, ["a circle: a.rs, b.rs"]);
}

#[test]
fn a_circle_is_found_between_a_parent_and_its_child() {
    let found = check(&[
        ("lib.rs", "mod a; pub use a::A; struct Parent(A);"),
        ("a.rs", "use super::Parent; pub struct A;"),
    ]);
    assert_eq!(found, ["a circle: a.rs, lib.rs"]);
}

#[test]
fn a_circle_is_found_between_folders_whose_files_have_none() {
    let found = check(&[
        ("lib.rs", "mod a; mod b;"),
        (
            "a/mod.rs",
            "pub mod low; use crate::b::deep; fn f(_: deep::B) {}",
        ),
        ("a/low.rs", "pub struct A;"),
        ("b/mod.rs", "pub mod deep; use crate::a::low::A;"),
        ("b/deep.rs", "pub struct B;"),
    ]);
    assert_eq!(found, ["a circle: a/, b/"]);
}

#[test]
fn tests_comments_and_strings_make_no_circle() {
    let a = r##"
        /// See [`crate::b::B`].
        pub const A: [&str; 2] = ["\" crate::b::B", r#"" crate::b::B"#];
        #[cfg(test)]
        mod tests { use crate::b::B; }
    "##;
    let b = "use crate::a::A; pub struct B;";
    let found = check(&[("lib.rs", "mod a; mod b;"), ("a.rs", a), ("b.rs", b)]);
    assert!(found.is_empty(), "{found:?}");
}

#[test]
fn a_name_that_cannot_be_resolved_is_a_failure() {
    let a = "use crate::Missing; use super::*;";
    let found = check(&[("lib.rs", "mod a;"), ("a.rs", a)]);
    let expected = ["crate::Missing", "super::*"];
    assert_eq!(found, expected.map(|p| format!("a.rs: cannot resolve {p}")));
}

/// The first line of each problem in a crate of these files.
fn check(files: &[(&str, &str)]) -> Vec<String> {
    let files = files.iter().map(|&(file, text)| (file.into(), text.into()));
    let first_line = |problem: &String| problem.lines().next().unwrap().to_owned();
    let found = problems(&files.collect(), "lib.rs");
    found.iter().map(first_line).collect()
}

fn sources(folder: &Path) -> Sources {
    let mut found = Sources::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let (name, path) = (entry.file_name().into_string().unwrap(), entry.path());
        if path.is_dir() {
            let below = sources(&path).into_iter();
            found.extend(below.map(|(file, text)| (format!("{name}/{file}"), text)));
        } else if name.ends_with(".rs") {
            found.insert(name, fs::read_to_string(path).unwrap());
        }
    }
    found
}

/// The crates of this workspace that a manifest depends on, in any way.
fn own_dependencies(manifest: &toml::Table) -> Vec<String> {
    let mut found = Vec::new();
    for (heading, value) in manifest {
        match value.as_table() {
            Some(list) if heading.ends_with("dependencies") => {
                for (name, entry) in list {
                    let package = entry.get("package").and_then(toml::Value::as_str);
                    found.push(package.unwrap_or(name).to_owned());
                }
            }
            Some(table) => found.extend(own_dependencies(table)),
            None => {}
        }
    }
    found.retain(|name| name.starts_with("shardis"));
    found
}
