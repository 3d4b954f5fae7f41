//! A query taken apart, so that its text can be seen and it borrows nothing.

use sqlx::{Database, Execute, SqlStr, error::BoxDynError};

pub(crate) struct Statement<Db: Database> {
    sql: SqlStr,
    arguments: Result<Option<Db::Arguments>, BoxDynError>,
    prepared: Option<Db::Statement>,
    persistent: bool,
}

impl<Db: Database> Statement<Db> {
    pub(crate) fn new<'q>(mut query: impl Execute<'q, Db>) -> Self
    where
        Db::Statement: Clone,
    {
        // In the drivers' order: some queries answer `persistent` by whether they still hold
        // their arguments.
        Self {
            prepared: query.statement().cloned(),
            arguments: query.take_arguments(),
            persistent: query.persistent(),
            sql: query.sql(),
        }
    }

    pub(crate) fn text(&self) -> &str {
        self.sql.as_str()
    }

    /// The same, never to be kept prepared.
    #[cfg(feature = "postgres")]
    pub(crate) fn transient(mut self) -> Self {
        self.persistent = false;
        self
    }

    /// Whether its text is all that there is to it.
    #[cfg(feature = "postgres")]
    pub(crate) fn has_no_arguments(&self) -> bool {
        let count = |arguments: &Db::Arguments| sqlx::Arguments::len(arguments);
        matches!(&self.arguments, Ok(given) if given.as_ref().map_or(0, count) == 0)
    }
}

impl<Db: Database> Execute<'_, Db> for Statement<Db> {
    fn sql(self) -> SqlStr {
        self.sql
    }

    fn statement(&self) -> Option<&Db::Statement> {
        self.prepared.as_ref()
    }

    fn take_arguments(&mut self) -> Result<Option<Db::Arguments>, BoxDynError> {
        std::mem::replace(&mut self.arguments, Ok(None))
    }

    fn persistent(&self) -> bool {
        self.persistent
    }
}
