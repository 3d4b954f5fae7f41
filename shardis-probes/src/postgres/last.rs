//! A lease's last statement behind a transaction pooler, which also ends the lease's transaction.

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use sqlx::{AssertSqlSafe, Error, Executor, Postgres};
use sqlx_core::ext::async_stream::TryAsyncStream;

use super::{
    errors,
    session::{Session, Wrap},
    wrap::{self, refusal},
};
use crate::sql::{Item, Statement, text};

pub(super) fn fetch_many(
    session: &mut Session,
    statement: Statement<Postgres>,
) -> BoxStream<'_, Result<Item<Postgres>, Error>> {
    Box::pin(TryAsyncStream::new(move |out| async move {
        let is = |test: fn(&Wrap) -> bool| session.wrap.as_ref().is_some_and(test);
        let (is_write, is_first) = (is(|it| it.is_write), is(|it| !it.is_used));
        let sql = statement.text();
        let can_run_alone = is_first && is(|it| !it.is_set_up) && statement.has_no_arguments();
        let alone = (can_run_alone && is_upkeep(sql)).then(|| AssertSqlSafe(sql.to_owned()));
        if !is_first {
            wrap::lend(session);
        }
        let mut items = match without_commit(sql)? {
            Some(script) => {
                let rest = begin_as(session, script).await?;
                session.fetch_many(AssertSqlSafe(rest.to_owned()))
            }
            // Or sqlx would lose the statement whenever it has to look up a type.
            None => session.fetch_many(statement.transient()),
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
        match error {
            None => wrap::close(session, true).await?,
            Some(error) if errors::is_broken(&error) || errors::is_stray_copy(&error) => {
                return Err(error);
            }
            Some(error) => {
                wrap::close(session, false).await?;
                let (Some("25001" | "2D000"), Some(cause)) =
                    (errors::code(&error), error.as_database_error())
                else {
                    return Err(error);
                };
                let Some(sql) = alone.filter(|_| session.wrap.is_none()) else {
                    let cause = cause.message();
                    return Err(refusal(&format!("a call is one transaction: {cause}")));
                };
                // Unprepared, it takes one exchange.
                held = session.fetch_many(sql).try_collect().await?;
            }
        }
        for item in held {
            out.r#yield(item).await;
        }
        Ok(())
    }))
}

/// Whether this is of the kind of `VACUUM`, which may need to run outside a transaction, and then
/// leaves nothing on its session. A procedure might.
fn is_upkeep(sql: &str) -> bool {
    const UPKEEP: [&str; 6] = ["alter", "cluster", "create", "drop", "reindex", "vacuum"];
    text::only_first_word(sql).is_some_and(|word| text::is_any(word, &UPKEEP))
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

/// Starts an unused transaction anew with the script's own `BEGIN`, and gives what is left to run.
async fn begin_as<'a>(session: &mut Session, script: &'a str) -> Result<&'a str, Error> {
    let unused = session.wrap.as_ref().filter(|wrap| !wrap.is_used);
    let frame = unused.and_then(|wrap| wrap.frame.as_ref());
    let parts = text::skip_comments(script).and_then(|it| it.split_once(';'));
    let Some(((before, after), (begin, rest))) = frame.zip(parts) else {
        return Ok(script);
    };
    let anew = format!("rollback; {before} {begin}\n; {after}");
    session.execute(AssertSqlSafe(anew)).await?;
    Ok(rest)
}
