//! What every parser is held to, and proof that a breach is noticed.

use std::{
    hint::black_box,
    panic::{AssertUnwindSafe, catch_unwind},
};

use tokio::runtime::{Builder, Runtime};

use super::mutate::damage;

pub(super) const KIB: usize = 1024;

/// A parser may hold `base` bytes at once, and `per_byte` more for each byte of its input.
#[derive(Clone, Copy)]
pub(super) struct Property {
    pub(super) cases: u64,
    pub(super) base: usize,
    pub(super) per_byte: usize,
}

impl Property {
    /// As [`tally`](Self::tally), for a format in which some damage leaves a valid input.
    pub(super) fn check(self, valid: &[impl AsRef<[u8]>], accepts: impl FnMut(&[u8]) -> bool) {
        let (accepted, refused) = self.tally(valid, accepts);
        // With only refusals, the damage may never have got past a first check.
        let tally = format!("{accepted} damaged inputs accepted, {refused} refused");
        assert!(accepted > 0 && refused > 0, "{tally}");
        println!("{tally}");
    }

    /// Gives `accepts` each valid input and then damaged ones, and counts how many of those it
    /// accepted and refused. Only this thread's memory is measured.
    pub(super) fn tally(
        self,
        valid: &[impl AsRef<[u8]>],
        mut accepts: impl FnMut(&[u8]) -> bool,
    ) -> (u64, u64) {
        let valid: Vec<_> = valid.iter().map(|input| input.as_ref().to_vec()).collect();
        // Unmeasured, so that what is set up once is not charged to the first seed.
        for input in &valid {
            assert!(accepts(input), "refused: {}", input.escape_ascii());
        }
        let (mut accepted, mut refused) = (0, 0);
        for seed in 0..self.cases {
            let input = damage(&valid, seed);
            let mut verdict = None;
            let memory = allocation_counter::measure(|| {
                verdict = catch_unwind(AssertUnwindSafe(|| accepts(&input))).ok();
            });
            let (size, peak) = (input.len(), memory.bytes_max as usize);
            let start = input[..size.min(300)].escape_ascii();
            assert!(verdict.is_some(), "seed {seed} panicked, on {start}");
            let limit = self.base + self.per_byte * size;
            assert!(
                peak <= limit,
                "seed {seed} held {peak} bytes for an input of {size}, over {limit}, on {start}"
            );
            match verdict {
                Some(true) if valid.contains(&input) => {}
                Some(true) => accepted += 1,
                _ => refused += 1,
            }
        }
        (accepted, refused)
    }

    /// For a parser that takes a `&str`, which invalid UTF-8 cannot reach.
    pub(super) fn check_text(self, valid: &[&str], mut accepts: impl FnMut(&str) -> bool) {
        self.check(valid, |bytes| accepts(&String::from_utf8_lossy(bytes)));
    }
}

/// Its tasks run on the calling thread, where their memory is counted.
pub(super) fn runtime(paused: bool) -> Runtime {
    let mut builder = Builder::new_current_thread();
    builder.enable_all().start_paused(paused).build().unwrap()
}

const SMALL: Property = Property {
    cases: 1000,
    base: KIB,
    per_byte: 8,
};

#[test]
#[should_panic(expected = "bytes for an input of")]
fn a_parser_that_trusts_a_length_is_caught() {
    SMALL.check_text(&["3"], |text| {
        let length = text.parse::<u16>().map(usize::from);
        black_box(length.map(Vec::<u64>::with_capacity)).is_ok()
    });
}

#[test]
#[should_panic(expected = "panicked, on")]
fn a_parser_that_cuts_inside_a_character_is_caught() {
    SMALL.check_text(&["v1"], |text| !text.is_empty() && &text[..1] == "v");
}

#[test]
#[should_panic(expected = "0 damaged inputs accepted")]
fn damage_that_never_passes_a_first_check_is_caught() {
    SMALL.check_text(&["sealed"], |text| text == "sealed");
}
