//! A lease behind a transaction pooler, which is one transaction from start to end.
//!
//! sqlx prepares a statement and runs it in two exchanges, and outside a transaction the pooler may
//! send the second to a server connection that holds another client's statement. A lease hands out
//! sqlx's own connection, so statements cannot be wrapped one by one.

use futures::{FutureExt, StreamExt};
use sqlx::{
    AssertSqlSafe, Connection, Error, Executor, SqlSafeStr, SqlStr, postgres::PgTransactionManager,
};
use sqlx_core::transaction::TransactionManager;

use super::{
    connector::Connector,
    errors,
    session::{DEALLOCATE, DISCARD, RESET, Session, Wrap},
    settings::{self, Settings, literal},
};

/// What PgBouncer sets for each client, on whichever server connection it lends.
const TRACKED: [&str; 6] = [
    "application_name",
    "client_encoding",
    "datestyle",
    "intervalstyle",
    "standard_conforming_strings",
    "timezone",
];

/// A `COMMIT` that is not ours runs this cursor's query, and fails with its words. After a
/// `ROLLBACK` that is not ours, it is missing.
const GUARD: &str = "declare shardis_guard cursor with hold for select pg_catalog.concat( \
    'behind a transaction pooler a lease cannot run COMMIT by hand; use begin()')::int;";

/// sqlx's name for the savepoint of a transaction inside ours.
const MARK: &str = "_sqlx_savepoint_1";

const HAS_DEFAULTS: &str = "select current_setting('default_transaction_isolation') \
    = current_setting('transaction_isolation') and (pg_is_in_recovery() or \
    current_setting('default_transaction_read_only') = current_setting('transaction_read_only'))";

pub(super) fn refusal(why: &str) -> Error {
    Error::InvalidArgument(format!("behind a transaction pooler {why}"))
}

/// `begin` is the caller's own statement for that, if any.
pub(super) async fn open(
    connector: &Connector,
    session: &mut Session,
    is_write: bool,
    begin: Option<&str>,
) -> Result<(), Error> {
    start(connector, session, is_write, begin, false).await
}

/// Makes a lease's unused transaction one of the cluster's own, on the same server connection. It has
/// no guard, which would take its snapshot before the caller could lock anything.
pub(super) async fn reopen(
    connector: &Connector,
    session: &mut Session,
    begin: &str,
) -> Result<(), Error> {
    start(connector, session, true, Some(begin), true).await
}

async fn start(
    connector: &Connector,
    session: &mut Session,
    is_write: bool,
    begin: Option<&str>,
    is_own: bool,
) -> Result<(), Error> {
    let has_hook = connector.options.after_connect.is_some();
    // These are read as a transaction begins, which is too soon for a local setting.
    let mode = |(name, value): (&str, &str)| match name.strip_prefix("default_")? {
        name @ ("transaction_isolation" | "transaction_read_only" | "transaction_deferrable") => {
            Some(format!("set local {name} = {};", literal(value)))
        }
        _ => None,
    };
    let modes: String = connector.settings().filter_map(mode).collect();
    let before = match modes.is_empty() {
        true => String::new(),
        false => format!("begin; {modes}"),
    };
    let (undo, guard) = if is_own {
        ("rollback;", "")
    } else {
        ("", GUARD)
    };
    let after = settings::script(connector.settings(), true) + guard;
    let script = match begin {
        Some(begin) => format!("{undo} {before} {begin}\n; {after}"),
        None => format!("begin; {modes} {after}"),
    };
    let script = AssertSqlSafe(script).into_sql_str();
    session.wrap = Some(Wrap {
        is_write,
        is_set_up: has_hook
            || connector.settings().count() > connector.greeter.watch().iter().len(),
        frame: (!has_hook).then_some((before, after)),
        record: is_own.then(String::new),
        ..Wrap::default()
    });
    // sqlx is left to think that it is in a transaction for good, so that a caller's is a savepoint.
    let begun = match session.is_in_transaction() {
        true => session.execute(script).await.map(drop),
        false => PgTransactionManager::begin(session, Some(script)).await,
    };
    match begin {
        Some(_) => begun?,
        None => begun.map_err(errors::of_settings)?,
    }
    // Those of a user's pool were prepared on some other server connection.
    forget_statements(session).await?;
    if has_hook {
        session.is_tainted = true;
        connector.run_hook(session).await?;
        let has_defaults = sqlx::raw_sql(HAS_DEFAULTS);
        if begin.is_none() && !sqlx::Row::try_get(&session.fetch_one(has_defaults).await?, 0)? {
            let why = "behind a transaction pooler, after_connect cannot change the defaults of \
                       transactions; give them in the URL's options";
            return Err(Error::Configuration(why.into()));
        }
    }
    Ok(())
}

async fn forget_statements(session: &mut Session) -> Result<(), Error> {
    if session.cached_statements_size() > 0 {
        session.clear_cached_statements().await?;
    }
    Ok(())
}

/// The caller is about to run statements of its own.
pub(super) fn lend(session: &mut Session) {
    let Some(wrap) = &mut session.wrap else {
        return;
    };
    wrap.is_used = true;
    if wrap.has_begun && !std::mem::replace(&mut wrap.is_marked, true) {
        // If one fails, what the caller has committed must stay. A transaction that is dropped as it
        // begins leaves just its savepoint, and needs no waiting.
        if let Some(Ok(())) = PgTransactionManager::begin(session, None).now_or_never() {
            PgTransactionManager::start_rollback(session);
        }
    }
}

pub(super) async fn before_begin(
    connector: &Connector,
    session: &mut Session,
    statement: Option<SqlStr>,
) -> Result<(), Error> {
    if let (Some(statement), Some(wrap)) = (statement, &session.wrap) {
        if wrap.is_used {
            return Err(refusal(
                "a call is one transaction, so begin_with must come first",
            ));
        }
        let is_write = wrap.is_write;
        roll_back(session).await?;
        open(connector, session, is_write, Some(statement.as_str())).await?;
    }
    if let Some(wrap) = &mut session.wrap {
        (wrap.is_used, wrap.has_begun, wrap.is_marked) = (true, true, false);
    }
    Ok(())
}

/// What a closure ran before it failed is kept, as on a direct connection: it may have committed a
/// transaction on the connection itself. A statement that failed undoes all since the last mark.
pub(super) async fn close(session: &mut Session, succeeded: bool) -> Result<(), Error> {
    let Some(&Wrap {
        is_write,
        is_used,
        is_marked,
        ..
    }) = session.wrap.as_ref()
    else {
        return Ok(());
    };
    if !succeeded && !is_used {
        // The closure's own error says more. If this fails, the pool tries again.
        let _ = roll_back(session).await;
        return Ok(());
    }
    let Err(error) = commit(session, false).await else {
        return Ok(());
    };
    match errors::code(&error) {
        Some("25P02") => {
            // If the mark is missing, its statement failed first, and nothing was left to keep.
            if is_marked
                && let Err(error) = commit(session, true).await
                && errors::code(&error) != Some("3B001")
            {
                return Err(error);
            }
            match is_write && succeeded {
                true => Err(refusal(
                    "a call is one transaction, and a statement in it failed",
                )),
                false => Ok(()),
            }
        }
        Some("34000" | "25P01") if is_write || succeeded => Err(refusal(errors::ESCAPED)),
        Some("34000" | "25P01") => Ok(()),
        _ => Err(error),
    }
}

async fn commit(session: &mut Session, up_to_mark: bool) -> Result<(), Error> {
    session.drain().await?;
    forget_statements(session).await?;
    let undo = if up_to_mark {
        format!("rollback to savepoint {MARK};")
    } else {
        String::new()
    };
    let record = session.wrap.as_ref().and_then(|it| it.record.as_deref());
    let (first, last) = record.map_or(("", "close shardis_guard;"), |record| (record, ""));
    let steps = 2 + [&undo, first, last]
        .iter()
        .filter(|it| !it.is_empty())
        .count();
    // A commit that fails ends the message before the reset, and gives the connection to others.
    let script = format!(
        "{} {undo} {first} set constraints all immediate; {last} commit; {}",
        tag(session.token),
        leave(session)
    );
    let (mut results, mut done) = (session.execute_many(AssertSqlSafe(script)), 0);
    let error = loop {
        match results.next().await {
            Some(Ok(_)) => done += 1,
            end => break end.and_then(Result::err),
        }
    };
    drop(results);
    match error {
        None => left(session).await,
        Some(error) if done < steps => return Err(error),
        // It is committed, and the pool will find out what became of the connection.
        Some(_) => {}
    }
    Ok(())
}

/// How the message that commits begins.
pub(super) fn tag(token: u64) -> String {
    format!("/* shardis {token} */")
}

pub(super) async fn roll_back(session: &mut Session) -> Result<(), Error> {
    session.drain().await?;
    forget_statements(session).await?;
    let script = AssertSqlSafe(format!("rollback; {}", leave(session)));
    session.execute(script).await?;
    left(session).await;
    Ok(())
}

/// What follows the transaction's end in the same message, and so on the same server connection.
fn leave(session: &Session) -> String {
    let undo = match session.is_tainted {
        true => format!("{DISCARD} {}", reset(&session.inherited)),
        false => String::new(),
    };
    match session.is_borrowed() {
        // That last transaction is rolled back, and would take the reset with it.
        true if session.is_tainted => format!("begin; {undo} commit; begin"),
        true => "begin".into(),
        false => undo,
    }
}

/// Of what was once found set, the pooler's own is put back. The rest may have been another
/// client's, so it is only kept where it still is.
fn reset(inherited: &Settings) -> String {
    let keep = |setting @ (name, value): (&str, &str)| {
        let set = literal(&settings::script([setting], false));
        let (key, value) = (literal(name), literal(value));
        match TRACKED.contains(&name) {
            true => format!("{set}, "),
            false => format!("case current_setting({key}, true) when {value} then {set} end, "),
        }
    };
    let kept: String = inherited.iter().map(keep).collect();
    let block = format!(
        "declare kept text := pg_catalog.concat({kept}''); begin {RESET} \
         execute kept || (select coalesce({DEALLOCATE}, '') from pg_catalog.pg_prepared_statements); \
         end"
    );
    format!("do {};", literal(&block))
}

async fn left(session: &mut Session) {
    // Its pool must get it back with no transaction, by sqlx's count too.
    if !session.is_borrowed() || PgTransactionManager::rollback(session).await.is_ok() {
        let is_nested = PgTransactionManager::get_transaction_depth(session) > 1;
        (session.wrap, session.is_tainted) = (None, is_nested);
    }
}
