//! Finding a connection for a lease: an idle one, another pool's, or a new one.

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use shardis_core::{LeaseRequest, time::after};
use sqlx::Error;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout},
};

use super::{
    Driver, Held, Purpose, Refusal,
    budget::{Grant, Idle, Seat},
    claim::Permit,
    shared::{Shared, close},
};

/// How long a call that a full server has refused waits for a connection that is already open.
const WAIT_WHEN_FULL: Duration = Duration::from_secs(1);
/// How long a server gets to say whether it still has some work that was given up.
const PURSUIT_LIMIT: Duration = Duration::from_secs(2);

#[inline]
pub(super) async fn lease<D: Driver>(
    pool: &Arc<Shared<D>>,
    purpose: Purpose,
    request: LeaseRequest,
) -> Result<Held<D>, Error> {
    let wing = pool.wing(purpose);
    let slot = Arc::clone(&wing.slots).acquire_owned().await;
    let permit = Permit {
        slot: slot.map_err(|_| Error::PoolClosed)?,
        pool: Arc::clone(pool),
        purpose,
        pursue,
    };
    let now = Instant::now();
    match wing.take_idle() {
        Some(idle) if pool.is_current(&idle.tenure, now) && !doubts(pool, &idle, now, request) => {
            Ok(Held::new(permit, idle.tenure, idle.session, now))
        }
        // Boxed, or every call's future would be as large as a TLS handshake.
        idle => Box::pin(find(permit, idle, request)).await,
    }
}

#[inline]
fn doubts<D: Driver>(pool: &Shared<D>, it: &Idle<D>, now: Instant, request: LeaseRequest) -> bool {
    D::doubts(&it.session, now - it.since, pool.is_suspect(it), request)
}

/// When a wait for a connection that others are using should end, to leave the call a chance.
pub(crate) fn last_chance(request: LeaseRequest) -> Instant {
    let now = Instant::now();
    after(
        now,
        request
            .deadline()
            .map_or(Duration::MAX, |at| (at - now) / 4 * 3),
    )
}

async fn find<D: Driver>(
    mut permit: Permit<D>,
    mut idle: Option<Idle<D>>,
    request: LeaseRequest,
) -> Result<Held<D>, Error> {
    let pool = Arc::clone(&permit.pool);
    let budget = &pool.wing(permit.purpose).budget;
    let (mut until, mut refused) = (last_chance(request), None);
    loop {
        let mut grant = match idle.take() {
            Some(idle) => Grant::Idle(idle),
            None => match budget.obtain(until, refused.is_some()).await {
                Some(grant) => grant,
                None => return Err(refused.unwrap_or(Error::PoolTimedOut)),
            },
        };
        grant = match grant {
            Grant::Idle(mut own) if pool.is_current(&own.tenure, Instant::now()) => {
                if is_sound(&permit, &mut own, request).await {
                    return Ok(Held::new(permit, own.tenure, own.session, Instant::now()));
                }
                Grant::Seat(own.tenure.seat)
            }
            other => other,
        };
        // On a task of its own, so that the pool fills even when every caller's deadline is
        // shorter than connecting takes, and such callers cannot flood the server with logins.
        let (caller, opened) = oneshot::channel();
        pool.spawn(open_for(caller, permit, grant, request));
        match opened.await.map_err(|_| Error::PoolClosed)? {
            Ok(held) => return Ok(held),
            Err((error, Some(again))) if Instant::now() < until => {
                until = until.min(after(Instant::now(), WAIT_WHEN_FULL));
                (permit, refused) = (again, Some(error));
            }
            Err((error, _)) => return Err(error),
        }
    }
}

/// Checks an idle connection if there is reason to. If it fails, all of its age are retired.
async fn is_sound<D: Driver>(permit: &Permit<D>, it: &mut Idle<D>, request: LeaseRequest) -> bool {
    /// Callers may all leave before the check's own limit.
    struct Waiting<'a, D: Driver>(&'a Permit<D>, Option<u64>, Instant);

    impl<D: Driver> Drop for Waiting<'_, D> {
        fn drop(&mut self) {
            if let Some(generation) = self.1.filter(|_| self.0.has_been_silent(self.2)) {
                self.0.pool.retire(generation);
            }
        }
    }

    let (pool, now) = (&permit.pool, Instant::now());
    if !doubts(pool, it, now, request) {
        return true;
    }
    let mut waiting = Waiting(permit, Some(it.tenure.generation), now);
    let check = pool.driver.check(&mut it.session, request);
    let is_sound = timeout(permit.patience(), check).await == Ok(true);
    if let Some(generation) = waiting.1.take().filter(|_| !is_sound) {
        pool.retire(generation);
    }
    is_sound
}

/// A failure comes with the permit if it is worth asking again.
type Opened<D> = Result<Held<D>, (Error, Option<Permit<D>>)>;

async fn open_for<D: Driver>(
    mut caller: oneshot::Sender<Opened<D>>,
    mut permit: Permit<D>,
    grant: Grant<D>,
    request: LeaseRequest,
) {
    let (pool, purpose) = (Arc::clone(&permit.pool), permit.purpose);
    let mut opening = std::pin::pin!(async {
        let seat: Seat<D> = match grant {
            Grant::Seat(seat) => seat,
            Grant::Idle(mut other) if Instant::now() < other.tenure.expires => {
                other.tenure.generation = pool.generation();
                match pool.driver.adopt(other.session).await {
                    Some(session) => return (other.tenure, Ok(session)),
                    None => other.tenure.seat,
                }
            }
            Grant::Idle(spent) => {
                let _ = timeout(WAIT_WHEN_FULL, D::close(spent.session)).await;
                spent.tenure.seat
            }
        };
        (
            pool.new_tenure(seat),
            pool.driver.open(purpose, request).await,
        )
    });
    let (tenure, opened) = tokio::select! {
        opened = &mut opening => opened,
        () = caller.closed() => {
            permit.step_aside();
            opening.await
        }
    };
    let opened = match opened {
        Ok(session) => Ok(Held::new(permit, tenure, session, Instant::now())),
        Err(error) => {
            let refusal = D::refusal(&error);
            match refusal {
                Refusal::Login => pool.retire(tenure.generation),
                // The next probe is to connect as this did.
                Refusal::Unreachable => drop(pool.wing(Purpose::Probes).take_all()),
                Refusal::Full => {}
            }
            let again = refusal == Refusal::Full && make_room(&pool, purpose).await;
            drop(tenure);
            Err((error, again.then_some(permit)))
        }
    };
    // If the caller has left, the lease is dropped here and its connection joins the idle ones.
    let _ = caller.send(opened);
}

/// On a server that is full, says whether this process has a connection that can give way.
async fn make_room<D: Driver>(pool: &Shared<D>, purpose: Purpose) -> bool {
    if pool.wing(purpose).budget.found_full() {
        return true;
    }
    let other = match purpose {
        Purpose::Calls | Purpose::Settling => Purpose::Probes,
        Purpose::Probes => Purpose::Calls,
    };
    let Some(idle) = pool.wing(other).budget.take_idle() else {
        return false;
    };
    close(idle).await;
    sleep(D::LINGER / 4).await;
    true
}

/// A commit that waits for a standby does not notice that its socket has closed, and would keep its
/// place on the server for as long as it waits.
fn pursue<D: Driver>(
    pool: Arc<Shared<D>>,
    trace: D::Trace,
    closed: Instant,
) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let end = || async {
            let held = lease(&pool, Purpose::Probes, LeaseRequest::read()).await?;
            let end = held.finish(|db| Box::pin(D::end_traced(db, trace, closed.elapsed())));
            end.await
        };
        let mut pause = Duration::from_millis(10);
        while let Ok(Ok(true)) = timeout(PURSUIT_LIMIT, end()).await {
            sleep(pause).await;
            pause = (pause * 2).min(PURSUIT_LIMIT);
        }
    })
}
