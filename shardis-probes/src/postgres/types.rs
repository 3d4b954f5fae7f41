//! Showing sqlx a database's own types in advance, behind a transaction pooler.
//!
//! With its cache of statements off, sqlx loses a statement whose types it has to look up.

use sqlx::{
    Error, Executor, Row, SqlSafeStr,
    postgres::{PgTypeInfo, types::Oid},
};

use super::{errors, session::Session};

/// Not tables' row types, and not those that another of the same name hides: sqlx would remember
/// them by their full names, which is wrong for the node that gets the connection next.
const TYPES: &str = "select t.oid from pg_catalog.pg_type t \
    join pg_catalog.pg_type e on e.oid = case t.typcategory when 'A' then t.typelem else t.oid end \
    left join pg_catalog.pg_class c on c.oid = e.typrelid \
    where e.typtype in ('b', 'c', 'd', 'e', 'r') and coalesce(c.relkind, 'c') = 'c' \
    and (e.oid >= 16384 or e.typname in ('pg_lsn', 'regclass', 'tsquery', 'tsvector', 'xid8', 'xml')) \
    and coalesce(pg_catalog.to_regtype(pg_catalog.quote_ident(e.typname)), e.oid) = e.oid \
    limit 2000";

/// Must run in a lease's transaction, which has the node's `search_path`.
pub(super) async fn show(session: &mut Session) -> Result<(), Error> {
    if std::mem::replace(&mut session.knows_types, true) || session.is_borrowed() {
        return Ok(());
    }
    let rows = session.fetch_all(TYPES).await?;
    let ids = rows.iter().filter_map(|row| row.try_get::<Oid, _>(0).ok());
    let types = Vec::from_iter(ids.map(PgTypeInfo::with_oid));
    match session.prepare_with("select".into_sql_str(), &types).await {
        Err(error) if errors::is_broken(&error) || errors::code(&error).is_some() => Err(error),
        // A type that sqlx cannot read concerns only the calls that use it.
        _ => Ok(()),
    }
}
