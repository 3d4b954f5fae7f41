//! Reports sales by region across all shards, and again after one shard is lost.
//!
//! `cargo run -p query-samples --bin sales-report`

use std::error::Error;

use shardis::{
    Availability, Cluster,
    aggregate::{Count, GroupBy, Mean, Sum},
    sqlite::{Sqlite, sqlx},
};

const BY_REGION: &str = "select region, count(*), sum(total) from orders group by region";

async fn report(shop: &Cluster<Sqlite>) -> Result<(), shardis::Error> {
    let parts = shop
        .all()
        .availability(Availability::at_least(2))
        .read(|db| async move {
            let rows: Vec<(String, i64, i64)> = sqlx::query_as(BY_REGION).fetch_all(db).await?;
            // A mean is made from sums and counts: the shards' own means cannot be combined.
            let part = |(region, count, sum)| (region, (count, sum, (sum, count)));
            Ok(rows.into_iter().map(part).collect::<Vec<_>>())
        });
    let sales = parts.await?.combine(GroupBy((Count, Sum, Mean)))?;

    println!("Sales by region ({})", sales.coverage());
    for (region, (count, sum, mean)) in sales.value() {
        let mean = mean.unwrap_or_default();
        println!("  {region:<5}  orders {count}  total {sum:>3}  mean {mean:.2}");
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let shop = query_samples::open_shop(folder.path()).await?;
    report(&shop).await?;

    println!("Deleting the file of shard c");
    std::fs::remove_file(folder.path().join("c.db"))?;
    report(&shop).await?;
    Ok(())
}
