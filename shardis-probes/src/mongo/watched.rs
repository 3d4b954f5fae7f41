//! A client whose view of the servers we follow, and the `hello` that waits only while there is hope.

use std::{io, time::Duration};

use mongodb::{
    Client,
    bson::doc,
    error::{Error, ErrorKind},
    event::EventHandler,
    options::{ClientOptions, ReadPreference, SelectionCriteria},
};
use shardis_core::{Fault, client};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout, timeout_at},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    errors::{self, Unfit},
    preference::Preferences,
    source::{ELECTION, Source},
    view::View,
};
use crate::common::io::connect_timed_out;

/// Time for the driver to look at every member again, which it does at most twice a second.
pub(super) const FRESH_LOOK: Duration = Duration::from_secs(1);
/// How many broken connections one `hello` puts down to age.
const STALE_CONNECTIONS: u32 = 2;
const PAUSE: Duration = Duration::from_millis(20);

pub(super) const PRIMARY: SelectionCriteria =
    SelectionCriteria::ReadPreference(ReadPreference::Primary);

/// What a server says of itself.
pub(super) struct Hello {
    pub(super) writable: bool,
    pub(super) secondary: bool,
    pub(super) knows_primary: bool,
    pub(super) is_router: bool,
    pub(super) took: Duration,
}

pub(super) struct Watched {
    pub(super) client: Client,
    pub(super) preferences: Preferences,
    /// Whether the node is one server, even if that is a member of a set.
    pub(super) direct: bool,
    connect_timeout: Duration,
    opened: Instant,
    view: watch::Receiver<View>,
    /// It ends only with the runtime on which the driver's own tasks run.
    sentinel: AbortOnDropHandle<()>,
}

impl Watched {
    /// Makes a client, which starts to connect in the background.
    pub(super) async fn open(
        source: &Source,
        adjust: impl FnOnce(&mut ClientOptions),
    ) -> Result<Self, Error> {
        let connect_timeout = source.connect_timeout;
        let options = timeout(connect_timeout, source.options()).await;
        let mut options = options.map_err(|_| connect_timed_out(connect_timeout))??;
        adjust(&mut options);

        let preferences = Preferences::new(&options);
        // A transaction takes the client's preference, or else the lease's, which it would refuse.
        options.selection_criteria = Some(PRIMARY);
        let direct = options.direct_connection == Some(true);
        let (sender, view) = watch::channel(View::default());
        options.sdam_event_handler = Some(EventHandler::callback(move |event| {
            sender.send_if_modified(|view| view.observe(event, Instant::now()));
        }));
        // One for each command. Command events would say more, but copy every command and reply.
        options.cmap_event_handler = Some(EventHandler::callback(|event| {
            if let mongodb::event::cmap::CmapEvent::ConnectionCheckedOut(_) = event {
                shardis_core::Effects::count_current();
            }
        }));
        // It reads the certificate files.
        let client = tokio::task::spawn_blocking(|| Client::with_options(options)).await;
        Ok(Self {
            client: client.map_err(io::Error::other)??,
            preferences,
            opened: Instant::now(),
            direct,
            connect_timeout,
            view,
            sentinel: AbortOnDropHandle::new(tokio::spawn(std::future::pending())),
        })
    }

    /// Whether the client still works, which it does not once its runtime has ended.
    pub(super) fn is_alive(&self) -> bool {
        !self.sentinel.is_finished()
    }

    pub(super) fn is_ready(&self, criteria: &SelectionCriteria) -> bool {
        self.view.borrow().is_ready(criteria)
    }

    /// Whether it is a set that has a member to elect.
    pub(super) fn has_secondary(&self) -> bool {
        self.view.borrow().has_secondary
    }

    /// A new client may hear from a secondary first, and would send it reads that prefer the
    /// primary. This waits for the others, but only in the client's first second.
    pub(super) async fn meet_members(&self) {
        if self.view.borrow().may_hide_primary() && self.opened.elapsed() < FRESH_LOOK {
            let mut view = self.view.clone();
            let met = view.wait_for(|view| !view.may_hide_primary());
            let _ = Box::pin(timeout_at(self.opened + FRESH_LOOK, met)).await;
        }
    }

    /// Greets a server that fits `criteria`. It waits through an election, and fails with the real
    /// cause as soon as no server can serve.
    pub(super) async fn hello(&self, criteria: &SelectionCriteria) -> Result<Hello, Error> {
        tokio::select! {
            biased;
            error = self.hopeless() => Err(error),
            // While this waits for a server, the driver keeps looking at all of them.
            result = self.keep_asking(criteria) => result,
        }
    }

    async fn keep_asking(&self, criteria: &SelectionCriteria) -> Result<Hello, Error> {
        let needs_primary = !self.direct && *criteria == PRIMARY;
        let mut broken = 0;
        loop {
            let mut view = self.view.clone();
            let primary = view.borrow().primary.clone();
            let is_replaced = |view: &View| primary.is_some() && view.primary != primary;
            // A primary that has frozen never answers, and the driver waits for it all the same.
            let asked = tokio::select! {
                biased;
                asked = self.ask(criteria) => asked,
                Ok(()) = async { view.wait_for(is_replaced).await.map(drop) } => continue,
            };
            match asked {
                // It has just stepped down, and the driver is about to hear of it.
                Ok(hello) if needs_primary && !hello.writable => {}
                Ok(hello) => return Ok(hello),
                Err(error) if matches!(*error.kind, ErrorKind::ServerSelection { .. }) => {}
                Err(error)
                    if broken < STALE_CONNECTIONS && errors::classify(&error) == Fault::Node =>
                {
                    broken += 1;
                }
                Err(error) => return Err(error),
            }
            sleep(PAUSE).await;
        }
    }

    /// One `hello`, which waits for a server as the driver does.
    async fn ask(&self, criteria: &SelectionCriteria) -> Result<Hello, Error> {
        let (admin, start) = (self.client.database("admin"), Instant::now());
        let command = admin.run_command(doc! { "hello": 1 });
        let reply = command.selection_criteria(criteria.clone()).await?;
        Ok(Hello {
            writable: reply.get_bool("isWritablePrimary").unwrap_or(false),
            secondary: reply.get_bool("secondary").unwrap_or(false),
            knows_primary: reply.contains_key("primary"),
            is_router: reply.get_str("msg") == Ok("isdbgrid"),
            took: start.elapsed(),
        })
    }

    /// Ends when waiting any longer is of no use, with the reason.
    async fn hopeless(&self) -> Error {
        let mut view = self.view.clone();
        let start = Instant::now();
        let mut connecting_since = start;
        loop {
            let (dead_end, leaderless) = {
                let view = view.borrow_and_update();
                // One that is silent is about to be replaced.
                let awaited =
                    (view.has_secondary && view.primary.is_some()).then(|| start.elapsed());
                (
                    view.dead_end(start),
                    view.leaderless_for(Instant::now()).or(awaited),
                )
            };
            if let Some(error) = dead_end {
                return error;
            }
            let patience = match leaderless {
                Some(time) => ELECTION
                    .saturating_sub(time)
                    .max(FRESH_LOOK.saturating_sub(start.elapsed())),
                None => self
                    .connect_timeout
                    .saturating_sub(connecting_since.elapsed()),
            };
            let waited = client::wait(patience, view.changed()).await;
            if waited.stalled {
                connecting_since = Instant::now();
            }
            match (waited.output, leaderless) {
                (Some(Ok(())), None) => {}
                // The winner of an election gets the whole connect timeout.
                (Some(Ok(())), Some(_)) => connecting_since = Instant::now(),
                (Some(Err(_)), _) => return ErrorKind::Shutdown.into(),
                (None, None) => return connect_timed_out(self.connect_timeout).into(),
                (None, Some(time)) => return Unfit::NoPrimary(time + patience).into(),
            }
        }
    }

    pub(super) async fn close(&self) {
        // The orderly way lets dropped cursors be killed, but waits for ever on one that is held.
        let orderly = self.client.clone().shutdown();
        if timeout(FRESH_LOOK / 2, orderly).await.is_err() {
            // Even this tells the server to end its sessions, and a frozen one never answers.
            let forced = self.client.clone().shutdown().immediate(true);
            let _ = timeout(FRESH_LOOK / 2, forced).await;
        }
    }
}
