//! Which shards an instance should take or give up. Every instance works this out for itself, and
//! the store's compare-and-set settles any difference.

use std::cmp::Reverse;

/// Who has a shard.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing<'a> {
    Ours,
    /// We are handing it over.
    Leaving,
    Theirs(&'a str),
    Free,
    /// It has no record. It must not wait for whoever ought to take it: until its start has been
    /// saved, a crash would lose its changes.
    Unbegun,
}

/// Places in the list of shards.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Plan {
    pub(super) take: Vec<usize>,
    pub(super) give: Vec<usize>,
    /// We have less than our share, and should look again soon.
    pub(super) short: bool,
}

pub(super) fn plan(us: &str, others: &[&str], shards: &[Standing<'_>]) -> Plan {
    let places = |wanted: Standing<'_>| -> Vec<usize> {
        (0..shards.len())
            .filter(|at| shards[*at] == wanted)
            .collect()
    };
    let (ours, mut free) = (places(Standing::Ours), places(Standing::Free));
    // The odd shards go to those who hold most already, so that as few move as can be.
    let our_claim = (Reverse(ours.len() + places(Standing::Leaving).len()), us);
    let is_ahead =
        |other: &&&str| (Reverse(places(Standing::Theirs(other)).len()), **other) < our_claim;
    let (rank, instances) = (others.iter().filter(is_ahead).count(), others.len() + 1);
    let share = shards.len() / instances + usize::from(rank < shards.len() % instances);

    let mut take = places(Standing::Unbegun);
    // Instances that look at the same moment then reach for different shards.
    let turn = (rank * share).checked_rem(free.len()).unwrap_or(0);
    free.rotate_left(turn);
    take.extend(
        free.iter()
            .take(share.saturating_sub(ours.len() + take.len())),
    );
    Plan {
        take,
        give: ours.get(share..).unwrap_or_default().to_vec(),
        short: ours.len() < share,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn from_any_start_the_shares_become_even_and_then_nothing_moves() {
        const NAMES: [&str; 5] = ["p", "q", "r", "s", "t"];
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let names = &NAMES[..random.usize(1..=5)];
            let shards = random.usize(0..12);
            let owner = |_| names.get(random.usize(..=names.len())).copied();
            let mut owners: Vec<_> = (0..shards).map(owner).collect();
            for round in 0..8 {
                for &us in names {
                    let standing = |owner: &Option<&'static str>| match *owner {
                        Some(owner) if owner == us => Standing::Ours,
                        owner => owner.map_or(Standing::Free, Standing::Theirs),
                    };
                    let others: Vec<_> = names.iter().copied().filter(|name| *name != us).collect();
                    let plan = plan(us, &others, &Vec::from_iter(owners.iter().map(standing)));
                    assert!(
                        round < 4 || plan == Plan::default(),
                        "seed {seed}: {plan:?}"
                    );
                    plan.take.iter().for_each(|at| owners[*at] = Some(us));
                    plan.give.iter().for_each(|at| owners[*at] = None);
                }
            }
            let held = |name| owners.iter().filter(|owner| **owner == Some(name)).count();
            let even = shards / names.len()..=shards.div_ceil(names.len());
            assert!(owners.iter().all(Option::is_some), "seed {seed}");
            assert!(
                names.iter().all(|name| even.contains(&held(*name))),
                "seed {seed}"
            );
        }
    }
}
