//! What a client's monitors know of the servers.
//!
//! The driver waits out its whole selection timeout even when every server has refused it, and
//! cannot tell its caller a dead node from an election. Its events can.

use std::{collections::HashMap, time::Duration};

use mongodb::{
    ServerType,
    error::Error,
    event::sdam::{SdamEvent, TopologyDescription},
    options::{ReadPreference, SelectionCriteria, ServerAddress},
};
use tokio::time::Instant;

use super::errors::{self, Unfit};

#[derive(Default)]
pub(super) struct View {
    /// `None` until the driver has said anything.
    members: Option<HashMap<ServerAddress, Member>>,
    /// `None` while no member serves.
    topology: Option<TopologyDescription>,
    writable: bool,
    pub(super) primary: Option<ServerAddress>,
    pub(super) has_secondary: bool,
    /// Since when the replica set has had members that serve, and no primary.
    leaderless_since: Option<Instant>,
}

enum Member {
    /// A primary, secondary, standalone server or router.
    Serving,
    /// It answers, but is starting, recovering, in no set yet, or an arbiter.
    Idle,
    /// Nothing is known of it.
    Unknown,
    /// One new connection broke. The driver also says so when it cancels a check because an old
    /// connection broke, so the next check has the real cause.
    Doubtful,
    /// The last attempt to connect failed.
    Failed(Instant, Error),
}

impl View {
    /// Takes in an event, and says whether it was of interest.
    pub(super) fn observe(&mut self, event: SdamEvent, now: Instant) -> bool {
        match event {
            SdamEvent::TopologyDescriptionChanged(change) => {
                self.replace(change.new_description, now);
                true
            }
            // The loss of an old connection proves nothing, and a new one is tried next.
            SdamEvent::ServerHeartbeatFailed(beat) if beat.server_connection_id.is_none() => {
                let members = self.members.as_mut();
                if let Some(member) = members.and_then(|all| all.get_mut(&beat.server_address)) {
                    let first = !matches!(member, Member::Doubtful | Member::Failed(..));
                    *member = if first && errors::is_broken(&beat.failure) {
                        Member::Doubtful
                    } else {
                        Member::Failed(now, beat.failure)
                    };
                }
                true
            }
            _ => false,
        }
    }

    fn replace(&mut self, topology: TopologyDescription, now: Instant) {
        let mut before = self.members.take().unwrap_or_default();
        let mut members = HashMap::new();
        // The topology's type cannot tell: it stays `ReplicaSetWithPrimary` after a step-down.
        let writable = topology.has_readable_server(None);
        for (address, server) in topology.servers() {
            let member = match (server.server_type(), before.remove(address)) {
                (ServerType::Unknown, Some(ill @ (Member::Doubtful | Member::Failed(..)))) => ill,
                (ServerType::Unknown, _) => Member::Unknown,
                (ServerType::RsGhost | ServerType::RsOther | ServerType::RsArbiter, _) => {
                    Member::Idle
                }
                _ => Member::Serving,
            };
            members.insert(address.clone(), member);
        }
        let serving = members.values().any(|m| matches!(m, Member::Serving));
        let leaderless = serving && !writable;
        let servers = topology.servers();
        let one_of = |kind| servers.iter().find(|(_, it)| it.server_type() == kind);
        *self = Self {
            primary: one_of(ServerType::RsPrimary).map(|(address, _)| (*address).clone()),
            has_secondary: members.len() > 1 && one_of(ServerType::RsSecondary).is_some(),
            members: Some(members),
            topology: serving.then_some(topology),
            writable: serving && writable,
            leaderless_since: leaderless.then(|| self.leaderless_since.unwrap_or(now)),
        };
    }

    /// Whether the driver would find a server at once.
    pub(super) fn is_ready(&self, criteria: &SelectionCriteria) -> bool {
        use ReadPreference::{Primary, PrimaryPreferred, SecondaryPreferred};
        match criteria {
            SelectionCriteria::ReadPreference(Primary) => self.writable,
            SelectionCriteria::ReadPreference(
                PrimaryPreferred { .. } | SecondaryPreferred { .. },
            ) if self.writable => true,
            _ => self
                .topology
                .as_ref()
                .is_some_and(|all| all.has_readable_server(Some(criteria.clone()))),
        }
    }

    /// Whether the primary may be a member that has not been heard from.
    pub(super) fn may_hide_primary(&self) -> bool {
        let unheard = |all: &HashMap<_, _>| all.values().any(|m| matches!(m, Member::Unknown));
        !self.writable && self.members.as_ref().is_none_or(unheard)
    }

    /// For how long an election has been awaited, if one is.
    pub(super) fn leaderless_for(&self, now: Instant) -> Option<Duration> {
        self.leaderless_since.map(|since| now - since)
    }

    /// Why no server can serve, if that is known of each. A failure from before `since` does not
    /// count, as that server may be back.
    pub(super) fn dead_end(&self, since: Instant) -> Option<Error> {
        let members = self.members.as_ref()?;
        let mut cause = None;
        for member in members.values() {
            match member {
                Member::Idle => {}
                Member::Failed(at, error) if *at >= since => cause = Some(error),
                _ => return None,
            }
        }
        Some(match cause {
            Some(error) => error.clone(),
            None if members.is_empty() => Unfit::NoMember.into(),
            None => Unfit::CannotServe.into(),
        })
    }
}
