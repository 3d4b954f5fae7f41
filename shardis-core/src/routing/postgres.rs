//! The placement of Postgres's `PARTITION BY HASH` on one column, as little-endian servers do it.
//!
//! Postgres uses a variant of Bob Jenkins's lookup3 with its own start and tail, so no crate has it.

use super::RoutingError;
use crate::Key;

const PARTITION_SEED: u64 = 0x7a5b_2236_7996_dcfd;
/// What is left of combining the columns' hashes when there is one column.
const COMBINE: u64 = 0x49a0_f4dd_15e5_a8e3;

pub(super) fn position(key: &Key<'_>, shards: usize) -> Result<usize, RoutingError> {
    let hash = match key {
        Key::Int(value) => {
            let too_large = |_| RoutingError::new("the key does not fit in a Postgres bigint");
            let value = i64::try_from(*value).map_err(too_large)?;
            // Folded so that a value hashes alike as smallint, integer and bigint.
            let high = (value >> 32) ^ (value >> 63);
            lookup3(&((value ^ high) as u32).to_le_bytes())
        }
        Key::Text(text) => lookup3(text.as_bytes()),
        Key::Uuid(bytes) => lookup3(bytes),
        _ => {
            let takes = "integer, text and UUID";
            return Err(RoutingError::wrong_type("postgres-hash", takes, key));
        }
    };
    Ok((hash.wrapping_add(COMBINE) % shards as u64) as usize)
}

fn lookup3(bytes: &[u8]) -> u64 {
    let start = (bytes.len() as u32).wrapping_add(0x9e37_79b9 + 3_923_095);
    let mut state = [start; 3];
    add(
        &mut state,
        [(PARTITION_SEED >> 32) as u32, PARTITION_SEED as u32, 0],
    );
    mix(&mut state);
    let (blocks, tail) = bytes.as_chunks::<12>();
    for block in blocks {
        add(&mut state, words(block));
        mix(&mut state);
    }
    let [a, b, c] = words(tail);
    add(&mut state, [a, b, c << 8]);
    for (step, turn) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let (target, source) = ((step + 2) % 3, state[(step + 1) % 3]);
        state[target] = (state[target] ^ source).wrapping_sub(source.rotate_left(turn));
    }
    u64::from(state[1]) << 32 | u64::from(state[2])
}

/// Up to twelve bytes as three little-endian words, padded with zeros.
fn words(bytes: &[u8]) -> [u32; 3] {
    let mut words = [0; 3];
    for (at, byte) in bytes.iter().enumerate() {
        words[at / 4] |= u32::from(*byte) << (at % 4 * 8);
    }
    words
}

fn add(state: &mut [u32; 3], words: [u32; 3]) {
    for (part, word) in state.iter_mut().zip(words) {
        *part = part.wrapping_add(word);
    }
}

fn mix(state: &mut [u32; 3]) {
    for (step, turn) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
        let (x, y, z) = (step % 3, (step + 1) % 3, (step + 2) % 3);
        state[x] = state[x].wrapping_sub(state[z]) ^ state[z].rotate_left(turn);
        state[z] = state[z].wrapping_add(state[y]);
    }
}
