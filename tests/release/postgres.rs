//! An application with only the `postgres` feature. Its arguments are the URLs of two shards.

use std::{env, error::Error};

use shardis::{Cluster, Routing, postgres::Postgres};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut builder = Cluster::builder("orders").routing(Routing::modulo());
    for (shard, url) in ["a", "b"].into_iter().zip(env::args().skip(1)) {
        builder = builder.shard(shard, Postgres::new(&url)?);
    }
    let cluster = builder.build()?;

    for id in 1..=4_i64 {
        #[cfg(feature = "sqlx-defaults")]
        let insert = sqlx::query!("insert into orders values ($1)", id);
        #[cfg(not(feature = "sqlx-defaults"))]
        let insert = sqlx::query("insert into orders values ($1)").bind(id);
        cluster.key(&id).write(|db| insert.execute(db)).await?;
    }

    let fan_out = cluster.all().rows(|db| {
        #[cfg(feature = "sqlx-defaults")]
        let select = sqlx::query_scalar!("select id from orders order by id");
        #[cfg(not(feature = "sqlx-defaults"))]
        let select = sqlx::query_scalar::<_, i64>("select id from orders order by id");
        select.fetch_all(db)
    });
    let answer = fan_out.await?;
    println!("{:?}; {}", answer.value(), answer.coverage());
    Ok(())
}
