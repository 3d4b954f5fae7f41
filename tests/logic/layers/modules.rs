//! Reads what each module of a crate defines, imports and mentions. Test code is left out.

use std::collections::{BTreeMap, BTreeSet};

use super::tokens::{is_word, nesting, past_group, tokens};

/// A path as its segments. That of a module starts below the crate's root.
pub(super) type Path<'a> = Vec<&'a str>;

/// The text of each file, by its path from the folder of the crate's root.
pub(super) type Sources = BTreeMap<String, String>;

const DEFINES: [&str; 7] = ["const", "enum", "fn", "static", "struct", "trait", "type"];

#[derive(Default)]
pub(super) struct Module<'a> {
    pub(super) file: &'a str,
    pub(super) items: BTreeSet<&'a str>,
    pub(super) imports: Vec<Import<'a>>,
    /// The paths in its code, those of one word too.
    pub(super) mentions: BTreeSet<Path<'a>>,
    /// The macros that it calls where an item may stand.
    calls: Vec<&'a str>,
}

pub(super) struct Import<'a> {
    pub(super) name: &'a str,
    pub(super) path: Path<'a>,
    pub(super) public: bool,
}

/// The modules of the crate whose root is the file `root`.
pub(super) fn read<'a>(sources: &'a Sources, root: &'a str) -> BTreeMap<Path<'a>, Module<'a>> {
    let mut reader = Reader {
        sources,
        modules: BTreeMap::new(),
        macros: BTreeMap::new(),
    };
    reader.module(Vec::new(), root, &tokens(&sources[root]));
    for module in reader.modules.values_mut() {
        let made = (module.calls.iter()).filter_map(|name| reader.macros.get(name));
        module.items.extend(made.flatten());
    }
    reader.modules
}

struct Reader<'a> {
    sources: &'a Sources,
    modules: BTreeMap<Path<'a>, Module<'a>>,
    /// The items that each macro defines where it is called.
    macros: BTreeMap<&'a str, Vec<&'a str>>,
}

impl<'a> Reader<'a> {
    fn module(&mut self, path: Path<'a>, file: &'a str, code: &[&'a str]) {
        let mut module = Module {
            file,
            ..Module::default()
        };
        let (mut at, mut depth, mut public) = (0, 0, false);
        while at < code.len() {
            let follows_pub = std::mem::replace(&mut public, code[at] == "pub");
            let child = |name| [&path[..], &[name]].concat();
            at = match code[at..] {
                ["#", "[", "cfg", "(", "test" | "doctest", ")", "]", ..] => past_item(code, at),
                ["pub", "(", ..] => past_group(code, at + 1),
                ["mod", name, ";", ..] => {
                    self.file(child(name));
                    at + 3
                }
                ["mod", name, "{", ..] => {
                    let end = past_group(code, at + 2);
                    self.module(child(name), file, &code[at + 3..end - 1]);
                    end
                }
                // `use<..>` lists what an `impl Trait` captures.
                ["use", next, ..] if next != "<" => {
                    let end = at + code[at..].iter().position(|&t| t == ";").unwrap();
                    module.import(&code[at + 1..=end], follows_pub);
                    end
                }
                ["macro_rules", "!", name, ..] => {
                    let body = code[at..past_group(code, at + 3)].windows(3);
                    // Only what has a visibility, `pub` or `pub(..)`, can be named from elsewhere.
                    let made =
                        body.filter(|w| matches!(w[0], "pub" | ")") && DEFINES.contains(&w[1]));
                    self.macros.insert(name, made.map(|w| w[2]).collect());
                    module.items.insert(name);
                    at + 3
                }
                [keyword, name, ..] if depth == 0 && DEFINES.contains(&keyword) => {
                    module.items.insert(name);
                    at + 1
                }
                [".", member, ..] if is_word(member) && code[at - 1] != "." => at + 2,
                [word, ..] if is_word(word) => {
                    let mut mention = vec![word];
                    while let ["::", next, ..] = code[at + 1..]
                        && is_word(next)
                    {
                        mention.push(next);
                        at += 2;
                    }
                    if depth == 0 && code.get(at + 1) == Some(&"!") {
                        module.calls.push(code[at]);
                    }
                    module.mentions.insert(mention);
                    at + 1
                }
                _ => {
                    depth += nesting(code[at]);
                    at + 1
                }
            };
        }
        self.modules.insert(path, module);
    }

    fn file(&mut self, path: Path<'a>) {
        let stem = path.join("/");
        let files = [format!("{stem}.rs"), format!("{stem}/mod.rs")];
        let found = (files.iter()).find_map(|file| self.sources.get_key_value(file));
        assert!(found.is_some(), "no file holds the module {stem}");
        let (file, source) = found.unwrap();
        self.module(path, file, &tokens(source));
    }
}

impl<'a> Module<'a> {
    /// Takes in the tokens after a `use`, up to and with the semicolon.
    fn import(&mut self, tree: &[&'a str], public: bool) {
        let (mut path, mut forks, mut name) = (Vec::new(), Vec::new(), None);
        let mut tree = tree.iter().copied();
        while let Some(token) = tree.next() {
            match token {
                // A leading `::` stays, and so the path names nothing in this crate.
                "::" if path.is_empty() => path.push(token),
                "::" | "$" => {}
                "{" => forks.push(path.len()),
                "as" => name = tree.next(),
                "self" if !path.is_empty() => name = path.last().copied(),
                "," | "}" | ";" => {
                    if let Some(name) = name.take() {
                        let path = path.clone();
                        self.imports.push(Import { name, path, public });
                    }
                    path.truncate(forks.last().copied().unwrap_or(0));
                    if token == "}" {
                        forks.pop();
                    }
                }
                segment => {
                    path.push(segment);
                    name = Some(segment);
                }
            }
        }
    }
}

/// The index just past the item, field or statement whose attributes start at `at`.
fn past_item(code: &[&str], mut at: usize) -> usize {
    loop {
        at = match code[at] {
            ";" | "," => return at + 1,
            "}" => return at,
            "{" => return past_group(code, at),
            "(" | "[" => past_group(code, at),
            _ => at + 1,
        };
    }
}
