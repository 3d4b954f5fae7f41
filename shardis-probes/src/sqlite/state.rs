//! What a caller can change on a connection, and would leave for the next.

use sqlx::{Error, Executor, Row, SqliteConnection};

/// The version of `temp` rises with each temporary table, view or trigger.
const STATE: &str = "pragma temp.schema_version; pragma database_list; select 'a' like 'A'; \
    pragma analysis_limit; pragma automatic_index; pragma busy_timeout; pragma cell_size_check; \
    pragma count_changes; pragma defer_foreign_keys; pragma foreign_keys; \
    pragma full_column_names; pragma fullfsync; pragma ignore_check_constraints; \
    pragma legacy_alter_table; pragma locking_mode; pragma query_only; pragma read_uncommitted; \
    pragma recursive_triggers; pragma reverse_unordered_selects; pragma secure_delete; \
    pragma short_column_names; pragma temp_store; pragma trusted_schema; \
    pragma wal_autocheckpoint; pragma writable_schema; \
    pragma cache_size; pragma journal_mode; pragma max_page_count; pragma synchronous";

/// Equal for two connections that behave alike.
pub(super) async fn of(connection: &mut SqliteConnection) -> Result<Vec<String>, Error> {
    let rows = connection.fetch_all(STATE).await?;
    let cells = rows
        .iter()
        .flat_map(|row| (0..row.len()).map(|at| row.try_get_unchecked(at)));
    cells.collect()
}
