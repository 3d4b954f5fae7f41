//! Finding the statements of a text, as far as is needed to see one that ends a transaction.

use crate::sql::text::is_any;

/// Whether any statement in it is a `COMMIT`, or a `ROLLBACK` of the whole transaction.
pub(super) fn ends_transaction(sql: &str) -> bool {
    let (mut rest, mut start, mut is_in_body) = (sql, Vec::new(), false);
    loop {
        let token = next_token(&mut rest);
        // A function's `BEGIN ATOMIC` has statements of its own, and an `END`.
        is_in_body |= token.is_some_and(|it| is_any(it, &["atomic"]));
        match token {
            Some(word) if word != ";" => start.extend((start.len() < 3).then_some(word)),
            _ => {
                let is = |at: usize, words| start.get(at).is_some_and(|it| is_any(it, words));
                let is_end = is(0, &["commit", "abort"])
                    || (is(0, &["end"]) && !is_in_body)
                    || (is(0, &["rollback"]) && !is(1, &["to"]) && !is(2, &["to"]))
                    || (is(0, &["prepare"]) && is(1, &["transaction"]));
                if is_end || token.is_none() {
                    return is_end;
                }
                start.clear();
            }
        }
    }
}

/// A word, a quoted text or one other character.
fn next_token<'a>(rest: &mut &'a str) -> Option<&'a str> {
    let is_word = |c: char| c.is_alphanumeric() || c == '_' || !c.is_ascii();
    loop {
        let text = rest.trim_start();
        let past = |from: usize, end: &str| {
            let found = text[from..].find(end);
            found.map_or(text.len(), |at| from + at + end.len())
        };
        let (length, is_comment) = match text.as_bytes() {
            [] => return None,
            [b'-', b'-', ..] => (text.find(['\n', '\r']).unwrap_or(text.len()), true),
            [b'/', b'*', ..] => (comment_length(text.as_bytes()), true),
            [b'e' | b'E', b'\'', ..] => (escaped_length(text.as_bytes()), false),
            [b'\'' | b'"', ..] => (past(1, &text[..1]), false),
            [b'$', ..] => match text[1..].find(|c| !is_word(c)).map(|at| at + 1) {
                Some(at) if text[at..].starts_with('$') => (past(at + 1, &text[..=at]), false),
                _ => (1, false),
            },
            _ => {
                let end = text.find(|c| !is_word(c) && c != '$');
                (end.unwrap_or(text.len()).max(1), false)
            }
        };
        let token;
        (token, *rest) = text.split_at(length);
        if !is_comment {
            return Some(token);
        }
    }
}

fn comment_length(text: &[u8]) -> usize {
    let (mut at, mut depth) = (2, 1_usize);
    while depth > 0 && at < text.len() {
        (at, depth) = match text[at..] {
            [b'/', b'*', ..] => (at + 2, depth + 1),
            [b'*', b'/', ..] => (at + 2, depth - 1),
            _ => (at + 1, depth),
        };
    }
    at
}

fn escaped_length(text: &[u8]) -> usize {
    let mut at = 2;
    while at < text.len() {
        at += match text[at..] {
            [b'\\', ..] | [b'\'', b'\'', ..] => 2,
            [b'\'', ..] => return at + 1,
            _ => 1,
        };
    }
    text.len()
}

#[cfg(test)]
mod tests {
    use super::ends_transaction;

    #[test]
    fn only_a_statement_of_its_own_ends_a_transaction() {
        for sql in [
            "COMMIT",
            "begin; insert into t values ($1, 'a''b'); end;",
            "/* /* ; */ */ rollback work -- to",
            r"select e'\'', a$b$; abort",
            "do $é$ begin null; end $é$; prepare transaction 'a'",
        ] {
            assert!(ends_transaction(sql), "{sql}");
        }
        for sql in [
            "rollback to a; rollback work to savepoint b",
            r#"select '; commit', "; commit", e'\'; commit' -- ; commit"#,
            "do $$ begin perform 1; end $$",
            "create function f() returns int begin atomic select 1; end",
            "prepare a as select 1",
        ] {
            assert!(!ends_transaction(sql), "{sql}");
        }
    }

    #[test]
    fn no_text_makes_it_panic() {
        let pieces = [
            "e", "'", "\"", "\\", "$", "é", "/*", "*/", "--", ";", " ", "\n",
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let sql = String::from_iter((0..8).map(|_| pieces[rng.usize(..pieces.len())]));
            assert!(!ends_transaction(&sql), "{sql}");
        }
    }
}
