//! A call on many shards at once.

use std::{future::poll_fn, pin::pin, task::Poll};

use shardis_core::Backend;
use tokio::time::Instant;

use super::{
    Access,
    call::Call,
    choice::{Tried, choose, foresee},
    failover,
    leg::Leg,
    legs::Legs,
    progress::{Phase, Progress, Stop},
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
    let width = call.options.max_concurrency;
    let may_wait = !call.options.failover_window.is_zero()
        && (call.access == Access::Write || call.options.required(total) == total);
    let (mut seats, mut works) = (Vec::with_capacity(total), Vec::with_capacity(total));
    for (position, work) in targets {
        let progress = Progress::new(total <= width);
        progress.let_wait(may_wait);
        seats.push((&call.snapshot.shards[position], progress));
        works.push(work);
    }
    let leg = |place: usize| {
        let (shard, ref progress) = seats[place];
        Leg {
            call,
            shard,
            progress,
        }
    };
    let choose_for = |place: usize| {
        if total > width {
            seats[place].1.set_followers((total - place - 1) / width);
        }
        choose(leg(place), Tried::default())
    };

    if may_wait && let Some(waiting) = failover::wait_for_all((0..total).map(leg)) {
        // However that ends, the choices below say what is missing.
        let _ = call.bound(Box::pin(waiting).as_mut()).await;
        seats
            .iter()
            .for_each(|(_, progress)| progress.set(Phase::Unsent));
    }

    // The first legs have their nodes before any is sent, and the rest choose when their turn comes.
    let (mut admitted, mut unfit) = (Vec::with_capacity(total), Vec::new());
    for (place, work) in works.into_iter().enumerate() {
        if admitted.len() >= width {
            unfit.extend(foresee(leg(place)).err().map(|reason| (place, reason)));
            admitted.push((place, work, None));
            continue;
        }
        match choose_for(place) {
            Ok(choice) => admitted.push((place, work, Some(choice))),
            Err(reason) => haul.tally.missed(place, reason.into()),
        }
    }
    haul.tally.foresee(unfit);

    if !haul.tally.is_lost() {
        let (mut admitted, mut legs) = (admitted.into_iter(), Legs::new());
        let gather = poll_fn(|cx| {
            legs.listen(cx);
            // Cancelling a write would only make its outcome unknown.
            while call.access == Access::Write || !haul.tally.is_lost() {
                if legs.running() < width
                    && (total <= width || Instant::now() < call.deadline)
                    && let Some((place, work, choice)) = admitted.next()
                {
                    let started = choice.map_or_else(|| choose_for(place), Ok);
                    match started.map(|choice| legs.start(place, || work.run(leg(place), choice))) {
                        Ok(Poll::Ready(outcome)) => haul.add(call, place, outcome),
                        Ok(Poll::Pending) => {}
                        Err(reason) => haul.tally.missed(place, reason.into()),
                    }
                } else if let Some((place, outcome)) = legs.next_ended(cx) {
                    haul.add(call, place, outcome);
                } else if legs.running() > 0 || admitted.len() > 0 {
                    return Poll::Pending;
                } else {
                    break;
                }
            }
            Poll::Ready(())
        });
        let ended = call.bound(pin!(gather)).await;
        if let Err(stop) = ended {
            if stop != Stop::Shutdown && !call.options.timeout.is_zero() {
                Box::pin(legs.glean(|place, outcome| haul.add(call, place, outcome))).await;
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
