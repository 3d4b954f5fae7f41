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

    /// Whether running this could leave a transaction open. sqlx does not show the server's own
    /// word on that, and asking would cost every query a second round trip.
    pub(crate) fn may_begin(&self) -> bool {
        may_begin(self.sql.as_str())
    }

    /// Whether this is sure to be one statement that only reads, as SQLite understands it.
    #[cfg(feature = "sqlite")]
    pub(crate) fn only_reads(&self) -> bool {
        let sql = self.sql.as_str();
        let starts = |word| first_word(sql).is_some_and(|first| first.eq_ignore_ascii_case(word));
        // A `WITH` that writes gives rows only through `RETURNING`.
        let returns = || {
            let mut words = sql.split(|c: char| !c.is_ascii_alphabetic());
            words.any(|word| word.eq_ignore_ascii_case("returning"))
        };
        starts("select") || starts("values") || (starts("with") && !returns())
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

/// Errs toward yes, which costs only a check in the background.
fn may_begin(sql: &str) -> bool {
    first_word(sql).is_none_or(|first| {
        ["", "begin", "start", "savepoint"]
            .iter()
            .any(|opener| first.eq_ignore_ascii_case(opener))
    })
}

/// `None` if the text may hold more than one statement.
fn first_word(sql: &str) -> Option<&str> {
    let sql = sql.trim_end_matches(|c: char| c == ';' || c.is_ascii_whitespace());
    let start = skip_comments(sql).filter(|start| !start.contains(';'))?;
    start.split(|c: char| !c.is_ascii_alphabetic()).next()
}

/// The text from its first word on; `None` where databases disagree on where a comment ends.
fn skip_comments(mut sql: &str) -> Option<&str> {
    loop {
        sql = sql.trim_start_matches(|c: char| c == '(' || c.is_ascii_whitespace());
        let (comment, rest, disputed) = if let Some(line) = sql.strip_prefix("--") {
            let (comment, rest) = line.split_once('\n')?;
            (comment.trim_end_matches('\r'), rest, "\r")
        } else if let Some(block) = sql.strip_prefix("/*") {
            let end = block.find("*/")?;
            (&block[..=end], &block[end + 2..], "/*")
        } else {
            return Some(sql);
        };
        if comment.contains(disputed) {
            return None;
        }
        sql = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::may_begin;

    #[test]
    fn whatever_could_open_a_transaction_is_noticed() {
        for sql in [
            "BEGIN",
            " start transaction;",
            "savepoint a",
            "select 1; begin",
            ";begin",
            "-- select\nbegin",
            "/* select */ Begin",
            "/* /* */ select */ begin",
            "/* /*/ select */ */ begin",
            "-- a\rbegin --\nselect",
            "\u{feff}begin",
        ] {
            assert!(may_begin(sql), "{sql:?}");
        }
    }

    #[test]
    fn ordinary_statements_need_no_check() {
        for sql in [
            "select begin_at from t;\n",
            "(select 1) union (select 2)",
            "-- name: a; b\r\n/* é */ update t set a = 1",
        ] {
            assert!(!may_begin(sql), "{sql:?}");
        }
    }
}
