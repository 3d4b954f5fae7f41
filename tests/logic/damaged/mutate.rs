//! Seeded damage, the same for every format.

use std::ops::Range;

use fastrand::Rng;

/// At and past the ends of each width, and some that fit but would be costly as a capacity.
const NUMBERS: &str = "0 -1 65536 50000000 2147483648 4294967295 4294967296 9223372036854775807 \
    -9223372036854775809 18446744073709551615 18446744073709551616 1e999 0.00000000001 nan inf \
    340282366920938463463374607431768211456";

/// Lengths with nothing behind them: CBOR's bytes, text, array and map, and then BSON's.
const LENGTHS: &[&[u8]] = &[
    b"\x5a\x04\0\0\0",
    b"\x7a\x04\0\0\0",
    b"\x9a\x04\0\0\0",
    b"\xba\0\x10\0\0",
    b"\x5b\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\x7b\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\x9b\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\xbb\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\0\0\0\x04",
    b"\xff\xff\xff\x7f",
    b"\xff\xff\xff\xff",
];

/// What opens and what closes one level, in JSON, TOML and CBOR.
const LEVELS: &[(&[u8], &[u8])] = &[
    (b"[", b"]"),
    (b"{\"a\":", b"}"),
    (b"{a=", b"}"),
    (b"a.", b""),
    (b"\x81", b""),
    (b"\x9f", b"\xff"),
    (b"\xa1\x61a", b""),
    (b"\xc6", b""),
];

/// Characters of every width, one that grows in lower case, and escapes that name none.
const ODD_TEXT: &[&str] = &[
    "é", "–", "🦀", "İ", "٣", "\u{feff}", "\u{202e}", "\0", "\r", "\n", "\\ud800", "%ff", "${",
];

const NOT_UTF8: &[&[u8]] = &[b"\xff", b"\x80", b"\xc0\xaf", b"\xe2\x82", b"\xed\xa0\x80"];

/// One of the valid inputs, with one to three faults. Most have one, since a parser that stops at
/// the first fault never sees the others.
pub(super) fn damage(valid: &[Vec<u8>], seed: u64) -> Vec<u8> {
    let rng = &mut Rng::with_seed(seed);
    let mut bytes = pick(rng, valid).clone();
    for _ in 0..*pick(rng, &[1, 1, 1, 2, 3]) {
        let donor = pick(rng, valid);
        let (place, with) = fault(rng, &bytes, donor);
        bytes.splice(place, with);
    }
    bytes
}

/// A part of `bytes`, and what to put in its place.
fn fault(rng: &mut Rng, bytes: &[u8], donor: &[u8]) -> (Range<usize>, Vec<u8>) {
    let part = span(rng, bytes);
    let (at, old) = (part.start, &bytes[part.clone()]);
    let over = |new: &[u8]| (at..bytes.len().min(at + new.len()), new.to_vec());
    match rng.u8(..12) {
        0 | 1 => over(&[old.first().unwrap_or(&0) ^ (1 << rng.u8(..8))]),
        2 => (at..bytes.len(), Vec::new()),
        3 => (part, Vec::new()),
        4 => (part, donor[span(rng, donor)].to_vec()),
        5 => (part, old.repeat(*pick(rng, &[2, 3, 20, 500]))),
        6 | 7 => {
            let number = rng.choice(NUMBERS.split(' ').collect::<Vec<_>>()).unwrap();
            (digits_from(bytes, at), number.into())
        }
        8 => match (*pick(rng, LENGTHS), rng.bool()) {
            (length, true) => over(length),
            (length, false) => (at..at, length.to_vec()),
        },
        9 => {
            // Around a number, where a value is due: elsewhere the first bracket ends the parse.
            let value = digits_from(bytes, at);
            let (open, close) = pick(rng, LEVELS);
            let depth = *pick(rng, &[2, 25, 70, 1000, 10_000]);
            let inner = &bytes[value.clone()];
            let nested = [&open.repeat(depth), inner, &close.repeat(depth)];
            (value, nested.concat())
        }
        10 => (at..at, pick(rng, ODD_TEXT).as_bytes().to_vec()),
        _ => (at..at, pick(rng, NOT_UTF8).to_vec()),
    }
}

fn span(rng: &mut Rng, bytes: &[u8]) -> Range<usize> {
    let start = rng.usize(..=bytes.len());
    start..bytes.len().min(start + rng.usize(1..=32))
}

/// The next run of digits, or else the empty place at `at`.
fn digits_from(bytes: &[u8], at: usize) -> Range<usize> {
    let skipped = bytes[at..].iter().position(u8::is_ascii_digit);
    let start = at + skipped.unwrap_or(0);
    let digits = bytes[start..].iter().take_while(|b| b.is_ascii_digit());
    start..start + digits.count()
}

fn pick<'a, T>(rng: &mut Rng, items: &'a [T]) -> &'a T {
    &items[rng.usize(..items.len())]
}
