//! Follows each path to the file that defines its item, and looks for circles.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::modules::{self, Module, Path, Sources};

/// For each file or folder, the siblings that it uses, with the paths that show it.
type Graph<'a> = BTreeMap<&'a str, BTreeMap<&'a str, BTreeSet<String>>>;

/// Every circle of imports in a crate, and every path that leads nowhere.
pub(super) fn problems(sources: &Sources, root: &str) -> Vec<String> {
    let tree = Tree(modules::read(sources, root));
    let (mut graph, mut problems) = (Graph::new(), Vec::new());
    for (at, module) in &tree.0 {
        let imports = module.imports.iter().map(|i| (&i.path, i.public));
        for (path, re_export) in imports.chain(module.mentions.iter().map(|path| (path, false))) {
            let (file, shown) = (module.file, path.join("::"));
            match tree.resolve(at, path) {
                Target::Unknown => problems.push(format!("{file}: cannot resolve {shown}")),
                Target::Item(home) if re_export && home.starts_with(at) => {}
                Target::Item(home) if tree.0[&home].file != file => {
                    let (from, to) = siblings(file, tree.0[&home].file);
                    let uses = graph.entry(from).or_default().entry(to).or_default();
                    uses.insert(format!("{file} uses {shown}"));
                }
                // A module's name is no use of it: the paths that go on from that name are.
                Target::Item(_) | Target::Module(_) | Target::Outside => {}
            }
        }
    }
    let circles = graph.keys().filter_map(|start| circle(&graph, start));
    for circle in circles.collect::<BTreeSet<_>>() {
        let mut text = format!("a circle: {}", circle.join(", "));
        for (from, to) in circle.iter().zip(circle.iter().cycle().skip(1)) {
            text.extend(graph[from][to].iter().map(|line| format!("\n  {line}")));
        }
        problems.push(text);
    }
    problems
}

struct Tree<'a>(BTreeMap<Path<'a>, Module<'a>>);

enum Target<'a> {
    /// An item, by the module that defines it.
    Item(Path<'a>),
    Module(Path<'a>),
    /// Something of another crate's, or a local name.
    Outside,
    Unknown,
}

impl<'a> Tree<'a> {
    fn resolve(&self, from: &[&'a str], path: &[&'a str]) -> Target<'a> {
        let mut target = Target::Module(from.to_vec());
        for (index, &name) in path.iter().enumerate() {
            let Target::Module(at) = target else { break };
            target = match name {
                "crate" => Target::Module(Vec::new()),
                "self" => Target::Module(at),
                "super" if !at.is_empty() => Target::Module(at[..at.len() - 1].to_vec()),
                _ => match self.find(&at, name, index + 1 == path.len()) {
                    Some(found) => found,
                    None if index == 0 => Target::Outside,
                    None => Target::Unknown,
                },
            };
        }
        target
    }

    /// A module and a function may share a name. Only the `last` of a path can be the function.
    fn find(&self, at: &[&'a str], name: &'a str, last: bool) -> Option<Target<'a>> {
        let (module, child) = (&self.0[at], [at, &[name]].concat());
        let child = self.0.contains_key(&child).then_some(Target::Module(child));
        if child.is_some() && !last {
            return child;
        }
        if module.items.contains(name) {
            return Some(Target::Item(at.to_vec()));
        }
        match module.imports.iter().find(|import| import.name == name) {
            // As in `pub use sqlx`, which would else be looked up in itself.
            Some(import) if import.path[0] == name && child.is_none() => Some(Target::Outside),
            Some(import) => Some(self.resolve(at, &import.path)),
            None => child,
        }
    }
}

/// The two entries of one folder that are, or hold, the two files.
///
/// A circle of files is also one of the entries of the lowest folder that holds them all, so one
/// graph finds both kinds.
fn siblings<'a>(a: &'a str, b: &'a str) -> (&'a str, &'a str) {
    let shared = a.split('/').zip(b.split('/')).take_while(|(a, b)| a == b);
    let folder: usize = shared.map(|(name, _)| name.len() + 1).sum();
    let entry = |file: &'a str| match file[folder..].find('/') {
        Some(slash) => &file[..=folder + slash],
        None => file,
    };
    (entry(a), entry(b))
}

/// The shortest circle through `start`, from its least member on.
fn circle<'a>(graph: &Graph<'a>, start: &'a str) -> Option<Vec<&'a str>> {
    let (mut ways, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(mut way) = ways.pop_front() {
        for &next in graph.get(way.last()?).into_iter().flat_map(BTreeMap::keys) {
            if next == start {
                let least = (0..way.len()).min_by_key(|&index| way[index])?;
                way.rotate_left(least);
                return Some(way);
            }
            if seen.insert(next) {
                ways.push_back([&way[..], &[next]].concat());
            }
        }
    }
    None
}
