//! An application built from the packages, with every feature on so that each one is compiled.

use std::error::Error;

use shardis::{Availability, Cluster, testing::Fake};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let (a, b) = (Fake::new([1, 2]), Fake::new([3]));
    let cluster = Cluster::builder("orders")
        .shard("a", a)
        .shard("b", b.clone())
        .build()?;
    b.refuse();

    let fan_out = cluster.all().availability(Availability::best_effort());
    let answer = fan_out.rows(|db| db.fetch_all()).await?;
    println!("{:?}; {}", answer.value(), answer.coverage());
    Ok(())
}
