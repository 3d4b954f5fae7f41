//! The servers that the sentinels name, and which of them gets a call.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use redis::{RedisError, RedisResult};
use shardis_core::{LeaseRequest, ReadPreference};
use tokio::{sync::watch, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    plan::{Place, Plan, address},
    watch::{Word, follow},
};
use crate::{
    common::breaks::Breaks,
    redis::{connections::Connections, connector::Connector, errors, link::Link},
};

/// How long the first call waits for further sentinels: the first to answer may be out of date.
const SECOND_OPINIONS: Duration = Duration::from_millis(250);

/// How long a read waits for a connection to one replica.
const REPLICA_CONNECT: Duration = Duration::from_millis(300);

pub(in crate::redis) struct Group {
    plan: Plan,
    servers: Servers,
    view: watch::Sender<View>,
    task: Mutex<Task>,
}

enum Task {
    Unstarted,
    Running(AbortOnDropHandle<()>),
    Closed,
}

/// Makes the connections of a server.
#[derive(Clone)]
struct Servers {
    connector: Connector,
    dedicated: usize,
    breaks: Arc<Breaks>,
}

#[derive(Default)]
struct View {
    /// How each sentinel that has been tried last fared.
    sentinels: BTreeMap<usize, RedisResult<Word>>,
    /// It stands while no sentinel answers.
    word: Option<Word>,
    servers: BTreeMap<Place, Arc<Connections>>,
    is_settled: bool,
}

/// The servers as they are now.
pub(in crate::redis) struct Members {
    pub(in crate::redis) primary: Arc<Connections>,
    pub(in crate::redis) is_primary_down: bool,
    /// In an order of chance, but with those that are linked to the primary first.
    pub(in crate::redis) replicas: Vec<(Arc<Connections>, bool)>,
    /// Why no sentinel answers, if none does.
    pub(in crate::redis) blindness: Option<RedisError>,
}

impl View {
    fn hear(&mut self, number: usize, word: RedisResult<Word>, servers: &Servers) -> bool {
        let is_news =
            !matches!((self.sentinels.get(&number), &word), (Some(Ok(old)), Ok(new)) if old == new);
        self.sentinels.insert(number, word);
        let words = self.sentinels.values().flatten();
        let Some(latest) = words.max_by_key(|word| word.epoch) else {
            return is_news;
        };
        // One that is left may have missed a failover, but not most: those were then set up anew.
        // Once the primary that we know of has itself stepped down, a probe forgets that word.
        let agreeing = self
            .sentinels
            .values()
            .flatten()
            .filter(|it| it.primary == latest.primary);
        let is_agreed = agreeing.count() > self.sentinels.len() / 2;
        if is_news
            && self
                .word
                .as_ref()
                .is_none_or(|known| known.epoch <= latest.epoch || is_agreed)
        {
            let is_switch = self
                .word
                .as_ref()
                .is_some_and(|it| it.primary != latest.primary);
            let mut old = std::mem::take(&mut self.servers);
            let places = latest.replicas.iter().map(|(place, _)| place);
            for place in places.chain([&latest.primary]) {
                let kept = old.remove(place).filter(|_| !is_switch);
                self.servers
                    .insert(place.clone(), kept.unwrap_or_else(|| servers.at(place)));
            }
            self.word = Some(latest.clone());
        }
        is_news
    }

    fn members(&self) -> Option<Members> {
        let word = self.word.as_ref()?;
        let replica = |(place, is_linked): &(Place, bool)| {
            Some((self.servers.get(place)?.clone(), *is_linked))
        };
        let mut replicas: Vec<_> = word.replicas.iter().filter_map(replica).collect();
        fastrand::shuffle(&mut replicas);
        replicas.sort_by_key(|(_, is_linked)| !is_linked);
        Some(Members {
            primary: self.servers.get(&word.primary)?.clone(),
            is_primary_down: word.is_primary_down,
            blindness: self
                .failure()
                .filter(|_| self.sentinels.values().all(Result::is_err)),
            replicas,
        })
    }

    /// A refusal says more than a sentinel that is down.
    fn failure(&self) -> Option<RedisError> {
        let failures = self
            .sentinels
            .values()
            .filter_map(|word| word.as_ref().err());
        failures.min_by_key(|error| error.is_io_error()).cloned()
    }
}

impl Servers {
    fn at(&self, place: &Place) -> Arc<Connections> {
        let connector = self.connector.at(address(place, self.connector.uses_tls()));
        Arc::new(Connections::new(
            connector,
            self.dedicated,
            self.breaks.clone(),
        ))
    }
}

impl Group {
    pub(in crate::redis) fn new(
        plan: Plan,
        connector: Connector,
        dedicated: usize,
        breaks: Arc<Breaks>,
    ) -> Self {
        Self {
            plan,
            servers: Servers {
                connector,
                dedicated,
                breaks,
            },
            view: watch::Sender::default(),
            task: Mutex::new(Task::Unstarted),
        }
    }

    /// Starts to follow the sentinels, on this runtime if the last has ended.
    fn follow(&self) -> RedisResult<()> {
        let mut task = self.task.lock();
        match &*task {
            Task::Closed => return Err(errors::closed()),
            Task::Running(task) if !task.is_finished() => return Ok(()),
            _ => {}
        }
        self.view.send_replace(View::default());
        let one = |(number, place)| {
            let (view, servers) = (self.view.clone(), self.servers.clone());
            let connector = self.plan.connector(&servers.connector, place);
            follow(connector, self.plan.name.clone(), move |word| {
                view.send_if_modified(|view| view.hear(number, word, &servers));
            })
        };
        let all = join_all(self.plan.sentinels.iter().enumerate().map(one));
        *task = Task::Running(AbortOnDropHandle::new(tokio::spawn(async {
            drop(all.await)
        })));
        Ok(())
    }

    pub(in crate::redis) async fn members(&self) -> RedisResult<Members> {
        self.follow()?;
        if !self.view.borrow().is_settled {
            let (mut view, count) = (self.view.subscribe(), self.plan.sentinels.len());
            // These fail only without a sender, and this holds one.
            let _ = view
                .wait_for(|it| it.word.is_some() || it.sentinels.len() == count)
                .await;
            let _ = timeout(
                SECOND_OPINIONS,
                view.wait_for(|it| it.sentinels.len() == count),
            )
            .await;
            self.view
                .send_modify(|view| view.is_settled = view.word.is_some());
        }
        let view = self.view.borrow();
        view.members()
            .ok_or_else(|| view.failure().unwrap_or_else(errors::closed))
    }

    /// Lets a word of a lower epoch count, as after the sentinels were set up anew.
    pub(in crate::redis) fn doubt(&self) {
        self.view.send_modify(|view| {
            if let Some(word) = &mut view.word {
                word.epoch = 0;
            }
            view.sentinels.retain(|_, word| word.is_err());
        });
    }

    pub(in crate::redis) async fn link(
        &self,
        request: LeaseRequest,
    ) -> RedisResult<(Arc<Link>, Arc<Connections>)> {
        loop {
            let members = self.members().await?;
            let (mut view, primary) = (self.view.subscribe(), members.primary.clone());
            let has_changed = |view: &View| {
                let now = view
                    .word
                    .as_ref()
                    .and_then(|word| Some((view.servers.get(&word.primary)?, word)));
                now.is_some_and(|(it, word)| {
                    !Arc::ptr_eq(it, &primary) || word.is_primary_down != members.is_primary_down
                })
            };
            // A connect to a server that has frozen must not outlast its failover.
            tokio::select! {
                biased;
                linked = link(&members, request) => return linked,
                _ = async { view.wait_for(has_changed).await.map(drop) } => {}
            }
        }
    }

    pub(in crate::redis) fn all(&self) -> Vec<Arc<Connections>> {
        self.view.borrow().servers.values().cloned().collect()
    }

    pub(in crate::redis) fn close(&self) {
        *self.task.lock() = Task::Closed;
        self.all().iter().for_each(|server| server.close());
    }
}

async fn link(
    members: &Members,
    request: LeaseRequest,
) -> RedisResult<(Arc<Link>, Arc<Connections>)> {
    let replicas = &members.replicas;
    let linked = replicas.iter().filter(|(_, is_linked)| *is_linked).count();
    // No replica's lag is known here.
    let preference = request
        .max_lag()
        .map_or(request.preference(), |_| ReadPreference::PrimaryOnly);
    let (before, after) = match preference {
        ReadPreference::PrimaryOnly => (&[][..], &[][..]),
        _ if members.is_primary_down => replicas.split_at(replicas.len()),
        ReadPreference::PreferReplica => replicas.split_at(linked),
        ReadPreference::Any if fastrand::usize(..=linked) > 0 => replicas.split_at(linked),
        _ => replicas.split_at(0),
    };
    if let Some(found) = of_replicas(before).await {
        return Ok(found);
    }
    let why = match members.is_primary_down && !replicas.is_empty() {
        true => "the sentinels find it down".into(),
        false => match members.primary.shared(request.is_write()).await {
            Ok(link) if !link.is_replica => return Ok((link, members.primary.clone())),
            Ok(_) => {
                members.primary.retire();
                "the server that the sentinels name is a replica".into()
            }
            // With a replica the shard is not down, and must not be ejected.
            Err(error) if error.is_io_error() && !replicas.is_empty() => errors::describe(&error),
            Err(error) => return Err(error),
        },
    };
    of_replicas(after)
        .await
        .ok_or_else(|| errors::no_primary(why))
}

async fn of_replicas(
    replicas: &[(Arc<Connections>, bool)],
) -> Option<(Arc<Link>, Arc<Connections>)> {
    for (replica, _) in replicas.iter().filter(|(it, _)| !it.is_set_aside()) {
        // A connect that takes longer goes on, for later reads.
        match timeout(REPLICA_CONNECT, replica.shared(false)).await {
            Ok(Ok(link)) if link.is_replica => return Some((link, replica.clone())),
            // A former primary may have come back empty, and not yet been told its place.
            Ok(Ok(_)) => replica.retire(),
            _ => replica.set_aside(),
        }
    }
    None
}
