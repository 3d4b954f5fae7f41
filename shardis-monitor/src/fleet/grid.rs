//! Comparing the instances' views: the body of `GET /state`.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{
    registry::Sighting,
    snapshot::{Row, Status},
};

/// Instances by shards, each with the ill first. It is sparse, so its size follows that of the
/// reports even when no two instances have a shard in common.
#[derive(Serialize)]
pub(super) struct Grid<'a> {
    instances: Vec<Instance<'a>>,
    shards: Vec<Shard<'a>>,
}

#[derive(Serialize)]
struct Instance<'a> {
    name: &'a str,
    online: bool,
    silent_ms: u64,
    sequence: u64,
    sent_unix_ms: u64,
    errors: u64,
}

#[derive(Serialize)]
struct Shard<'a> {
    cluster: &'a str,
    shard: &'a str,
    verdict: Verdict,
    /// Positions of the instances that find it healthy and had no errors: most cells, kept short.
    well: Vec<usize>,
    /// What the other instances that know it say.
    views: Vec<View<'a>>,
}

#[derive(Serialize)]
struct View<'a> {
    instance: usize,
    status: Status,
    errors: u64,
    reason: Option<&'a str>,
    detail: Option<&'a str>,
    outage_ms: Option<u64>,
}

/// What the online instances make of a shard together, worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    /// Several cannot use it, and none can.
    Down,
    /// One cannot use it, and no other has an opinion.
    Unconfirmed,
    /// Some cannot use it, while others can.
    Unreachable,
    Degraded,
    Unknown,
    Healthy,
}

impl Verdict {
    fn of(statuses: impl Iterator<Item = Status> + Clone) -> Self {
        let count = |status| statuses.clone().filter(|seen| *seen == status).count();
        match [Status::Unhealthy, Status::Degraded, Status::Healthy].map(count) {
            [0, 0, 0] => Self::Unknown,
            [0, 0, _] => Self::Healthy,
            [0, _, _] => Self::Degraded,
            [1, 0, 0] => Self::Unconfirmed,
            [_, 0, 0] => Self::Down,
            _ => Self::Unreachable,
        }
    }
}

impl<'a> Grid<'a> {
    pub(super) fn new(sightings: &'a [Sighting]) -> Self {
        let mut sightings: Vec<_> = sightings.iter().collect();
        sightings.sort_by_cached_key(|sighting| {
            let rows = sighting.snapshot.shards.iter();
            let down = rows.filter(|row| row.status == Status::Unhealthy).count();
            (!sighting.online, std::cmp::Reverse(down))
        });
        let mut opinions = BTreeMap::<_, Vec<_>>::new();
        for (position, sighting) in sightings.iter().enumerate() {
            for row in &sighting.snapshot.shards {
                let key = (row.cluster.as_str(), row.shard.as_str());
                let opinion = (position, *sighting, row);
                opinions.entry(key).or_default().push(opinion);
            }
        }
        let mut shards: Vec<_> = opinions
            .iter()
            .map(|((cluster, shard), opinions)| Shard::new(cluster, shard, opinions))
            .collect();
        // Shorter names first, so that `s2` comes before `s10`.
        shards.sort_by_key(|shard| (shard.verdict, shard.cluster, shard.shard.len()));
        Self {
            instances: sightings.into_iter().map(Instance::new).collect(),
            shards,
        }
    }
}

impl<'a> Instance<'a> {
    fn new(sighting: &'a Sighting) -> Self {
        let snapshot = &sighting.snapshot;
        let errors = snapshot.shards.iter().map(|row| row.errors);
        Self {
            name: &snapshot.instance,
            online: sighting.online,
            silent_ms: sighting.silence.as_millis() as u64,
            sequence: snapshot.sequence,
            sent_unix_ms: snapshot.sent_unix_ms,
            errors: errors.fold(0, u64::saturating_add),
        }
    }
}

impl<'a> Shard<'a> {
    fn new(cluster: &'a str, shard: &'a str, opinions: &[(usize, &Sighting, &'a Row)]) -> Self {
        let (mut well, mut views) = (Vec::new(), Vec::new());
        for &(instance, sighting, row) in opinions {
            if row.status == Status::Healthy && row.errors == 0 {
                well.push(instance);
                continue;
            }
            let since_report = sighting.silence.as_millis() as u64;
            views.push(View {
                instance,
                status: row.status,
                errors: row.errors,
                reason: row.reason.as_deref(),
                detail: row.detail.as_deref(),
                outage_ms: row.outage_ms.map(|ms| ms.saturating_add(since_report)),
            });
        }
        let online = opinions.iter().filter(|(_, sighting, _)| sighting.online);
        Self {
            cluster,
            shard,
            verdict: Verdict::of(online.map(|(_, _, row)| row.status)),
            well,
            views,
        }
    }
}
