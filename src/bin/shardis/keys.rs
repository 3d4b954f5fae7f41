//! Keys read from a file or a pipe.

use std::io::{self, BufRead, BufReader, Read};

/// A line's text, or why it has none.
pub(crate) type Line = Result<String, &'static str>;

/// Lines of text, with no line end and no byte-order mark.
pub(crate) struct Lines {
    input: BufReader<Box<dyn Read>>,
    number: usize,
}

impl Lines {
    pub(crate) fn new(input: impl Read + 'static) -> Self {
        Self {
            input: BufReader::new(Box::new(input)),
            number: 0,
        }
    }

    /// Whether the next line needs another read, which may have to wait.
    pub(crate) fn is_drained(&self) -> bool {
        self.input.buffer().is_empty()
    }

    /// The next line with its number. An empty one is a key only where `blanks` says so.
    pub(crate) fn next(&mut self, blanks: bool) -> io::Result<Option<(usize, Line)>> {
        loop {
            let mut line = Vec::new();
            self.number += 1;
            let read = self.input.read_until(b'\n', &mut line).map_err(|error| {
                io::Error::other(format!(
                    "cannot read line {} of the keys: {error}",
                    self.number
                ))
            })?;
            if read == 0 {
                return Ok(None);
            }
            let Ok(line) = String::from_utf8(line) else {
                return Ok(Some((self.number, Err("the key is not UTF-8"))));
            };
            let mut key = line.strip_suffix('\n').unwrap_or(&line);
            key = key.strip_suffix('\r').unwrap_or(key);
            if self.number == 1 {
                key = key.strip_prefix('\u{feff}').unwrap_or(key);
            }
            if blanks || !key.trim().is_empty() {
                return Ok(Some((self.number, Ok(key.to_owned()))));
            }
        }
    }
}
