//! A lease behind a transaction pooler, which is one transaction from start to end.
//!
//! sqlx prepares a statement and runs it in two exchanges, and outside a transaction the pooler may
//! send the second to a server connection that holds another client's statement. A lease hands out
//! sqlx's own connection, so statements cannot be wrapped one by one.

use futures::{FutureExt, StreamExt, TryStreamExt, stream::BoxStream};
use sqlx::{
    AssertSqlSafe, Connection, Error, Executor, Postgres, SqlSafeStr, SqlStr,
    postgres::PgTransactionManager,
};
use sqlx_core::{ext::async_stream::TryAsyncStream, transaction::TransactionManager};

use super::{
    connector::Connector,
    errors,
    session::{DEALLOCATE, RESET, Session, Wrap},
    settings::{self, literal},
};
use crate::sql::{Item, Statement, text};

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
    let has_hook = connector.options.after_connect.is_some();
    session.wrap = Some(Wrap {
        is_write,
        token: fastrand::u64(..),
        is_set_up: has_hook
            || connector.settings().count() > connector.greeter.watch().iter().len(),
        ..Wrap::default()
    });
    // These are read as a transaction begins, which is too soon for a local setting.
    let mode = |(name, value): (&str, &str)| match name.strip_prefix("default_")? {
        name @ ("transaction_isolation" | "transaction_read_only" | "transaction_deferrable") => {
            Some(format!("set local {name} = {};", literal(value)))
        }
        _ => None,
    };
    let modes: String = connector.settings().filter_map(mode).collect();
    let begin_as = match begin {
        Some(begin) if modes.is_empty() => format!("{begin}\n;"),
        Some(begin) => format!("begin; {modes} {begin}\n;"),
        None => format!("begin; {modes}"),
    };
    let settings = settings::script(connector.settings(), true);
    let script = AssertSqlSafe(format!("{begin_as} {settings} {GUARD}")).into_sql_str();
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

/// After a closure that failed, only the transactions that it committed are kept.
pub(super) async fn close(session: &mut Session, succeeded: bool) -> Result<(), Error> {
    let Some(&Wrap {
        is_write,
        has_begun,
        is_marked,
        ..
    }) = session.wrap.as_ref()
    else {
        return Ok(());
    };
    if !succeeded && !has_begun {
        // The closure's own error says more. If this fails, the pool tries again.
        let _ = roll_back(session).await;
        return Ok(());
    }
    let Err(error) = commit(session, !succeeded && is_marked).await else {
        return Ok(());
    };
    match errors::code(&error) {
        Some("25P02") if succeeded => {
            if is_marked {
                commit(session, true).await?;
            }
            match is_write {
                true => Err(refusal(
                    "a call is one transaction, and a statement in it failed",
                )),
                false => Ok(()),
            }
        }
        Some("34000" | "25P01") if succeeded => {
            Err(refusal("a lease cannot run ROLLBACK by hand; use begin()"))
        }
        Some("25P02" | "34000" | "25P01" | "3B001") => Ok(()),
        _ => Err(error),
    }
}

async fn commit(session: &mut Session, up_to_mark: bool) -> Result<(), Error> {
    session.drain().await?;
    forget_statements(session).await?;
    let token = session.wrap.as_ref().map_or(0, |wrap| wrap.token);
    let undo = if up_to_mark {
        format!("rollback to savepoint {MARK};")
    } else {
        String::new()
    };
    let script = format!(
        "{} {undo} close shardis_guard; commit; {}",
        tag(token),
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
        Some(error) if done < 2 + usize::from(up_to_mark) => return Err(error),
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
    let mut script = String::new();
    if session.is_tainted {
        let inherited = &session.inherited;
        script += &format!(
            "{RESET} {inherited} do $$ begin execute (select coalesce({DEALLOCATE}, '') \
             from pg_catalog.pg_prepared_statements); end $$;"
        );
    }
    if session.is_borrowed() {
        script += "begin";
    }
    script
}

async fn left(session: &mut Session) {
    // Its pool must get it back with no transaction, by sqlx's count too.
    if !session.is_borrowed() || PgTransactionManager::rollback(session).await.is_ok() {
        let is_nested = PgTransactionManager::get_transaction_depth(session) > 1;
        (session.wrap, session.is_tainted) = (None, is_nested);
    }
}

/// Runs a lease's last statement, and ends its transaction.
pub(super) fn fetch_many(
    session: &mut Session,
    statement: Statement<Postgres>,
) -> BoxStream<'_, Result<Item<Postgres>, Error>> {
    Box::pin(TryAsyncStream::new(move |out| async move {
        let is = |test: fn(&Wrap) -> bool| session.wrap.as_ref().is_some_and(test);
        let (is_write, can_run_alone) = (is(|it| it.is_write), is(|it| !it.is_set_up));
        let alone =
            (can_run_alone && statement.has_no_arguments() && !text::is_plain(statement.text()))
                .then(|| AssertSqlSafe(statement.text().to_owned()));
        let mut items = match without_commit(statement.text())? {
            Some(text) => session.fetch_many(AssertSqlSafe(text.to_owned())),
            None => session.fetch_many(statement),
        };
        // A write's rows are held back, since its caller may stop reading before the commit.
        let mut held = Vec::new();
        let error = loop {
            match items.next().await {
                Some(Ok(item)) if is_write => held.push(item),
                Some(Ok(item)) => out.r#yield(item).await,
                end => break end.and_then(Result::err),
            }
        };
        drop(items);
        let is_first = session.wrap.as_ref().is_some_and(|wrap| !wrap.is_used);
        match error {
            None => close(session, true).await?,
            Some(error) if errors::is_broken(&error) || errors::is_stray_copy(&error) => {
                return Err(error);
            }
            Some(error) => {
                close(session, false).await?;
                // As `VACUUM`, it cannot run in a transaction. Unprepared, it takes one exchange.
                let needs_none = matches!(errors::code(&error), Some("25001" | "2D000"));
                let text = alone.filter(|_| needs_none && is_first && session.wrap.is_none());
                held = session.fetch_many(text.ok_or(error)?).try_collect().await?;
            }
        }
        for item in held {
            out.r#yield(item).await;
        }
        Ok(())
    }))
}

/// For a text of the form `BEGIN; …; COMMIT`, all but that last word.
fn without_commit(sql: &str) -> Result<Option<&str>, Error> {
    if !text::first_word(sql).is_some_and(|word| text::is_any(word, &["begin", "start"])) {
        return Ok(None);
    }
    match text::trim_end(sql).rsplit_once(';') {
        Some((rest, last)) if text::is_any(last.trim(), &["commit", "end"]) => Ok(Some(rest)),
        _ => Err(refusal(
            "a text that starts with BEGIN must end with COMMIT; use begin()",
        )),
    }
}
