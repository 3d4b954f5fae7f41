//! Finding a member that answers.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use serde::de::DeserializeOwned;
use serde_json::Value;
use shardis_core::ConfigError;

use super::{
    member::{Credentials, Member},
    tls::Tls,
};
use crate::store::StoreError;

pub(super) struct Gateway {
    /// Never empty.
    members: Vec<Member>,
    /// The index of the member that the next call tries first.
    preferred: AtomicUsize,
}

pub(super) struct Answer<T> {
    pub(super) body: T,
    /// The failure of an earlier try that etcd may have carried out all the same.
    pub(super) doubt: Option<String>,
}

impl Gateway {
    pub(super) fn new(
        endpoints: impl IntoIterator<Item = impl AsRef<str>>,
        tls: &Tls,
    ) -> Result<Self, ConfigError> {
        let tls = tls.config()?;
        let mut members = Vec::new();
        for (endpoint, place) in endpoints.into_iter().zip(1..) {
            let member = Member::new(endpoint.as_ref(), tls.clone());
            members.push(member.map_err(|error| error.within(format!("etcd endpoint {place}")))?);
        }
        if members.is_empty() {
            return Err(ConfigError::new("etcd needs at least one endpoint"));
        }
        Ok(Self::of(members))
    }

    fn of(members: Vec<Member>) -> Self {
        Self {
            members,
            preferred: AtomicUsize::new(0),
        }
    }

    /// The same members, with no tokens.
    pub(super) fn logged_out(&self) -> Self {
        Self::of(self.members.iter().map(Member::logged_out).collect())
    }

    pub(super) fn endpoints(&self) -> impl Iterator<Item = &str> {
        self.members.iter().map(Member::endpoint)
    }

    /// Tries each member once. It does so after a refusal too, which may be that member's alone.
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        request: &Value,
        credentials: Option<&Credentials>,
    ) -> Result<Answer<T>, StoreError> {
        let members = self.members.iter().enumerate().cycle();
        let members = members.skip(self.preferred.load(Relaxed));
        let (mut causes, mut doubt) = (Vec::new(), None);
        for (index, member) in members.take(self.members.len()) {
            let mut attempt = Attempt {
                gateway: self,
                index,
                answered: false,
            };
            match member.call(method, request, credentials).await {
                Ok(body) => {
                    attempt.answered = true;
                    return Ok(Answer { body, doubt });
                }
                Err(failure) => {
                    let cause = format!("{}: {failure}", member.endpoint());
                    if failure.leaves_doubt() {
                        doubt = Some(cause.clone());
                    }
                    causes.push(cause);
                }
            }
        }
        Err(StoreError::new(causes.join("; ")))
    }
}

/// Passes over a member that did not answer. It is a guard because a feed may drop its call before
/// any timeout here ends, and would then wait for the same frozen member every time.
struct Attempt<'a> {
    gateway: &'a Gateway,
    index: usize,
    answered: bool,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if !self.answered {
            let Gateway { members, preferred } = self.gateway;
            let next = (self.index + 1) % members.len();
            // Not an increment: calls that fail together must move on by one member, not one each.
            let _ = preferred.compare_exchange(self.index, next, Relaxed, Relaxed);
        }
    }
}
