//! Whether a statement may leave something on its session.

use crate::sql::text::{is_any, is_plain};

/// Keywords, types and built-in functions that a parenthesis may follow. In order.
#[rustfmt::skip]
const HARMLESS: &[&str] = &[
    "abs", "age", "all", "and", "any", "array", "array_agg", "array_append", "array_cat",
    "array_length", "array_position", "array_remove", "array_to_string", "as", "avg", "between",
    "bit", "bool_and", "bool_or", "btrim", "by", "cardinality", "case", "cast", "ceil", "char",
    "char_length", "clock_timestamp", "coalesce", "concat", "concat_ws", "conflict", "count",
    "cube", "current_database", "current_schema", "current_setting", "date_bin", "date_part",
    "date_trunc", "decimal", "decode", "dense_rank", "distinct", "else", "encode", "except",
    "exists", "extract", "filter", "first_value", "floor", "format", "from", "gen_random_uuid",
    "generate_series", "greatest", "group", "having", "ilike", "in", "insert", "intersect",
    "interval", "join", "json", "jsonb", "lag", "last_value", "lateral", "lead", "least", "left",
    "length", "like", "limit", "lower", "lpad", "make_date", "make_interval", "make_timestamptz",
    "materialized", "max", "md5", "min", "mod", "not", "now", "nullif", "numeric", "octet_length",
    "offset", "on", "or", "over", "percentile_cont", "position", "power", "random", "rank",
    "repeat", "replace", "returning", "right", "rollup", "round", "row", "row_number",
    "row_to_json", "select", "set", "sets", "some", "split_part", "sqrt", "string_agg", "substr",
    "substring", "sum", "then", "timestamp", "timestamptz", "to_char", "to_date", "to_json",
    "to_jsonb", "to_timestamp", "to_tsquery", "to_tsvector", "trim", "trunc", "ts_rank", "union",
    "unnest", "upper", "using", "uuidv7", "values", "varchar", "version", "when", "where", "zone",
];

const HARMLESS_FAMILIES: [&str; 4] = ["json_", "jsonb_", "pg_", "regexp_"];

/// True of all but one plain statement that calls only well-known functions. What triggers and
/// views do cannot be seen.
pub(super) fn may_leave_state(sql: &str) -> bool {
    let is_name =
        |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | b'"' | 128..);
    let (bytes, last_parenthesis) = (sql.as_bytes(), sql.rfind('('));
    let (mut at, mut previous, mut is_in_comment) = (0, "", false);
    while let Some(start) = (at..bytes.len()).find(|at| is_name(bytes[*at])) {
        let gap = &sql[at..start];
        if is_in_comment || !gap.trim_ascii().is_empty() {
            previous = "";
            is_in_comment = match gap.rsplit_once('\n') {
                Some((_, line)) => line.contains("--"),
                None => is_in_comment || gap.contains("--"),
            };
        }
        at = (start..bytes.len())
            .find(|at| !is_name(bytes[*at]))
            .unwrap_or(bytes.len());
        let (word, rest) = (&sql[start..at], sql[at..].trim_ascii_start());
        let has_comment = rest.starts_with("--") || rest.starts_with("/*");
        // After these words, a parenthesis holds a table's columns.
        let is_call = (rest.starts_with('(') || (has_comment && last_parenthesis > Some(at)))
            && !is_any(previous, &["into", "as", "with", "recursive"]);
        let makes_table = is_any(word, &["into"]) && !is_any(previous, &["insert", "merge"]);
        let table = word.trim_end_matches('"').rsplit(['.', '"']).next();
        let is_settings = table.is_some_and(|it| is_any(it, &["pg_settings"]));
        if makes_table || is_settings || (is_call && !is_harmless(word)) {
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
            "select -- whom to run as\n set_config('role', $1, false)",
            "select set_config /* tenant */ ('role', $1, false)",
            "select make_current($1)",
            r#"update pg_catalog."pg_settings" set setting = $1"#,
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
