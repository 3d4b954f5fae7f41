//! Transactions and labels on SQLite files.

use futures::future::join_all;
use shardis::{
    Cluster, HealthReason,
    sqlite::{self, Sqlite},
};
use sqlx::Executor;

use super::{Bank, of_cluster};
use crate::support::*;

fn node(folder: &tempfile::TempDir, name: &str) -> Sqlite {
    Sqlite::from_path(folder.path().join(name))
        .unwrap()
        .create_if_missing(true)
}

async fn total(cluster: &Cluster<Sqlite>) -> Result<i64, shardis::Error> {
    let sum = |db| sqlx::query_scalar("select sum(n) from t").fetch_one(db);
    cluster.key(&1).read(sum).await
}

#[tokio::test]
async fn transactions_take_turns_and_nothing_commits_after_one_has_ended() {
    let folder = tempfile::tempdir().unwrap();
    let cluster = probed([node(&folder, "a").busy_timeout(SHORT / 100)]).await;
    let run = |steps: &'static [&'static str]| {
        cluster.key(&1).transaction(move |mut tx| async move {
            for step in steps {
                match step.strip_suffix('?') {
                    Some("") => return Err(Bank::Overdrawn),
                    Some(sql) => drop(tx.execute(sql).await),
                    None => _ = tx.execute(*step).await?,
                }
            }
            Ok(())
        })
    };
    run(&[
        "create table t (n check (n >= 0))",
        "insert into t values (0)",
    ])
    .await
    .unwrap();
    let adds = (0..20).map(|_| run(&["select n from t", "update t set n = n + 1"]));
    join_all(adds).await.into_iter().for_each(Result::unwrap);

    assert!(matches!(
        run(&["update t set n = 99", "?"]).await,
        Err(Bank::Overdrawn)
    ));
    let ended = run(&[
        "update t set n = 99",
        "insert or rollback into t values (-1)?",
        "update t set n = 98?",
    ]);
    assert_says(of_cluster(ended.await), "CHECK constraint");
    let begun_anew = run(&[
        "insert or rollback into t values (-1)?",
        "savepoint s",
        "update t set n = 97",
    ]);
    assert_says(of_cluster(begun_anew.await), "CHECK constraint");
    run(&["insert into t values (-1)?", "update t set n = n + 1"])
        .await
        .unwrap();
    assert_eq!(total(&cluster).await.unwrap(), 21);
    let plain = |db| sqlx::query("delete from t").execute(db);
    cluster.key(&1).write(plain).await.unwrap();
}

#[tokio::test]
async fn files_that_were_swapped_or_shared_serve_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let cluster = async |names: [&str; 2]| probed(names.map(|it| node(&folder, it))).await;
    assert_says(
        sqlite::init(&cluster(["a", "a"]).await).await.unwrap_err(),
        "same place",
    );
    for _ in 0..2 {
        sqlite::init(&cluster(["a", "b"]).await).await.unwrap();
    }
    let swapped = cluster(["b", "a"]).await;
    assert_says(total(&swapped).await.unwrap_err(), "is labelled as shard");
    assert_eq!(
        eject(&swapped, "a").await.reason(),
        HealthReason::Misconfigured
    );
    assert_says(
        sqlite::init(&swapped).await.unwrap_err(),
        "is labelled as shard",
    );
}
