//! `shardis route`.

use std::{
    fmt::Display,
    io::{self, BufWriter, Write},
    path::PathBuf,
    process::ExitCode,
};

use shardis::{
    Placement,
    config::{KeyType, TopologyFile},
};

use crate::{
    keys::Lines,
    output::{BAD_INPUT, Fallible, complain, unless_closed},
};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The topology file.
    file: PathBuf,
    /// The cluster, if the file has several.
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
    /// The type of the keys: int, text, uuid, object-id or bytes (in hexadecimal).
    #[arg(long = "type", value_name = "TYPE")]
    key_type: KeyType,
    /// The keys. With none, they are read from standard input, one to a line.
    #[arg(value_name = "KEY", allow_negative_numbers = true)]
    keys: Vec<String>,
}

pub(crate) fn run(arguments: &Arguments) -> Fallible<ExitCode> {
    let file = TopologyFile::load(&arguments.file)?;
    let names: Vec<_> = file.clusters().map(|(name, _)| name).collect();
    let name = match (&arguments.cluster, &names[..]) {
        (Some(name), _) => name.as_str(),
        (None, [only]) => only,
        (None, _) => Err(format!(
            "choose one of the clusters {names:?} with --cluster"
        ))?,
    };
    let mut router = Router {
        placement: file.cluster(name)?.placement(),
        key_type: arguments.key_type,
        out: BufWriter::new(io::stdout().lock()),
        code: ExitCode::SUCCESS,
    };
    unless_closed(router.route_all(&arguments.keys))?;
    Ok(router.code)
}

struct Router<'a, W> {
    placement: &'a Placement,
    key_type: KeyType,
    out: W,
    code: ExitCode,
}

impl<W: Write> Router<'_, W> {
    fn route_all(&mut self, keys: &[String]) -> io::Result<()> {
        for (number, key) in (1..).zip(keys) {
            self.route("key", number, key)?;
        }
        if keys.is_empty() {
            let mut lines = Lines::new(io::stdin());
            while let Some((number, key)) = lines.next(self.key_type == KeyType::Text)? {
                match key {
                    Ok(key) => self.route("line", number, &key)?,
                    Err(why) => self.refuse("line", number, &why)?,
                }
                // Whoever sends one key at a time is waiting for its answer.
                if lines.is_drained() {
                    self.out.flush()?;
                }
            }
        }
        self.out.flush()
    }

    fn route(&mut self, unit: &str, number: usize, text: &str) -> io::Result<()> {
        let owner = || -> Fallible<_> { Ok(self.placement.owner(&self.key_type.parse(text)?)?) };
        match owner() {
            Ok(owner) => writeln!(self.out, "{}\t{owner}", on_one_line(text)),
            Err(error) => self.refuse(unit, number, &error),
        }
    }

    fn refuse(&mut self, unit: &str, number: usize, why: &dyn Display) -> io::Result<()> {
        self.code = ExitCode::from(BAD_INPUT);
        self.out.flush()?;
        complain(&format_args!("{unit} {number}: {why}"));
        Ok(())
    }
}

/// Escapes the control characters that would break the columns or reach a terminal.
fn on_one_line(key: &str) -> String {
    let mut line = String::with_capacity(key.len());
    for c in key.chars() {
        if c.is_control() {
            line.extend(c.escape_default());
        } else {
            line.push(c);
        }
    }
    line
}
