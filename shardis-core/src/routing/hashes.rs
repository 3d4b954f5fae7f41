//! The arithmetic of rendezvous and jump hashing. It is a stored format: golden files hold the
//! results, and the tests here hold these quick forms to the plain definitions.
//!
//! Each has a copy for wide vectors, chosen when it first runs. AVX-512 is taken only with VBMI2,
//! which leaves out the early processors that lower their clock for it.

use multiversion::multiversion;
use xxhash_rust::xxh3::xxh3_64;

use crate::ShardId;

/// The bits of a weight that the last step of `mix` changes.
const LOW: u64 = (1 << 33) - 1;

/// The shards' hashes, ready to be weighed against a key.
#[derive(Debug, Clone)]
pub(super) struct Rendezvous {
    /// After [`spread`]; in order of shard id, so that the first of equal weights is the smaller id.
    seeds: Box<[u64]>,
    /// The declared position of each seed's shard.
    positions: Box<[usize]>,
}

impl Rendezvous {
    pub(super) fn new(shards: &[ShardId]) -> Self {
        let mut positions: Box<[usize]> = (0..shards.len()).collect();
        positions.sort_by_key(|&position| &shards[position]);
        let seed = |&position: &usize| spread(xxh3_64(shards[position].as_str().as_bytes()));
        Self {
            seeds: positions.iter().map(seed).collect(),
            positions,
        }
    }

    #[inline]
    pub(super) fn position(&self, key_hash: u64) -> usize {
        self.positions[heaviest(&self.seeds, spread(key_hash))]
    }
}

/// The first step of `mix`, the output function of SplitMix64. It distributes over `^`, so it is
/// done once for each shard and once for the key.
#[inline]
fn spread(z: u64) -> u64 {
    z ^ (z >> 30)
}

/// The steps between the first and the last.
#[inline(always)]
fn scramble(z: u64) -> u64 {
    let z = z.wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb)
}

/// The place of the first seed with the highest weight. The high bits nearly always decide, so the
/// low ones can carry the place, and a plain maximum finds it with no branch.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+avx512vbmi2"))]
fn heaviest(seeds: &[u64], key: u64) -> usize {
    let (mut last, mut first) = (0, 0);
    for (place, seed) in seeds.iter().enumerate() {
        let marked = scramble(key ^ seed) & !LOW | place as u64;
        last = marked.max(last);
        first = (marked ^ LOW).max(first);
    }
    if last ^ first == LOW {
        (last & LOW) as usize
    } else {
        break_tie(seeds, key)
    }
}

#[cold]
fn break_tie(seeds: &[u64], key: u64) -> usize {
    let weight = |place: &usize| {
        let z = scramble(key ^ seeds[*place]);
        z ^ (z >> 31)
    };
    (0..seeds.len()).rev().max_by_key(weight).unwrap_or(0)
}

/// How many jumps are made between two looks at whether to stop. Over 64 shards this many are
/// nearly always enough, where a look after each jump is mispredicted for nearly every key.
const JUMPS: usize = 8;

/// The factor and the term that take the generator 1, 2, … [`JUMPS`] steps on.
const LEAPS: [[u64; JUMPS]; 2] = {
    const FACTOR: u64 = 2_862_933_555_777_941_757;
    let (mut factors, mut terms, mut step) = ([FACTOR; JUMPS], [1_u64; JUMPS], 1);
    while step < JUMPS {
        factors[step] = factors[step - 1].wrapping_mul(FACTOR);
        terms[step] = terms[step - 1].wrapping_mul(FACTOR).wrapping_add(1);
        step += 1;
    }
    [factors, terms]
};

/// Lamping and Veach's jump consistent hash, with their order of floating-point operations.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+avx512vbmi2", "x86_64+avx2"))]
pub(super) fn jump(mut state: u64, shards: usize) -> usize {
    let [factors, terms] = LEAPS;
    let (shards, mut bucket, mut next) = (shards as f64, 0.0, 0.0_f64);
    while next < shards {
        let mut strides = [0.0; JUMPS];
        for step in 0..JUMPS {
            let drawn = state.wrapping_mul(factors[step]).wrapping_add(terms[step]);
            strides[step] = (1_u64 << 31) as f64 / (f64::from((drawn >> 33) as i32) + 1.0);
        }
        // Passing through memory is what makes the compiler divide them all at once.
        for &stride in std::hint::black_box(&strides) {
            // No stride is under 1, so once past the last shard it stays there.
            next = ((next + 1.0) * stride).floor();
            bucket = std::hint::select_unpredictable(next < shards, next, bucket);
        }
        state = state
            .wrapping_mul(factors[JUMPS - 1])
            .wrapping_add(terms[JUMPS - 1]);
    }
    bucket as u32 as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mix(z: u64) -> u64 {
        let z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ (z >> 31)
    }

    fn assert_heaviest(hashes: &[u64], key: u64) {
        let highest = hashes.iter().map(|hash| mix(key ^ hash)).max();
        let first = hashes
            .iter()
            .position(|hash| Some(mix(key ^ hash)) == highest);
        let seeds: Vec<_> = hashes.iter().copied().map(spread).collect();
        assert_eq!(
            Some(heaviest(&seeds, spread(key))),
            first,
            "{key} {hashes:?}"
        );
    }

    #[test]
    fn rendezvous_picks_the_first_shard_of_the_highest_weight() {
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..5000 {
            let hashes: Vec<_> = (0..random.usize(1..150)).map(|_| random.u64(..)).collect();
            assert_heaviest(&hashes, random.u64(..));
        }
    }

    #[test]
    fn weights_that_share_their_high_bits_are_told_apart_by_the_rest() {
        let mut seen = std::collections::HashMap::new();
        let twins = (0..).filter_map(|hash| Some((seen.insert(mix(hash) & !LOW, hash)?, hash)));
        for (one, other) in twins.take(8) {
            for hashes in [[one, other, other], [other, one, one], [one, one, one]] {
                assert_heaviest(&hashes, 0);
            }
        }
    }

    #[test]
    fn jumps_made_in_groups_land_where_the_papers_do() {
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..100_000 {
            let (key, most) = (random.u64(..), 2 << random.u32(..30));
            let shards = random.usize(1..most);
            let (mut state, mut bucket, mut next) = (key, 0, 0);
            while next < shards {
                bucket = next;
                state = state
                    .wrapping_mul(2_862_933_555_777_941_757)
                    .wrapping_add(1);
                let stride = (1_u64 << 31) as f64 / ((state >> 33) + 1) as f64;
                next = ((bucket + 1) as f64 * stride) as usize;
            }
            assert_eq!(jump(key, shards), bucket, "{key} over {shards}");
        }
    }
}
