//! The members of a replica set, and whether a cursor's member keeps up with the rest.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use mongodb::{
    Database,
    bson::{Document, Timestamp, doc},
    options::{ReadPreference, SelectionCriteria},
};
use shardis_core::time::Human;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::errors::classify;
use crate::source::link::Trouble;

/// The primary if there is one, whatever the URL prefers.
pub(super) const FOREMOST: SelectionCriteria =
    SelectionCriteria::ReadPreference(ReadPreference::PrimaryPreferred { options: None });

/// The time between two looks at the set, and the longest that a member may take over one.
const LOOK: Duration = Duration::from_secs(3);
/// For how long a cursor may stand still while the set is known to be ahead of it.
const PATIENCE: Duration = Duration::from_secs(5);
/// Even an idle primary writes every 10 s.
const SILENCE: Duration = Duration::from_secs(40);

pub(super) async fn hello(db: &Database, member: SelectionCriteria) -> Result<Document, Trouble> {
    let hello = db.run_command(doc! { "hello": 1 });
    hello.selection_criteria(member).await.map_err(classify)
}

/// Each member that answers, unless the set has only one.
pub(super) async fn each(db: &Database, greeting: &Document) -> Vec<SelectionCriteria> {
    let lists = ["hosts", "passives"].map(|name| greeting.get_array(name).ok());
    let hosts = lists.into_iter().flatten().flatten();
    let hosts: Vec<_> = hosts.filter_map(|host| host.as_str()).collect();
    if hosts.len() < 2 {
        return Vec::new();
    }
    let mut asked = Vec::new();
    for host in hosts {
        let host = host.to_owned();
        let member = SelectionCriteria::Predicate(Arc::new(move |server| {
            server.address().to_string().eq_ignore_ascii_case(&host)
        }));
        asked.push(async move {
            let answer = timeout(LOOK / 3, hello(db, member.clone())).await;
            matches!(answer, Ok(Ok(_))).then_some(member)
        });
    }
    join_all(asked).await.into_iter().flatten().collect()
}

/// What the foremost member last said.
#[derive(Clone, Copy, Default)]
struct Sighting {
    committed: Option<Timestamp>,
    /// For how long it has had no write, if it is a secondary.
    silence: Duration,
}

impl Sighting {
    fn read(hello: &Document) -> Option<Self> {
        let last = hello.get_document("lastWrite").ok()?;
        let committed = last.get_document("majorityOpTime").ok()?;
        let now = hello.get_datetime("localTime").ok()?;
        let written = last.get_datetime("majorityWriteDate").ok()?;
        let silence = now.saturating_duration_since(*written);
        let is_primary = hello.get_bool("isWritablePrimary") == Ok(true);
        Some(Self {
            committed: committed.get_timestamp("ts").ok().filter(|at| at.time > 0),
            silence: if is_primary { Duration::ZERO } else { silence },
        })
    }
}

/// A cursor on a member that has stopped replicating answers like one on a quiet collection. Only
/// the rest of the set can tell them apart.
pub(super) struct Lookout {
    sighting: watch::Receiver<Option<Sighting>>,
    /// Where the cursor stands, and since when the set has been known to be further.
    behind: Option<(Timestamp, Instant)>,
    /// A task, so that a primary that hangs holds up no read from a secondary.
    _looking: AbortOnDropHandle<()>,
}

impl Lookout {
    pub(super) fn new(db: Database, greeting: &Document) -> Self {
        let (report, sighting) = watch::channel(Sighting::read(greeting));
        let looking = tokio::spawn(async move {
            loop {
                sleep(LOOK).await;
                if let Ok(Ok(reply)) = timeout(LOOK, hello(&db, FOREMOST)).await {
                    report.send_replace(Sighting::read(&reply));
                }
            }
        });
        Self {
            sighting,
            behind: None,
            _looking: AbortOnDropHandle::new(looking),
        }
    }

    /// After a reply with no events: whether a cursor that has reached `at` should move to the
    /// foremost member. It is an error if that one has stopped too.
    pub(super) fn should_move(&mut self, at: Timestamp) -> Result<bool, Trouble> {
        let sighting = self.sighting.borrow().unwrap_or_default();
        if sighting.committed.is_some_and(|committed| committed > at) {
            let same = self.behind.filter(|(earlier, _)| *earlier == at);
            let (_, since) = *self.behind.insert(same.unwrap_or((at, Instant::now())));
            return Ok(since.elapsed() >= PATIENCE);
        }
        self.behind = None;
        if sighting.silence > SILENCE {
            return Err(Trouble::Retryable(format!(
                "no primary can be reached, and a secondary has replicated nothing for over {}",
                Human(SILENCE)
            )));
        }
        Ok(false)
    }
}
