//! Asking a Postgres server how it is.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use async_trait::async_trait;
use shardis_core::{HealthProbe, LeaseRequest, ProbeOutcome, Role};
use sqlx::Error;
use tokio::time::Instant;

use super::{
    Pooler, Postgres, driver::PgDriver, errors, home::Home, session::Session, wal::Wal, wrap,
};
use crate::{
    common::probe::{self, Following},
    sql::{self, Held, Purpose},
};

/// How often doubts about its role make the probe of a standby connect anew.
const DOUBT_PAUSE: Duration = Duration::from_millis(250);

#[async_trait]
impl HealthProbe for Postgres {
    async fn probe(&self) -> ProbeOutcome {
        self.try_probe()
            .await
            .unwrap_or_else(|error| failed(&error))
    }
}

fn failed(error: &Error) -> ProbeOutcome {
    probe::failed(errors::classify(error), sql::errors::describe(error))
}

async fn look_at_wal(db: &mut Session, home: Arc<Home>, role: Role) -> Result<Option<Wal>, Error> {
    let wal = Wal::look(db, Some(&home)).await?;
    let Some(wal) = wal.filter(|wal| wal.status.role() == role) else {
        return Ok(None);
    };
    wal.record(db, &home).await?;
    Ok(Some(wal))
}

/// Retires a node's connections if the probe is given up before the server has said a word.
struct Unanswered<'a>(Option<&'a Postgres>);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if let Some(node) = self.0 {
            node.pool().retire();
            node.unanswered.notify_waiters();
        }
    }
}

impl Postgres {
    async fn try_probe(&self) -> Result<ProbeOutcome, Error> {
        if self.is_role_doubted.load(Relaxed) && self.signs.is_news("role", DOUBT_PAUSE) {
            self.is_role_doubted.store(false, Relaxed);
            if self.connector().is_standby() {
                self.pool().retire_probes();
            }
        }
        let lease = || self.pool().lease(Purpose::Probes, LeaseRequest::read());
        let (began, held) = (Instant::now(), lease().await?);
        let was_kept = held.session().opened < began;
        match self.probe_on(held).await {
            // That says little of the server as it is now.
            Err(error) if was_kept && errors::is_broken(&error) => {
                self.probe_on(lease().await?).await
            }
            result => result,
        }
    }

    async fn probe_on(&self, held: Held<PgDriver>) -> Result<ProbeOutcome, Error> {
        let (start, mut unanswered) = (Instant::now(), Unanswered(Some(self)));
        let asked = async {
            let mut held = self
                .wrap(held, Purpose::Probes, LeaseRequest::read())
                .await?;
            let role = held
                .run(|driver, db| Box::pin(driver.connector.role(db)))
                .await?;
            Ok::<_, Error>((held, role))
        };
        let asked = asked.await;
        unanswered.0 = None;
        let ((mut held, role), answered) = (asked?, start.elapsed());
        let home = self.check_home(&mut held).await?;
        let following = if role == Role::Replica {
            let look = held.run(|_, db| Box::pin(super::standby::look(db))).await?;
            self.standby.judge(look)
        } else {
            self.standby.forget();
            Following::Unknown
        };
        let (result, took) = match &self.probe.custom {
            None => (Ok(ProbeOutcome::healthy()), answered),
            Some(custom) => {
                let start = Instant::now();
                (custom(held.connection_mut()).await, start.elapsed())
            }
        };
        let (pooler, succeeded) = (held.session().pooler, result.is_ok());
        let closed = held.run(|_, db| Box::pin(wrap::close(db, succeeded))).await;
        let is_sound = closed.is_ok() && succeeded;
        let lacks_rights = home.commits == Some(false) && role == Role::Primary;
        let sent = match is_sound {
            true => {
                held.finish(move |db| Box::pin(look_at_wal(db, home, role)))
                    .await
            }
            false => Ok(None),
        };
        let sent = match sent {
            Err(error) if errors::is_broken(&error) => return Err(error),
            sent => sent.ok().flatten(),
        };
        let sent = sent.map(|wal| {
            *self.log.lock() = Some(wal.status);
            wal.sent
        });
        let outcome = match closed.and(result) {
            // The role that was just read holds, whatever became of the custom probe.
            Err(error) if !errors::is_broken(&error) => failed(&error),
            Err(error) => {
                self.pool().retire();
                return Err(error);
            }
            Ok(outcome) => outcome,
        };
        // A custom probe's own role or lag may be those of another kind of replication.
        let is_own = outcome.lag().is_some() || outcome.role().is_some_and(|it| it != role);
        let outcome = match sent.filter(|_| !is_own) {
            Some(position) => outcome.with_position(position),
            None => outcome,
        };
        let outcome = self.probe.judge(following.add_to(outcome), took);
        let role = outcome.role().unwrap_or(role);
        let notes = [
            (pooler != Pooler::None).then(|| format!("behind a pooler in {pooler} mode")),
            lacks_rights
                .then(|| "its role may not use shardis_commits, so no commit is settled".into()),
        ];
        let notes = Vec::from_iter(notes.into_iter().flatten()).join("; ");
        Ok(match notes.is_empty() {
            true => outcome.with_role(role),
            false => outcome.with_role(role).with_note(notes),
        })
    }
}
