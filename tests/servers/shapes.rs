//! Migrations and every shape of call, for the stores that speak SQL.

#[derive(Debug, PartialEq, sqlx::FromRow)]
pub(crate) struct Order {
    pub(crate) id: i64,
    pub(crate) note: String,
}

/// Runs them on an empty cluster of shards `a` and `b`. A macro, because the point is that they
/// compile as users write them: in a spawned task, borrowing locals, with no type on the lease.
macro_rules! check {
    ($cluster:ident) => {
        let task = tokio::spawn(async move {
            use futures::TryStreamExt;
            use $crate::shapes::Order;

            let cluster = $cluster;
            let migrator = sqlx::migrate!("tests/servers/migrations");
            for _ in 0..2 {
                let migrated = cluster.all().write(|db| db.migrate(&migrator)).await?;
                assert_eq!(migrated.coverage().answered(), 2);
            }

            let note = String::from("gift");
            let note = note.as_str();
            let insert = "insert into orders values ($1, $2)";
            for id in 0..10_i64 {
                let write = cluster.key(&id).write(|mut db| async move {
                    let mut tx = db.begin().await?;
                    let query = sqlx::query(insert).bind(id).bind(note);
                    query.execute(&mut *tx).await?;
                    tx.commit().await
                });
                write.await?;
            }

            let by_id = "select * from orders where id = $1";
            let id = 7_i64;
            let order: Order = cluster
                .key(&id)
                .read(|db| sqlx::query_as(by_id).bind(id).fetch_one(db))
                .await?;
            assert_eq!((order.id, order.note.as_str()), (id, note));

            let by_note = "select * from orders where note like $1";
            let answer: shardis::Answer<Vec<Order>> = cluster
                .all()
                .availability(shardis::Availability::at_least_percent(75))
                .rows(|db| sqlx::query_as(by_note).bind(note).fetch_all(db))
                .await?;
            assert_eq!(answer.value().len(), 10);

            let streamed: shardis::Answer<Vec<Order>> = cluster
                .shards(["a", "b"])
                .rows(|db| sqlx::query_as(by_note).bind(note).fetch(db).try_collect())
                .await?;
            assert_eq!(streamed.value().len(), 10);

            let counts: shardis::Answer<Vec<(shardis::ShardId, i64)>> = cluster
                .all()
                .read(|db| sqlx::query_scalar("select count(*) from orders").fetch_one(db))
                .await?;
            assert_eq!(counts.value().len(), 2);
            for (shard, count) in counts.value() {
                let owned = (0..10_i64).filter(|id| cluster.owner(id).unwrap() == *shard);
                assert_eq!(*count, owned.count() as i64);
            }

            let mut rows = cluster
                .all()
                .stream(|db| sqlx::query_as::<_, Order>(by_note).bind(note).fetch(db));
            let mut seen = 0;
            while rows.try_next().await?.is_some() {
                seen += 1;
            }
            assert_eq!((seen, rows.coverage().is_complete()), (10, true));

            let sorted = "select * from orders where note like $1 order by id desc";
            let mut top = cluster.all().offset(1).limit(3).stream_sorted_by(
                |a: &Order, b: &Order| b.id.cmp(&a.id),
                |db| sqlx::query_as(sorted).bind(note).fetch(db),
            );
            for id in [Some(8), Some(7), Some(6), None] {
                assert_eq!(top.try_next().await?.map(|order| order.id), id);
            }
            assert!(top.coverage().is_complete());

            let next = "select * from orders where note like $1 and id > $2 order by id limit $3";
            let mut cursor = None::<String>;
            for ids in [0..4, 4..8, 8..10] {
                let request = shardis::PageRequest::new("orders", 4).after(cursor.as_deref());
                let page = cluster.all().page(
                    request,
                    |order: &Order| order.id,
                    |db, after, count| {
                        let query = sqlx::query_as(next).bind(note).bind(after.unwrap_or(-1));
                        query.bind(count as i64).fetch_all(db)
                    },
                );
                let page = page.await?;
                assert!(page.rows().iter().map(|order| order.id).eq(ids));
                cursor = page.next_cursor().map(str::to_owned);
            }
            assert_eq!(cursor, None);

            // SQLite has no arrays.
            let listed = "select * from orders where note like $1 and $2 like '% ' || id || ' %'";
            let found = cluster
                .keys(vec![1, 2, 3, 4, 99])
                .rows(|db, ids: Vec<i64>| {
                    let ids: String = ids.iter().map(|id| format!(" {id} ")).collect();
                    let query = sqlx::query_as::<_, Order>(listed).bind(note);
                    query.bind(ids).fetch_all(db)
                })
                .await?;
            assert_eq!(found.value().len(), 4);
            assert_eq!(found.coverage().missing_keys().count(), 0);

            let twice = cluster
                .key(&id)
                .write(|db| sqlx::query(insert).bind(id).bind(note).execute(db))
                .await
                .unwrap_err();
            let cause = twice.driver_error::<sqlx::Error>().unwrap();
            assert!(cause.as_database_error().unwrap().is_unique_violation());

            let absent = cluster
                .key(&id)
                .read(|mut db| async move {
                    let query = sqlx::query_as::<_, Order>(by_id).bind(-1_i64);
                    query.fetch_one(&mut *db).await
                })
                .await
                .unwrap_err();
            let cause = absent.driver_error();
            assert!(matches!(cause, Some(sqlx::Error::RowNotFound)), "{absent}");

            cluster.probe_now().await;
            cluster.shutdown($crate::support::DEADLINE).await;
            Ok::<_, shardis::Error>(())
        });
        task.await.unwrap().unwrap();
    };
}

pub(crate) use check;
