//! Which lanes have been woken, and how long a stream has really waited for its shards.
//!
//! The clock runs only from the moment that the stream has nothing to give to the moment that a
//! shard wakes it. A wall clock would blame shards for a slow consumer.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Wake, Waker},
    time::Duration,
};

use futures::{FutureExt, task::AtomicWaker};
use parking_lot::Mutex;
use shardis_core::{client, time::after};
use tokio::time::{Instant, Sleep, sleep_until};

#[derive(Default)]
pub(super) struct Clock {
    board: Arc<Board>,
    waited: Duration,
    /// When the stream last found nothing to give, when its alarm was set for, and its timeout.
    pause: Option<(Instant, Instant, Duration)>,
    alarm: Option<Pin<Box<Sleep>>>,
}

#[derive(Default)]
struct Board {
    any: AtomicBool,
    /// The bells that have rung, each once, with the time of the first.
    rung: Mutex<(Vec<Arc<Bell>>, Option<Instant>)>,
    consumer: AtomicWaker,
}

struct Bell {
    place: usize,
    ringing: AtomicBool,
    board: std::sync::Weak<Board>,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let Some(board) = self.board.upgrade() else {
            return;
        };
        if !self.ringing.swap(true, Ordering::AcqRel) {
            let mut rung = board.rung.lock();
            rung.0.push(self);
            rung.1.get_or_insert_with(Instant::now);
            board.any.store(true, Ordering::Release);
            drop(rung);
            board.consumer.wake();
        }
    }
}

impl Clock {
    /// The waker of one lane.
    pub(super) fn bell(&self, place: usize) -> Waker {
        Waker::from(Arc::new(Bell {
            place,
            ringing: AtomicBool::new(false),
            board: Arc::downgrade(&self.board),
        }))
    }

    pub(super) fn waited(&self) -> Duration {
        self.waited
    }

    /// Whether `resume` has anything to do.
    #[inline]
    pub(super) fn has_news(&self) -> bool {
        self.pause.is_some() || self.board.any.load(Ordering::Acquire)
    }

    /// Stops the clock, and names the lanes that have been woken.
    pub(super) fn resume(&mut self) -> impl Iterator<Item = usize> + use<> {
        let (bells, first) = {
            let mut rung = self.board.rung.lock();
            self.board.any.store(false, Ordering::Release);
            std::mem::take(&mut *rung)
        };
        if let Some((since, alarm, timeout)) = self.pause.take() {
            let until = first.unwrap_or_else(Instant::now);
            let until = if client::is_late(alarm, until, timeout) {
                alarm
            } else {
                until
            };
            self.waited += until.saturating_duration_since(since);
        }
        bells.into_iter().map(|bell| {
            bell.ringing.swap(false, Ordering::AcqRel);
            bell.place
        })
    }

    /// Starts the clock, and wakes the consumer at the next bell, or when it reads `until`. It
    /// does so at each eighth of `timeout` too, so that a stall of the runtime counts for no more.
    pub(super) fn pause(&mut self, until: Duration, timeout: Duration, cx: &mut Context<'_>) {
        self.board.consumer.register(cx.waker());
        let (now, step) = (Instant::now(), (timeout / 8).max(Duration::from_millis(1)));
        let due = after(now, until.saturating_sub(self.waited).min(step));
        self.pause = Some((now, due, timeout));
        let alarm = self.alarm.get_or_insert_with(|| Box::pin(sleep_until(due)));
        alarm.as_mut().reset(due);
        if alarm.poll_unpin(cx).is_ready() || self.board.any.load(Ordering::Acquire) {
            cx.waker().wake_by_ref();
        }
    }
}
