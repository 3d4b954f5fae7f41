//! The client that calls use, made at the first of them, and the check before a lease.

use std::{sync::Arc, time::Duration};

use mongodb::{
    Client,
    error::{Error, ErrorKind},
    options::{DatabaseOptions, ReadPreference, SelectionCriteria},
};
use parking_lot::Mutex;
use shardis_core::LeaseRequest;
use tokio::time::{Instant, timeout};

use super::{
    Lease,
    errors::Unfit,
    silence::{SILENT_AFTER, Silence},
    source::Source,
    watched::{PRIMARY, Watched},
};

/// For how long the primary's answer vouches for it. A write cannot be run again, so it is better
/// to learn of a dead server before it is sent.
const TRUSTED: Duration = Duration::from_millis(25);
/// The pool of a client that sends only those checks.
const CHECK_CONNECTIONS: u32 = 2;

pub(super) struct Link {
    state: Mutex<State>,
    /// Held while a client is made, so that a burst of first calls makes only one.
    opening: tokio::sync::Mutex<()>,
    pub(super) silence: Silence,
}

enum State {
    /// With the application's client, if it gave one.
    Unopened(Option<Client>),
    Open(Arc<Open>),
    Closed,
}

struct Open {
    /// The client that calls use; or, as the application's cannot be watched, one beside it.
    watched: Watched,
    client: Client,
    is_theirs: bool,
    /// When the primary last answered a check.
    confirmed: Mutex<Option<Instant>>,
    /// Held during a check. It has the last one's outcome, and when that ended.
    confirming: tokio::sync::Mutex<Option<(Instant, Result<(), Error>)>>,
}

impl Link {
    pub(super) fn new(client: Option<Client>) -> Self {
        Self {
            state: Mutex::new(State::Unopened(client)),
            opening: tokio::sync::Mutex::new(()),
            silence: Silence::default(),
        }
    }

    /// Waits until there is a server for the call, so that the caller's closure does not have to.
    /// A failure in there could not be told from a lost write.
    pub(super) async fn lease(
        &self,
        source: &Source,
        request: LeaseRequest,
    ) -> Result<Lease, Error> {
        // Boxed, to keep the rare paths out of the future of every call.
        let open = match self.current() {
            Some(open) => open,
            None => Box::pin(self.open(source)).await?,
        };
        let criteria = self.criteria(&open.watched, request);
        self.wait_for_server(&open, &criteria, request).await?;
        let options = DatabaseOptions::builder()
            .selection_criteria(criteria)
            .build();
        Ok(Lease(
            open.client.database_with_options(&source.database, options),
        ))
    }

    /// As much of [`lease`](Self::lease) as may wait for an election. A lone server has none, and
    /// its silence is to count against it.
    pub(super) async fn ready(&self, request: LeaseRequest) -> Result<(), Error> {
        let is_at_hand = |open: &Arc<Open>| {
            let has_primary = open.watched.is_ready(&PRIMARY) && !self.silence.holds();
            (has_primary && !request.is_write()) || !open.watched.has_secondary()
        };
        match self.current().filter(|open| !is_at_hand(open)) {
            Some(open) => {
                let criteria = self.criteria(&open.watched, request);
                Box::pin(self.wait_for_server(&open, &criteria, request)).await
            }
            None => Ok(()),
        }
    }

    /// The driver takes many seconds to give up on a primary that has frozen.
    fn criteria(&self, watched: &Watched, request: LeaseRequest) -> SelectionCriteria {
        use ReadPreference::{Nearest, PrimaryPreferred, SecondaryPreferred};
        match watched.preferences.criteria(request) {
            SelectionCriteria::ReadPreference(
                PrimaryPreferred { options } | Nearest { options },
            ) if self.silence.holds() => SecondaryPreferred { options }.into(),
            criteria => criteria,
        }
    }

    async fn wait_for_server(
        &self,
        open: &Open,
        criteria: &SelectionCriteria,
        request: LeaseRequest,
    ) -> Result<(), Error> {
        let watched = &open.watched;
        if request.is_write() || (*criteria == PRIMARY && self.silence.holds()) {
            let is_confirmed = || {
                open.confirmed
                    .lock()
                    .is_some_and(|at| at.elapsed() <= TRUSTED)
            };
            if !watched.is_ready(&PRIMARY) || !is_confirmed() {
                Box::pin(self.confirm(open)).await?;
            }
            return Ok(());
        }
        if !watched.is_ready(criteria)
            && let Err(error) = Box::pin(watched.hello(criteria)).await
        {
            // A set that has its primary is not at fault for a read that it cannot place.
            let picky = watched.is_ready(&PRIMARY) && !watched.is_ready(criteria);
            return Err(if picky { Unfit::NoneFits.into() } else { error });
        }
        if let SelectionCriteria::ReadPreference(ReadPreference::PrimaryPreferred { .. }) = criteria
        {
            watched.meet_members().await;
        }
        Ok(())
    }

    /// Has the primary answer. Those who wait meanwhile share the outcome.
    async fn confirm(&self, open: &Open) -> Result<(), Error> {
        let asked = Instant::now();
        let mut latest = open.confirming.lock().await;
        if let Some((_, outcome)) = latest.as_ref().filter(|(ended, _)| *ended > asked) {
            return outcome.clone();
        }
        let mut hello = std::pin::pin!(open.watched.hello(&PRIMARY));
        let hello = match timeout(SILENT_AFTER, &mut hello).await {
            Ok(hello) => hello,
            Err(_) => {
                self.silence.set(open.watched.has_secondary());
                hello.await
            }
        };
        // A secondary's own refusal can look like that of a retry, and so leave a doubt.
        let outcome = hello.and_then(|it| {
            if it.writable {
                Ok(())
            } else {
                Err(Unfit::NotPrimary.into())
            }
        });
        if outcome.is_ok() {
            self.silence.set(false);
            *open.confirmed.lock() = Some(Instant::now());
        }
        *latest = Some((Instant::now(), outcome.clone()));
        outcome
    }

    fn current(&self) -> Option<Arc<Open>> {
        match &*self.state.lock() {
            State::Open(open) if open.watched.is_alive() => Some(open.clone()),
            _ => None,
        }
    }

    async fn open(&self, source: &Source) -> Result<Arc<Open>, Error> {
        let _opening = self.opening.lock().await;
        let theirs = match &*self.state.lock() {
            State::Open(open) if open.watched.is_alive() => return Ok(open.clone()),
            State::Open(open) => open.is_theirs.then(|| open.client.clone()),
            State::Unopened(theirs) => theirs.clone(),
            State::Closed => return Err(ErrorKind::Shutdown.into()),
        };
        let watched = Watched::open(source, |options| {
            if theirs.is_some() {
                options.max_pool_size = Some(CHECK_CONNECTIONS);
            }
        })
        .await?;
        let client = theirs.as_ref().unwrap_or(&watched.client);
        let open = Arc::new(Open {
            client: client.clone(),
            is_theirs: theirs.is_some(),
            watched,
            confirmed: Mutex::new(None),
            confirming: Default::default(),
        });
        match &mut *self.state.lock() {
            State::Closed => return Err(ErrorKind::Shutdown.into()),
            state => *state = State::Open(open.clone()),
        }
        Ok(open)
    }

    /// Shuts our own client down, and only lets go of the application's.
    pub(super) async fn close(&self) {
        let state = std::mem::replace(&mut *self.state.lock(), State::Closed);
        if let State::Open(open) = state {
            open.watched.close().await;
        }
    }
}
