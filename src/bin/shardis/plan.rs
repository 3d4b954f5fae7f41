//! `shardis plan`.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io,
    path::{Path, PathBuf},
    process::ExitCode,
};

use shardis::{
    Key, KeyRange, Placement, ShardId,
    config::{KeyType, TopologyFile},
};

use crate::{
    keys::Lines,
    output::{Fallible, print},
    table,
};

/// Enough for a share to be right to about a quarter of a percentage point.
const SAMPLE: i128 = 200_000;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The topology file as it is.
    old: PathBuf,
    /// The topology file as it would be.
    new: PathBuf,
    /// Only this cluster.
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
    /// Count your own keys, one to a line, in place of a sample. `-` is standard input.
    #[arg(long, value_name = "FILE", requires = "key_type")]
    keys: Option<PathBuf>,
    /// The type of those keys: int, text, uuid, object-id or bytes.
    #[arg(long = "type", value_name = "TYPE", requires = "keys")]
    key_type: Option<KeyType>,
}

pub(crate) fn run(arguments: &Arguments) -> Fallible<ExitCode> {
    let (old, new) = (
        TopologyFile::load(&arguments.old)?,
        TopologyFile::load(&arguments.new)?,
    );
    let mut names: BTreeSet<_> = old.clusters().chain(new.clusters()).map(|c| c.0).collect();
    if let Some(name) = &arguments.cluster {
        old.cluster(name).or_else(|_| new.cluster(name))?;
        names = [name.as_str()].into();
    }
    if arguments.keys.is_some() && names.len() > 1 {
        Err(format!(
            "say which of the clusters {names:?} the keys are of, with --cluster"
        ))?;
    }
    for name in names {
        let report = match (old.cluster(name), new.cluster(name)) {
            (Ok(old), Ok(new)) => compare(old.placement(), new.placement(), arguments)?,
            (Ok(_), Err(_)) => "only in the old file\n".into(),
            (Err(_), _) => "only in the new file\n".into(),
        };
        print(&format!("{name}: {report}"))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn compare(old: &Placement, new: &Placement, arguments: &Arguments) -> Fallible<String> {
    let mut tally = Tally {
        old,
        new,
        total: 0,
        moves: BTreeMap::new(),
    };
    let mut left_out = String::new();
    let counted = match arguments.keys.as_ref().zip(arguments.key_type) {
        Some((path, key_type)) => {
            if let Some((count, line)) = tally.add_file(path, key_type)? {
                left_out = format!(
                    "  left out: {count} with no shard in the old file, the first on line {line}\n"
                );
            }
            Some("your keys")
        }
        None => sample(old, new).map(|keys| {
            for key in keys {
                tally.add(&Key::Int(key));
            }
            "an even sample"
        }),
    };
    let exact = exact_moves(old, new);
    let share = match counted {
        Some(_) if tally.total == 0 => Err("none of the keys has a shard in the old file")?,
        Some(source) => tally.report(source),
        None if exact.is_empty() && span(old).and(span(new)).is_some() => {
            "0% of keys would move\n".into()
        }
        None => "the share that would move depends on your keys; give them with --keys\n".into(),
    };
    Ok(share + &indented(&exact) + &left_out)
}

/// Keys that stand for all keys. Any do for a hash; ranges need integers with both ends closed.
fn sample(old: &Placement, new: &Placement) -> Option<impl Iterator<Item = i128>> {
    let (start, end) = match span(old) {
        // A hash says nothing of where the keys lie, and the new ranges may miss any of them.
        None if span(new).is_some() => return None,
        None => (0, SAMPLE),
        Some((Some(Key::Int(start)), Some(Key::Int(end)))) => (*start, *end),
        Some(_) => return None,
    };
    let width = end.checked_sub(start)?;
    let count = width.min(SAMPLE);
    // One key from each equal stretch, at a scattered place in it, so that no modulus sees a pattern.
    let (stride, extra) = (width / count, width % count);
    let scatter = move |n| i128::from(Key::Int(n).stable_hash()) % stride;
    Some((0..count).map(move |n| start + n * stride + n * extra / count + scatter(n)))
}

type End<'a> = Option<&'a Key<'static>>;

/// The ends of all the ranges together, if the routing is by ranges.
fn span(placement: &Placement) -> Option<(End<'_>, End<'_>)> {
    let (first, last) = (placement.ranges().next()?, placement.ranges().last()?);
    Some((first.0.start(), last.0.end()))
}

/// The type of the keys that bound its ranges, if any do.
fn range_type(placement: &Placement) -> Option<&'static str> {
    let (first, _) = placement.ranges().next()?;
    first.start().or(first.end()).map(Key::type_name)
}

/// Where the new ranges send the old ranges' keys, in order. What they leave out has no shard.
fn destinations<'a>(old: &Placement, new: &'a Placement) -> Vec<(KeyRange, Option<&'a ShardId>)> {
    let Some((start, end)) = span(new) else {
        return Vec::new();
    };
    if range_type(old)
        .zip(range_type(new))
        .is_some_and(|(old, new)| old != new)
    {
        return vec![(KeyRange::from(..), None)];
    }
    let below = start.map(|start| (KeyRange::new(None, Some(start.clone())), None));
    let within = new.ranges().map(|(range, to)| (range.clone(), Some(to)));
    let above = end.map(|end| (KeyRange::new(Some(end.clone()), None), None));
    below.into_iter().chain(within).chain(above).collect()
}

/// The ranges and pinned keys that change hands or lose their shard, which a sample could miss.
fn exact_moves(old: &Placement, new: &Placement) -> Vec<Vec<String>> {
    let (mut rows, destinations) = (Vec::new(), destinations(old, new));
    for (before, from) in old.ranges() {
        for (after, to) in destinations.iter().filter(|(_, to)| *to != Some(from)) {
            let both = before.intersection(after);
            if !both.is_empty() {
                rows.push(vec![arrow(from, *to), both.to_string()]);
            }
        }
    }
    for key in old.pinned().chain(new.pinned()).collect::<BTreeSet<_>>() {
        if let Some((from, to)) = change(old, new, key).filter(|(from, to)| Some(*from) != *to) {
            rows.push(vec![arrow(from, to), format!("key {key}")]);
        }
    }
    rows
}

type Change<'a> = (&'a ShardId, Option<&'a ShardId>);

/// A key's owner before and after, if it had one before.
fn change<'a>(old: &'a Placement, new: &'a Placement, key: &Key<'_>) -> Option<Change<'a>> {
    Some((old.owner(key).ok()?, new.owner(key).ok()))
}

fn arrow(from: &ShardId, to: Option<&ShardId>) -> String {
    format!("{from} -> {}", to.map_or("(no shard)", ShardId::as_str))
}

fn indented(rows: &[Vec<String>]) -> String {
    let table = table::render(rows, |_, _, cell| cell);
    table.lines().map(|line| format!("  {line}\n")).collect()
}

struct Tally<'a> {
    old: &'a Placement,
    new: &'a Placement,
    total: u64,
    moves: BTreeMap<Change<'a>, u64>,
}

impl Tally<'_> {
    /// Counts a key if it has a shard in the old file, and says whether it has.
    fn add(&mut self, key: &Key<'_>) -> bool {
        let Some((from, to)) = change(self.old, self.new, key) else {
            return false;
        };
        self.total += 1;
        if Some(from) != to {
            *self.moves.entry((from, to)).or_default() += 1;
        }
        true
    }

    /// Returns how many keys were left out, if any were, and the line of the first.
    fn add_file(&mut self, path: &Path, key_type: KeyType) -> Fallible<Option<(u64, usize)>> {
        let mut left_out = None;
        let name = path.display();
        let mut lines = match path.to_str() {
            Some("-") => Lines::new(io::stdin()),
            _ => Lines::new(File::open(path).map_err(|error| format!("{name}: {error}"))?),
        };
        while let Some((number, text)) = lines.next(key_type == KeyType::Text)? {
            let parse = || -> Fallible<_> { Ok(key_type.parse(&text?)?) };
            let key = parse().map_err(|error| format!("{name}: line {number}: {error}"))?;
            if !self.add(&key) {
                left_out.get_or_insert((0, number)).0 += 1;
            }
        }
        Ok(left_out)
    }

    fn report(&self, source: &str) -> String {
        let share = |count: u64| match count as f64 * 100.0 / self.total as f64 {
            0.0 => "0%".to_owned(),
            ..0.05 => "under 0.1%".to_owned(),
            percent => format!("{percent:.1}%"),
        };
        let row = |((from, to), count): (&Change<'_>, &u64)| vec![arrow(from, *to), share(*count)];
        let (moved, total) = (self.moves.values().sum(), self.total);
        format!(
            "{} of keys would move ({moved} of {total} in {source})\n{}",
            share(moved),
            indented(&self.moves.iter().map(row).collect::<Vec<_>>())
        )
    }
}
