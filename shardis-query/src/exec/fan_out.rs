//! A call on many shards at once.

use std::{future::poll_fn, pin::pin, task::Poll};

use shardis_core::Backend;

use super::{
    Access,
    call::{Call, Progress, Stop},
    choice::{Tried, choose},
    leg::Leg,
    legs::Legs,
    tally::Tally,
    work::{Outcome, Work},
};
use crate::{Answer, Error, GapReason};

/// Runs each piece of work on the shard at its position. The values come in the order given, one
/// for each reply in the coverage. `rows` says how much a value counts toward the call's `max_rows`.
pub(crate) async fn fan_out<B: Backend, W: Work<B>>(
    call: &Call<B>,
    targets: impl ExactSizeIterator<Item = (usize, W)>,
    rows: fn(&W::Value) -> usize,
) -> Result<Answer<Vec<W::Value>>, Error> {
    let total = targets.len();
    let mut haul = Haul {
        tally: Tally::new(total, &call.options, call.access),
        values: (0..total).map(|_| None).collect(),
        held: 0,
        rows,
    };
    let (mut seats, mut admitted) = (Vec::with_capacity(total), Vec::with_capacity(total));
    for (place, (position, work)) in targets.enumerate() {
        let shard = &call.snapshot.shards[position];
        match choose(shard, &call.options, call.access, Tried::default()) {
            Ok(choice) => admitted.push((place, work, choice)),
            Err(reason) => haul.tally.missed(place, reason.into()),
        }
        seats.push((shard, Progress::new(total <= call.options.max_concurrency)));
    }

    if !haul.tally.is_lost() {
        let (mut admitted, mut legs) = (admitted.into_iter(), Legs::new());
        let gather = poll_fn(|cx| {
            legs.listen(cx);
            // Cancelling a write would only make its outcome unknown.
            while call.access == Access::Write || !haul.tally.is_lost() {
                if legs.running() < call.options.max_concurrency
                    && let Some((place, work, choice)) = admitted.next()
                {
                    let (shard, ref progress) = seats[place];
                    let leg = Leg {
                        call,
                        shard,
                        progress,
                    };
                    if let Poll::Ready(outcome) = legs.start(place, || work.run(leg, choice)) {
                        haul.add(call, place, outcome);
                    }
                } else if let Some((place, outcome)) = legs.next_ended(cx) {
                    haul.add(call, place, outcome);
                } else if legs.running() > 0 {
                    return Poll::Pending;
                } else {
                    break;
                }
            }
            Poll::Ready(())
        });
        let ended = call.bound(pin!(gather)).await;
        if let Err(stop) = ended {
            if stop == Stop::Deadline && !call.options.timeout.is_zero() {
                for (place, ..) in admitted {
                    let cause = "not asked: it was waiting its turn under max_concurrency".into();
                    haul.tally
                        .missed(place, GapReason::Overloaded { cause }.into());
                }
            }
            for (place, (_, progress)) in seats.iter().enumerate() {
                if haul.tally.is_open(place) {
                    haul.tally
                        .missed(place, call.cut_short(progress, stop).into());
                }
            }
        }
    }

    let closed = haul.tally.close(|place| &seats[place].0.id);
    call.end(closed.as_ref());
    let coverage = closed.map_err(|error| error.within(&call.engine.name))?;
    #[expect(
        clippy::filter_map_identity,
        reason = "unlike `flatten`, it reuses the allocation"
    )]
    let values = haul.values.into_iter().filter_map(|value| value).collect();
    Ok(Answer::new(values, coverage))
}

/// What the legs have brought so far.
struct Haul<T> {
    tally: Tally,
    values: Vec<Option<T>>,
    held: usize,
    rows: fn(&T) -> usize,
}

impl<T> Haul<T> {
    #[inline(always)]
    fn add<B: Backend>(&mut self, call: &Call<B>, place: usize, outcome: Outcome<T, B>) {
        match outcome {
            Ok((value, mut attempt)) => {
                self.tally.answered(place, attempt.replied(call.started));
                self.held += (self.rows)(&value);
                if self.held > call.options.max_rows {
                    self.tally
                        .abort(Error::too_many_rows(call.options.max_rows));
                }
                self.values[place] = Some(value);
            }
            Err(miss) => self.tally.missed(place, miss),
        }
    }
}
