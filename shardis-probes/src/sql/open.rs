//! A transaction while a caller's closure has it, and the errors that it meets there.

use std::sync::Arc;

use parking_lot::Mutex;
use shardis_core::{Fault, Setback};
use sqlx::Error;

use super::{Connection, Driver, Held, Statement, text};

/// Says what an error means for the transaction that met it.
pub(crate) trait Witness: Send + Sync {
    fn setback(&self, error: &Error) -> Setback;

    /// Why a closure may not run this text, which is more than a plain statement.
    fn refusal(&self, _sql: &str) -> Option<Error> {
        None
    }
}

/// Dropping it rolls the transaction back.
pub(crate) struct Open<D: Driver> {
    held: Option<Held<D>>,
    notes: Notes,
}

pub(crate) struct Notes {
    witness: Arc<dyn Witness>,
    /// The first error that is worth a rerun, or else the first of any kind.
    pub(crate) setback: Option<Setback>,
    /// Statements have run whose errors could not be seen.
    pub(crate) is_lent: bool,
    /// The same, since the last error that could.
    pub(crate) is_lent_lately: bool,
    /// Its isolation is known to be above read committed.
    pub(crate) is_strict: bool,
    /// It may have ended, by an error or by a statement.
    pub(crate) is_doubted: bool,
}

impl Notes {
    pub(crate) fn see(&mut self, error: &Error) {
        self.is_doubted = true;
        // That code says only that an earlier statement has failed.
        let code = error.as_database_error().and_then(|it| it.code());
        if code.is_some_and(|code| code == "25P02") {
            return;
        }
        self.is_lent_lately = false;
        if self
            .setback
            .as_ref()
            .is_none_or(|first| first.reruns() == 0)
        {
            let setback = self.witness.setback(error);
            if self.setback.is_none() || setback.reruns() > 0 {
                self.setback = Some(setback);
            }
        }
    }
}

impl<D: Driver> Open<D> {
    pub(crate) fn new(held: Held<D>, witness: Arc<dyn Witness>) -> Self {
        let notes = Notes {
            witness,
            setback: None,
            is_lent: false,
            is_lent_lately: false,
            is_strict: false,
            is_doubted: false,
        };
        Self {
            held: Some(held),
            notes,
        }
    }

    pub(crate) fn parts(&mut self) -> (&mut Held<D>, &mut Notes) {
        match &mut self.held {
            Some(held) => (held, &mut self.notes),
            None => unreachable!("a transaction has its connection until it has ended"),
        }
    }

    /// Once it has been committed or rolled back.
    pub(crate) fn ended(mut self) {
        if let Some(held) = self.held.take() {
            held.rest();
        }
    }

    /// The closure's share, and the cluster's.
    pub(crate) fn split(self) -> (Lent<D>, Handle<D>) {
        let home = Arc::new(Mutex::new(None));
        let lent = Lent {
            open: Some(self),
            home: home.clone(),
        };
        (lent, Handle(home))
    }
}

impl<D: Driver> Drop for Open<D> {
    fn drop(&mut self) {
        if let Some(held) = self.held.take() {
            held.abandon();
        }
    }
}

pub(crate) struct Lent<D: Driver> {
    open: Option<Open<D>>,
    home: Arc<Mutex<Option<Open<D>>>>,
}

impl<D: Driver> Lent<D> {
    fn open(&mut self) -> &mut Open<D> {
        match &mut self.open {
            Some(open) => open,
            None => unreachable!("a transaction is open until it is dropped"),
        }
    }

    pub(crate) fn connection(&self) -> &Connection<D> {
        match self.open.as_ref().and_then(|open| open.held.as_ref()) {
            Some(held) => held.session(),
            None => unreachable!("a transaction is open until it is dropped"),
        }
    }

    pub(crate) fn lend(&mut self) -> &mut Connection<D> {
        let (held, notes) = self.open().parts();
        (notes.is_lent, notes.is_lent_lately, notes.is_doubted) = (true, true, true);
        held.connection_mut()
    }

    /// For preparing a statement.
    pub(crate) fn watched(&mut self) -> (&mut Connection<D>, &mut Notes) {
        let (held, notes) = self.open().parts();
        (held.session_mut(), notes)
    }

    /// For running this one.
    pub(crate) fn for_statement(
        &mut self,
        statement: &Statement<D::Db>,
    ) -> Result<(&mut Connection<D>, &mut Notes), Error> {
        let ((held, notes), sql) = (self.open().parts(), statement.text());
        if D::may_leave_state(statement) {
            if !text::is_plain(sql) {
                notes.witness.refusal(sql).map_or(Ok(()), Err)?;
                let is_level = |word| text::is_any(word, &["serializable", "repeatable"]);
                notes.is_strict |= sql.split([' ', ';']).any(is_level);
                notes.is_doubted = true;
            }
            D::taint(held.session_mut());
        }
        Ok(self.watched())
    }
}

impl<D: Driver> Drop for Lent<D> {
    fn drop(&mut self) {
        *self.home.lock() = self.open.take();
    }
}

/// Where the transaction comes back to once the closure has dropped it.
pub(crate) struct Handle<D: Driver>(Arc<Mutex<Option<Open<D>>>>);

impl<D: Driver> Handle<D> {
    pub(crate) fn take(self) -> Result<Open<D>, Setback> {
        let why = "the transaction outlived its closure, and so was not committed";
        let open = self.0.lock().take();
        open.ok_or_else(|| Setback::new(Fault::Query, why))
    }
}
