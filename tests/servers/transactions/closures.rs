//! What closures do with their transactions on Postgres, which a commit record must not disturb.

use futures::future::join_all;
use shardis::{Isolation, postgres::Transaction};
use sqlx::{Connection, Executor};
use tokio::sync::Barrier;

use super::{
    Bank, COUNT, insert,
    postgres::{each_way, helper},
};

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn a_lock_that_comes_first_is_taken_before_the_snapshot() {
    each_way(async |server, _, cluster| {
        let both = &Barrier::new(2);
        let run = |_| {
            let query = cluster.key(&1).isolation(Isolation::RepeatableRead);
            query.transaction(|mut tx| async move {
                both.wait().await;
                tx.execute("lock table t in exclusive mode").await?;
                tx.execute("insert into t select 1 where not exists (table t)")
                    .await?;
                Ok::<_, Bank>(())
            })
        };
        join_all((0..2).map(run))
            .await
            .into_iter()
            .for_each(Result::unwrap);
        assert_eq!(server.sql(COUNT).await, "1");
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn a_closure_may_set_its_own_modes_and_role() {
    each_way(async |server, _, cluster| {
        server
            .sql("do $$ begin create role tenant; exception when others then end $$")
            .await;
        server.sql("grant all on t to tenant").await;
        for (setting, then) in [
            (
                "set transaction isolation level serializable",
                "insert into t values (1)",
            ),
            ("set transaction read only", "table t"),
            ("set local role tenant", "insert into t values (1)"),
        ] {
            let run = cluster.key(&1).transaction(|mut tx| async move {
                tx.execute(setting).await?;
                tx.execute(then).await?;
                Ok::<_, Bank>(())
            });
            run.await.unwrap();
        }
        assert_eq!(server.sql(COUNT).await, "2");
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn the_next_user_of_its_connection_can_begin_a_transaction_of_its_own() {
    each_way(async |server, _, cluster| {
        for way in ["lease", "connection"] {
            cluster
                .key(&1)
                .transaction(|tx| insert(tx, 1))
                .await
                .unwrap();
            let write = cluster.key(&1).write(|mut db| async move {
                for is_kept in [false, true] {
                    let mut tx = match way {
                        "lease" => db.begin().await?,
                        _ => Connection::begin(&mut *db).await?,
                    };
                    tx.execute("insert into t values (2)").await?;
                    if is_kept {
                        tx.commit().await?
                    } else {
                        tx.rollback().await?
                    }
                }
                Ok(())
            });
            write.await.unwrap();
        }
        assert_eq!(server.sql(COUNT).await, "4");
    })
    .await;
}

async fn meet_a_deadlock(mut tx: Transaction, way: &str, run: u32) -> Result<u32, Bank> {
    let sql = match run {
        1 => "do $$ begin raise deadlock_detected; end $$",
        _ => "select",
    };
    match way {
        "nested" => {
            let mut inner = Connection::begin(&mut **tx).await?;
            helper(&mut inner, sql).await?;
            inner.commit().await?;
        }
        "after a handled error" => {
            tx.execute("savepoint s").await?;
            tx.execute("select 1 / 0").await.unwrap_err();
            tx.execute("rollback to s").await?;
            helper(&mut tx, sql).await?;
        }
        _ => {
            drop(helper(&mut tx, sql).await);
            tx.execute("select").await?;
        }
    }
    Ok(run)
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn a_conflict_that_a_helper_meets_is_run_again_however_it_is_hidden() {
    each_way(async |_, _, cluster| {
        for way in ["nested", "after a handled error", "swallowed"] {
            let mut runs = 1..;
            let run = |tx| meet_a_deadlock(tx, way, runs.next().unwrap());
            assert_eq!(cluster.key(&1).transaction(run).await.unwrap(), 2, "{way}");
        }
        let mut runs = 0;
        let query = cluster.key(&1).isolation(Isolation::Serializable);
        let hot = query.transaction(|mut tx| {
            runs += 1;
            let sql = if runs < 8 {
                "do $$ begin raise serialization_failure; end $$"
            } else {
                "select"
            };
            async move { Ok::<_, Bank>(helper(&mut tx, sql).await?) }
        });
        hot.await.unwrap();
    })
    .await;
}
