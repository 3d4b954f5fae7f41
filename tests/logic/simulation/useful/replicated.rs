//! A model of a primary and its synchronous standby, with transactions and a log.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use fastrand::Rng;
use shardis::{
    Backend, Begun, CommitError, Fault, HealthProbe, Isolation, LeaseRequest, LogStatus, Position,
    ProbeOutcome, Role, Setback, Transactional, testing::FakeError,
};
use tokio::time::{Instant, sleep};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Up,
    Dead,
    Frozen,
}

#[derive(Clone)]
struct Entry {
    token: u64,
    /// `None` for one that only keeps its token from committing.
    user: Option<u32>,
    /// A standby shows it from then on.
    replayed: Instant,
}

pub(super) struct Server {
    pub(super) state: State,
    pub(super) role: Role,
    term: u64,
    log: Vec<Entry>,
}

pub(super) struct World {
    pub(super) servers: [Server; 2],
    rng: Rng,
}

#[derive(Clone)]
pub(super) struct Member {
    pub(super) world: Arc<Mutex<World>>,
    pub(super) index: usize,
}

impl World {
    pub(super) fn new(rng: Rng) -> Self {
        let server = |role| Server {
            state: State::Up,
            term: 1,
            log: Vec::new(),
            role,
        };
        let servers = [Role::Primary, Role::Replica].map(server);
        Self { servers, rng }
    }

    pub(super) fn promote(&mut self, index: usize) {
        let server = &mut self.servers[index];
        (server.role, server.term) = (Role::Primary, server.term + 1);
    }

    pub(super) fn rejoin(&mut self, index: usize) {
        let (log, term) = (
            self.servers[1 - index].log.clone(),
            self.servers[1 - index].term,
        );
        self.servers[index] = Server {
            state: State::Up,
            role: Role::Replica,
            log,
            term,
        };
    }
}

impl Server {
    fn shown(&self) -> impl Iterator<Item = &Entry> {
        let is_shown =
            |entry: &&Entry| self.role == Role::Primary || entry.replayed <= Instant::now();
        self.log.iter().take_while(is_shown)
    }

    pub(super) fn count(&self, user: u32) -> usize {
        self.shown()
            .filter(|entry| entry.user == Some(user))
            .count()
    }

    fn position(&self) -> Position {
        Position::new(self.term, self.shown().count() as u64)
    }
}

impl Member {
    /// One message's way, to the server or back, on which one in `risk` is lost.
    async fn travel(&self, risk: u32) -> Result<(), FakeError> {
        let (delay, is_lost) = {
            let rng = &mut self.world.lock().unwrap().rng;
            (rng.u64(1..5), rng.u32(..risk) == 0)
        };
        sleep(Duration::from_millis(delay)).await;
        loop {
            let state = self.world.lock().unwrap().servers[self.index].state;
            match state {
                State::Frozen => sleep(Duration::from_millis(200)).await,
                State::Up if !is_lost => return Ok(()),
                _ => return Err(FakeError::new(Fault::Node)),
            }
        }
    }

    pub(super) async fn ask<T>(&self, question: impl FnOnce(&Server) -> T) -> Result<T, FakeError> {
        self.travel(u32::MAX).await?;
        Ok(question(&self.world.lock().unwrap().servers[self.index]))
    }

    /// Adds an entry unless its token has one, and says whose that is. One that was replaced unawares
    /// has no standby, and so never answers.
    async fn append(&self, token: u64, user: Option<u32>) -> Result<Option<u32>, FakeError> {
        self.travel(20).await?;
        let found = {
            let World { servers, rng } = &mut *self.world.lock().unwrap();
            if servers[self.index].role == Role::Replica {
                return Err(FakeError::new(Fault::WrongRole));
            }
            let is_followed = servers[self.index].term >= servers[1 - self.index].term;
            let earlier = servers[self.index]
                .log
                .iter()
                .find(|it| it.token == token)
                .cloned();
            let replayed = Instant::now() + Duration::from_millis(rng.u64(..40));
            let entry = earlier.clone().unwrap_or(Entry {
                token,
                user,
                replayed,
            });
            for (index, server) in servers.iter_mut().enumerate().filter(|_| earlier.is_none()) {
                if index == self.index || (is_followed && server.role == Role::Replica) {
                    server.log.push(entry.clone());
                }
            }
            is_followed.then_some(entry.user)
        };
        let Some(found) = found else {
            return std::future::pending().await;
        };
        self.travel(10).await.map(|()| found)
    }
}

#[async_trait::async_trait]
impl HealthProbe for Member {
    async fn probe(&self) -> ProbeOutcome {
        let found = |it: &Server| {
            ProbeOutcome::healthy()
                .with_role(it.role)
                .with_position(it.position())
        };
        self.ask(found)
            .await
            .unwrap_or(ProbeOutcome::unhealthy("refused"))
    }
}

impl Backend for Member {
    type Lease = Self;
    type Error = FakeError;

    async fn lease(&self) -> Result<Self, FakeError> {
        Ok(self.clone())
    }

    fn classify(error: &FakeError) -> Fault {
        error.fault()
    }

    async fn log_status(&self, _: LeaseRequest) -> Result<Option<LogStatus>, FakeError> {
        self.ask(|it| Some(LogStatus::new(it.role, it.position())))
            .await
    }
}

/// Whose move a transaction is, once its closure has said.
type Mover = Arc<Mutex<Option<u32>>>;

impl Transactional for Member {
    type Transaction = Mover;
    type Control = (Mover, u64);
    type Receipt = u64;

    async fn begin(
        self: &Arc<Self>,
        _: LeaseRequest,
        _: Option<Isolation>,
    ) -> Result<Begun<Self>, FakeError> {
        if self.ask(|it| it.role).await? == Role::Replica {
            return Err(FakeError::new(Fault::WrongRole));
        }
        let (mover, token) = (Mover::default(), self.world.lock().unwrap().rng.u64(..));
        Ok((mover.clone(), (mover, token), Some(token)))
    }

    async fn commit(
        self: &Arc<Self>,
        (mover, token): Self::Control,
    ) -> Result<(), CommitError<FakeError>> {
        let user = *mover.lock().unwrap();
        match token % 10 {
            0 => Err(CommitError::Refused(FakeError::new(Fault::Transient))),
            _ => match self.append(token, user).await {
                Ok(Some(_)) => Ok(()),
                Ok(None) => Err(CommitError::Refused(FakeError::new(Fault::Node))),
                Err(error) => Err(CommitError::InDoubt(error)),
            },
        }
    }

    async fn roll_back(&self, _: Self::Control) -> Option<Setback> {
        None
    }

    async fn settle(&self, token: &u64, _: LeaseRequest) -> Result<bool, FakeError> {
        Ok(self.append(*token, None).await?.is_some())
    }
}
