//! What a statement's text tells of its effect on a connection.
//!
//! sqlx does not show the server's own word on that, and asking would cost every query a second
//! round trip. Each answer errs toward a check in the background.

/// Whether this is sure to be one statement that reads or writes rows, and does no more by itself.
pub(crate) fn is_plain(sql: &str) -> bool {
    const PLAIN: [&str; 10] = [
        "select", "insert", "update", "delete", "with", "values", "merge", "replace", "table",
        "show",
    ];
    only_first_word(sql).is_some_and(|first| is_any(first, &PLAIN))
}

/// Whether this is sure to be one statement that only reads, as SQLite understands it.
#[cfg(feature = "sqlite")]
pub(crate) fn only_reads(sql: &str) -> bool {
    // A `WITH` that writes gives rows only through `RETURNING`.
    let returns = || {
        let mut words = sql.split(|c: char| !c.is_ascii_alphabetic());
        words.any(|word| word.eq_ignore_ascii_case("returning"))
    };
    only_first_word(sql).is_some_and(|first| {
        is_any(first, &["select", "values"]) || (is_any(first, &["with"]) && !returns())
    })
}

pub(crate) fn is_any(word: &str, all: &[&str]) -> bool {
    all.iter().any(|one| word.eq_ignore_ascii_case(one))
}

pub(crate) fn trim_end(sql: &str) -> &str {
    sql.trim_end_matches(|c: char| c == ';' || c.is_ascii_whitespace())
}

pub(crate) fn first_word(sql: &str) -> Option<&str> {
    skip_comments(sql)?
        .split(|c: char| !c.is_ascii_alphabetic())
        .next()
}

/// `None` if the text may hold more than one statement.
pub(crate) fn only_first_word(sql: &str) -> Option<&str> {
    first_word(skip_comments(trim_end(sql)).filter(|start| !start.contains(';'))?)
}

/// The text from its first word on; `None` where databases disagree on where a comment ends.
pub(crate) fn skip_comments(mut sql: &str) -> Option<&str> {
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
    use super::is_plain;

    #[test]
    fn whatever_could_leave_state_is_noticed() {
        for sql in [
            "BEGIN",
            " start transaction;",
            "savepoint a",
            "set role tenant",
            "pragma foreign_keys = off",
            "create temp table t (n int)",
            "select 1; begin",
            ";begin",
            "-- select\nbegin",
            "/* select */ Begin",
            "/* /* */ select */ begin",
            "/* /*/ select */ */ begin",
            "-- a\rbegin --\nselect",
            "\u{feff}begin",
        ] {
            assert!(!is_plain(sql), "{sql:?}");
        }
    }

    #[test]
    fn ordinary_statements_need_no_check() {
        for sql in [
            "select begin_at from t;\n",
            "(select 1) union (select 2)",
            "-- name: a; b\r\n/* é */ update t set a = 1",
        ] {
            assert!(is_plain(sql), "{sql:?}");
        }
    }
}
