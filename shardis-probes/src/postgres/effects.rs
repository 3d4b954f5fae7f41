//! Whether a statement may leave something on its session.

use crate::sql::text::{is_any, is_plain};

/// Keywords, types and built-in functions that a parenthesis may follow. In order.
#[rustfmt::skip]
const HARMLESS: &[&str] = &[
    "abs", "age", "all", "and", "any", "array", "as", "avg", "between", "bit", "bool_and", "bool_or",
    "btrim", "by", "cardinality", "case", "cast", "ceil", "char", "char_length", "clock_timestamp",
    "coalesce", "concat", "concat_ws", "conflict", "count", "cube", "current_database",
    "current_schema", "current_setting", "decimal", "decode", "dense_rank", "distinct", "else",
    "encode", "except", "exists", "extract", "filter", "first_value", "floor", "format", "from",
    "gen_random_uuid", "generate_series", "greatest", "group", "having", "ilike", "in", "insert",
    "intersect", "interval", "join", "lag", "last_value", "lateral", "lead", "least", "left",
    "length", "like", "limit", "lower", "lpad", "materialized", "max", "md5", "min", "mod", "not",
    "now", "nullif", "numeric", "octet_length", "offset", "on", "or", "over", "percentile_cont",
    "position", "power", "random", "rank", "repeat", "replace", "returning", "right", "rollup",
    "round", "row", "row_number", "row_to_json", "select", "set", "sets", "some", "split_part",
    "sqrt", "string_agg", "substr", "substring", "sum", "then", "timestamp", "timestamptz", "trim",
    "trunc", "union", "unnest", "upper", "using", "uuidv7", "values", "varchar", "version", "when",
    "where", "zone",
];

const HARMLESS_FAMILIES: [&str; 9] = [
    "array_", "date_", "json", "make_", "pg_", "regexp_", "st_", "to_", "ts_",
];

/// True of all but one plain statement that calls only well-known functions. What triggers and
/// views do cannot be seen.
pub(super) fn may_leave_state(sql: &str) -> bool {
    let is_name =
        |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | b'"' | 128..);
    let (bytes, mut at, mut previous) = (sql.as_bytes(), 0, "");
    while let Some(start) = (at..bytes.len()).find(|at| is_name(bytes[*at])) {
        at = (start..bytes.len())
            .find(|at| !is_name(bytes[*at]))
            .unwrap_or(bytes.len());
        let word = &sql[start..at];
        // After these words, a parenthesis holds a table's columns.
        let is_call = sql[at..].trim_ascii_start().starts_with('(')
            && !is_any(previous, &["into", "as", "with", "recursive"]);
        let makes_table = is_any(word, &["into"]) && !is_any(previous, &["insert", "merge"]);
        if makes_table || (is_call && !is_harmless(word)) {
            return true;
        }
        previous = word;
    }
    !is_plain(sql)
}

fn is_harmless(name: &str) -> bool {
    let lower = || name.bytes().map(|byte| byte.to_ascii_lowercase());
    let is_in = |family: &str| lower().take(family.len()).eq(family.bytes());
    let is_listed = HARMLESS.binary_search_by(|known| known.bytes().cmp(lower()));
    is_listed.is_ok()
        || (HARMLESS_FAMILIES.into_iter().any(is_in)
            && !name.contains('.')
            && !["pg_advisory", "pg_try_advisory"].into_iter().any(is_in))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_that_may_change_the_session_are_noticed() {
        for sql in [
            "select set_config('role', $1, false)",
            "select pg_try_advisory_lock (1)",
            "SELECT app.enter_tenant($1)",
            r#"select "Lower"(note) from t"#,
            "select 1 into temp t",
            "with a as (select nextval('s')) select from a",
            "listen changes",
        ] {
            assert!(may_leave_state(sql), "{sql}");
        }
    }

    #[test]
    fn ordinary_statements_need_no_reset() {
        assert!(HARMLESS.is_sorted());
        for sql in [
            "select COUNT(*), jsonb_agg(é) from t where id = any($1) and (a, b) < ($2, $3)",
            r#"insert into shop."Orders" (id) values ($1) on conflict (id) do nothing"#,
            "with recursive r(n) as (select 1) select pg_sleep(0) from unnest($1) as u(n)",
        ] {
            assert!(!may_leave_state(sql), "{sql}");
        }
    }
}
