//! Reading a text file as editors save it.

use std::{fs::File, io::Read, path::Path};

const LARGEST: u64 = 16 << 20;
const TOO_LARGE: &str = "the file is over 16 MiB; is it the right one?";
const REMEDY: &str = "save the file as UTF-8";

pub(super) fn read(path: &Path) -> Result<String, String> {
    let unreadable = |error| format!("cannot be read: {error}");
    let file = File::open(path).map_err(unreadable)?;
    check_size(file.metadata().map_err(unreadable)?.len())?;
    // A pipe or a device has no size to check beforehand.
    let mut bytes = Vec::new();
    let read = file.take(LARGEST + 1).read_to_end(&mut bytes);
    check_size(read.map_err(unreadable)? as u64)?;
    decode(bytes)
}

pub(super) fn check_size(bytes: u64) -> Result<(), String> {
    (bytes <= LARGEST)
        .then_some(())
        .ok_or_else(|| TOO_LARGE.into())
}

fn decode(bytes: Vec<u8>) -> Result<String, String> {
    // With no mark, UTF-16 shows in the zero beside the first character, which is always ASCII.
    let unit = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(format!("the file is UTF-32, or not text; {REMEDY}"));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, ..] => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes).map_err(|error| {
                let line = line_of(error.as_bytes(), error.utf8_error().valid_up_to());
                format!("line {line} is neither UTF-8 nor UTF-16; {REMEDY}")
            });
        }
    };
    let (pairs, odd) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    let text = text.ok().filter(|_| odd.is_empty());
    text.ok_or_else(|| format!("the file is damaged UTF-16; {REMEDY}"))
}

/// The text with no byte-order mark, and with plain line ends.
pub(super) fn normalize(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}');
    text.replace("\r\n", "\n").replace('\r', "\n")
}

pub(super) fn line_of(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|b| **b == b'\n').count()
}
