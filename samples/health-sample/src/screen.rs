//! Printing, colour and line breaks.

use std::io::{self, IsTerminal, Write};

const WIDTH: usize = 100;

/// As `println!`, but a closed pipe is an error and not a panic, so that cleaning up still runs.
pub(crate) fn say(text: impl AsRef<str>) -> io::Result<()> {
    writeln!(io::stdout(), "{}", text.as_ref())
}

pub(crate) fn heading(text: impl AsRef<str>) -> io::Result<()> {
    say(format!("\n{}", Style::Bold.paint(text.as_ref())))
}

/// Each value is the style's ANSI code.
#[derive(Clone, Copy)]
pub(crate) enum Style {
    Bold = 1,
    Dim = 2,
    Bad = 31,
    Good = 32,
    Warning = 33,
}

impl Style {
    pub(crate) fn paint(self, text: &str) -> String {
        let refused = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
        if refused || !io::stdout().is_terminal() {
            return text.to_owned();
        }
        format!("\x1b[{}m{text}\x1b[0m", self as u8)
    }
}

/// Breaks text that starts at column `indent` into lines that all start there.
pub(crate) fn wrap(text: &str, indent: usize) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if indent + line.chars().count() + word.chars().count() < WIDTH => {
                line.push(' ');
                line.push_str(word);
            }
            _ => lines.push(word.to_owned()),
        }
    }
    lines.join(&format!("\n{:indent$}", ""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_may_fill_the_width_and_a_long_word_stays_whole() {
        let margin = " ".repeat(WIDTH - 7);
        assert_eq!(
            wrap("one two six ten. extraordinary", margin.len()),
            format!("one two\n{margin}six\n{margin}ten.\n{margin}extraordinary")
        );
    }
}
