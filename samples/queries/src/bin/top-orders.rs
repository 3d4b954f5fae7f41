//! Lists the largest orders of all shards, a page at a time.
//!
//! `cargo run -p query-samples --bin top-orders`

use std::{cmp::Reverse, error::Error};

use shardis::{
    Availability, Cluster, Page, PageRequest,
    sqlite::{Sqlite, sqlx},
};

/// An id and a total.
type Order = (i64, i64);

const AFTER: &str = "select id, total from orders
                     where $1 is null or total < $1 or (total = $1 and id > $2)
                     order by total desc, id limit $3";

/// What a web handler would do: the cursor is all the state that there is between pages.
async fn largest(
    shop: &Cluster<Sqlite>,
    cursor: Option<&str>,
) -> Result<Page<Order>, shardis::Error> {
    let request = PageRequest::new("largest orders", 5).after(cursor);
    // The key sorts as the SQL does. The id makes it unique.
    let key = |&(id, total): &Order| (Reverse(total), id);
    shop.all()
        .availability(Availability::best_effort())
        .page(request, key, |db, after, count| {
            let (total, id) = after.map(|(Reverse(total), id)| (total, id)).unzip();
            let query = sqlx::query_as(AFTER).bind(total).bind(id);
            query.bind(count as i64).fetch_all(db)
        })
        .await
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let shop = query_samples::open_shop(folder.path()).await?;

    let mut cursor = None;
    for number in 1..=2 {
        let page = largest(&shop, cursor.as_deref()).await?;
        println!("Page {number} ({})", page.coverage());
        for (id, total) in page.rows() {
            println!("  order {id:>2}: {total}");
        }
        match page.next_cursor() {
            Some(next) => cursor = Some(next.to_owned()),
            None => return Ok(()),
        }
    }
    println!("More after {}", cursor.unwrap_or_default());
    Ok(())
}
