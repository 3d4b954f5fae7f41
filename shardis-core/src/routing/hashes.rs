//! The arithmetic of rendezvous and jump hashing. It is a stored format, held by golden tests.

use xxhash_rust::xxh3::xxh3_64;

use crate::ShardId;

/// The shards' hashes, ready to be weighed against a key.
#[derive(Debug, Clone)]
pub(super) struct Rendezvous {
    /// In order of shard id, so that the first of equal weights is the smaller id.
    seeds: Box<[u64]>,
    /// The declared position of each seed's shard.
    positions: Box<[usize]>,
}

impl Rendezvous {
    pub(super) fn new(shards: &[ShardId]) -> Self {
        let mut positions: Box<[usize]> = (0..shards.len()).collect();
        positions.sort_by_key(|&position| &shards[position]);
        let seed = |&position: &usize| xxh3_64(shards[position].as_str().as_bytes());
        Self {
            seeds: positions.iter().map(seed).collect(),
            positions,
        }
    }

    pub(super) fn position(&self, key_hash: u64) -> usize {
        let (mut best, mut highest) = (0, 0);
        for (index, seed) in self.seeds.iter().enumerate() {
            let weight = mix(key_hash ^ seed);
            if weight > highest {
                (best, highest) = (index, weight);
            }
        }
        self.positions[best]
    }
}

/// The output function of SplitMix64.
fn mix(mut z: u64) -> u64 {
    z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}

/// Lamping and Veach's jump consistent hash, with their order of floating-point operations.
pub(super) fn jump(mut state: u64, shards: usize) -> usize {
    let (mut bucket, mut next) = (0, 0);
    while next < shards {
        bucket = next;
        state = state
            .wrapping_mul(2_862_933_555_777_941_757)
            .wrapping_add(1);
        let stride = (1u64 << 31) as f64 / ((state >> 33) + 1) as f64;
        next = ((bucket + 1) as f64 * stride) as usize;
    }
    bucket
}
