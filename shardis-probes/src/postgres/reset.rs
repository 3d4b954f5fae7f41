//! Making a used connection as good as new, for this node or another.

use sqlx::{AssertSqlSafe, Connection, Error, Executor, Row, postgres::PgRow};

use super::{
    connector::Connector,
    errors,
    pooler::Pooler,
    session::{DEALLOCATE, DISCARD, RESET, Session},
};

/// Says whether it could. The settings of `after_connect` cannot be told from a caller's, so all
/// are reset and the hook runs again.
pub(super) async fn reset(connector: &Connector, session: &mut Session) -> Result<bool, Error> {
    // The two times are equal only in the first message of a transaction. A blind `ROLLBACK` would
    // put a warning in the server's log each time.
    let script = format!(
        "{RESET} {DISCARD} {} select transaction_timestamp() = statement_timestamp(), \
         {DEALLOCATE}, count(*) filter (where not from_sql) from pg_catalog.pg_prepared_statements",
        connector.restore(session)
    );
    let row = match last_row(session, &script).await {
        Ok(row) if row.try_get(0)? => row,
        Err(error) if errors::is_broken(&error) => return Err(error),
        // In a transaction, or in one that has failed.
        _ => {
            session.execute("rollback").await?;
            last_row(session, &script).await?
        }
    };
    let prepared = usize::try_from(row.try_get::<i64, _>(2)?).unwrap_or(0);
    let is_open = session.is_in_transaction() && !session.is_miscounted;
    if is_open || prepared < session.cached_statements_size() {
        return Ok(false);
    }
    if let Some(deallocate) = row.try_get::<Option<String>, _>(1)? {
        session.execute(AssertSqlSafe(deallocate)).await?;
    }
    session.records_in = None;
    if connector.options.after_connect.is_some() {
        session.recount();
    }
    connector.run_hook(session).await?;
    session.is_tainted = false;
    Ok(true)
}

async fn last_row(session: &mut Session, script: &str) -> Result<PgRow, Error> {
    let rows = session.fetch_all(AssertSqlSafe(script)).await;
    rows?.pop().ok_or(Error::RowNotFound)
}

/// Sets up for this node a session at rest that one of its kin has used.
pub(super) async fn take_over(connector: &Connector, session: &mut Session) -> Result<bool, Error> {
    // Each schema has its own types, which sqlx knows by name alone.
    session.clear_cached_statements().await?;
    (session.is_checked, session.knows_types) = (false, false);
    if session.pooler == Pooler::Transaction {
        return Ok(true);
    }
    if connector.options.after_connect.is_some() {
        return reset(connector, session).await;
    }
    let script = format!("reset search_path; {}", connector.restore(session));
    session.execute(AssertSqlSafe(script)).await?;
    Ok(true)
}
