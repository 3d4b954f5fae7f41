//! Every kind of query on four Postgres shards, whole and with one killed.

use std::collections::BTreeMap;

use fastrand::Rng;
use shardis::{
    Availability, Error, HealthStatus, Page, PageRequest,
    aggregate::{Count, GroupBy, Max, Mean, Min, Sum},
};
use sqlx::AssertSqlSafe;

use super::{
    missing,
    query::{Query, SortKey},
    shop::{ORDERS, Order, Shop, keyset},
    walk,
};
use crate::support::becomes;

/// One random query, asked in every way.
struct Round<'a> {
    shop: &'a Shop,
    dead: &'a [&'a str],
    query: Query,
    rng: Rng,
}

impl<'a> Round<'a> {
    fn new(shop: &'a Shop, dead: &'a [&'a str], seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let query = Query::random(&mut rng);
        println!("seed {seed}, without {dead:?}: {query:?}");
        Self {
            shop,
            dead,
            query,
            rng,
        }
    }

    async fn check(mut self) {
        self.unordered().await;
        self.sorted().await;
        self.pages().await;
        self.keys().await;
        self.totals().await;
        self.groups().await;
    }

    fn select(&self, columns: &str) -> String {
        format!("select {columns} from orders where {}", self.query.filter)
    }

    /// Checks that the coverage names the dead shards, and asks the oracle without those.
    async fn expected<T>(&self, coverage: &shardis::Coverage, sql: &str) -> Vec<T>
    where
        T: for<'r> sqlx::FromRow<'r, sqlx::postgres::PgRow> + Send + Unpin,
    {
        assert_eq!(missing(coverage), self.dead, "{coverage}");
        self.shop.oracle(&missing(coverage), sql).await
    }

    async fn unordered(&mut self) {
        let sql = self.select("*");
        let query = || sqlx::query_as::<_, Order>(AssertSqlSafe(sql.as_str()));
        let width = self.rng.usize(1..=4);
        let all = || self.shop.all().max_concurrency(width);
        let buffered = all().rows(|db| query().fetch_all(db)).await;
        let streamed = all().stream(|db| query().fetch(db)).into_answer().await;
        for answer in [buffered, streamed] {
            let (mut rows, coverage) = answer.unwrap().into_parts();
            rows.sort_by_key(|order| order.id);
            let sql = format!("{sql} order by id");
            assert_eq!(rows, self.expected::<Order>(&coverage, &sql).await);
        }
    }

    async fn sorted(&mut self) {
        let sql = format!("{} order by {}", self.select("*"), self.query.order());
        let some = (self.rng.usize(..60), self.rng.usize(1..80));
        for (offset, limit) in [(0, 1), some, (0, 1000), (1000, 5)] {
            let each = format!("{sql}, serial limit {}", offset + limit);
            let merge = self.shop.all().offset(offset).limit(limit);
            let merged = merge.stream_sorted_by(
                |a: &Order, b: &Order| self.query.compare(&a.key(), &b.key()),
                |db| sqlx::query_as(AssertSqlSafe(each.as_str())).fetch(db),
            );
            let (rows, coverage) = merged.into_answer().await.unwrap().into_parts();
            let whole = format!("{sql}, shard, serial offset {offset} limit {limit}");
            let expected = self.expected::<Order>(&coverage, &whole).await;
            assert_eq!(rows, expected, "{whole}");
        }
    }

    fn keyset_sql(&self) -> String {
        let (select, after, order) = (self.select("*"), self.query.after(), self.query.order());
        format!("{select} and ($5 or {after}) order by {order}, serial limit $6")
    }

    async fn page(&self, size: usize, cursor: Option<&str>) -> Result<Page<Order>, Error> {
        let sql = self.keyset_sql();
        let page = self.shop.all().page_by(
            PageRequest::new("orders", size).after(cursor),
            |a: &SortKey, b: &SortKey| self.query.compare(a, b).then(a.3.cmp(&b.3)),
            Order::key,
            |db, after, count| keyset(db, &sql, after, count),
        );
        let page = page.await?;
        assert!(page.rows().len() <= size);
        Ok(page)
    }

    /// The oracle's whole listing.
    async fn listing(&self, without: &[&str]) -> Vec<Order> {
        let (select, order) = (self.select("*"), self.query.order());
        let sql = format!("{select} order by {order}, serial, shard");
        let without: Vec<_> = without.iter().map(|shard| shard.to_string()).collect();
        self.shop.oracle(&without, &sql).await
    }

    async fn pages(&mut self) {
        let expected = self.listing(self.dead).await;
        let size = self.rng.usize(1..=3) + expected.len() / self.rng.usize(1..12);
        let page = async |cursor: Option<&str>| self.page(size, cursor).await;
        let rows = walk(self.dead, page).await;
        assert_eq!(rows, expected, "in pages of {size}");
    }

    async fn keys(&mut self) {
        // A quarter of these are in no shard.
        let ids = self.rng.choose_multiple(0..ORDERS * 4 / 3, 60);
        let cluster = &self.shop.cluster;
        let call = cluster.keys(ids.clone());
        let call = call.availability(Availability::best_effort());
        let found = call.rows(|db, ids: Vec<i64>| {
            let query = sqlx::query_as::<_, Order>("select * from orders where id = any($1)");
            query.bind(ids).fetch_all(db)
        });
        let (mut rows, coverage) = found.await.unwrap().into_parts();
        rows.sort_by_key(|order| order.id);
        let sql = format!("select * from orders where id = any(array{ids:?}) order by id");
        assert_eq!(rows, self.expected::<Order>(&coverage, &sql).await);

        let is_lost = |id: &&i64| self.dead.contains(&cluster.owner(*id).unwrap().as_str());
        let lost: Vec<_> = ids.iter().filter(is_lost).collect();
        assert_eq!(coverage.unserved(&ids), lost);
        assert_eq!(coverage.missing_keys().count(), lost.len());
    }

    async fn totals(&self) {
        type Totals<Last> = (i64, Option<i64>, Option<i32>, Option<String>, Last);
        let columns = "count(*), sum(total), min(total), max(region)";
        let each = self.select(&format!("{columns}, count(total)"));
        let each = each.as_str();
        let parts = self.shop.all().read(|db| async move {
            let query = sqlx::query_as::<_, Totals<i64>>(AssertSqlSafe(each));
            let (count, sum, min, max, priced) = query.fetch_one(db).await?;
            Ok((count, sum, min, max, (sum, priced)))
        });
        let totals = parts.await.unwrap().combine((Count, Sum, Min, Max, Mean));
        let ((count, sum, min, max, mean), coverage) = totals.unwrap().into_parts();

        // Not `avg`, which rounds once as a decimal and again as a float.
        let whole = self.select(&format!("{columns}, sum(total)::float8 / count(total)"));
        let expected: Vec<Totals<Option<f64>>> = self.expected(&coverage, &whole).await;
        assert_eq!(expected, [(count as i64, sum, min, max, mean)]);
    }

    async fn groups(&self) {
        type Group = (Option<String>, i64, Option<i64>);
        let sql = self.select("region, count(*), sum(total)") + " group by region";
        let sql = sql.as_str();
        let parts = self.shop.all().read(|db| async move {
            let query = sqlx::query_as::<_, Group>(AssertSqlSafe(sql));
            let groups = query.fetch_all(db).await?.into_iter();
            let pairs = groups.map(|(region, count, sum)| (region, (count, sum)));
            Ok(pairs.collect::<Vec<_>>())
        });
        let groups = parts.await.unwrap().combine(GroupBy((Count, Sum)));
        let (groups, coverage) = groups.unwrap().into_parts();

        let expected = self.expected::<Group>(&coverage, sql).await.into_iter();
        let expected = expected.map(|(region, count, sum)| (region, (count as u64, sum)));
        assert_eq!(groups, expected.collect::<BTreeMap<_, _>>());
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn four_shards_answer_as_one_table_less_the_shards_that_coverage_names() {
    let shop = Shop::open().await;
    for seed in 0..40 {
        Round::new(&shop, &[], seed).check().await;
    }
    shop.servers[2].kill();
    for seed in 40..70 {
        Round::new(&shop, &["c"], seed).check().await;
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn pages_under_inserts_and_deletes_are_those_of_one_table() {
    let shop = Shop::open().await;
    shop.break_ties().await;
    let mut next_id = ORDERS;
    for seed in 0..12 {
        let mut round = Round::new(&shop, &[], seed);
        let (sql, size) = (round.keyset_sql(), round.rng.usize(20..80));
        let (mut cursor, mut last) = (None::<String>, None);
        loop {
            let page = round.page(size, cursor.as_deref()).await.unwrap();
            let mut expected = shop.oracle_page(&sql, last, size + 1).await;
            assert_eq!(page.next_cursor().is_some(), expected.len() > size);
            expected.truncate(size);
            assert_eq!((page.rows(), page.late()), (&expected[..], 0));
            last = expected.last().map(Order::key);
            cursor = page.next_cursor().map(str::to_owned);
            if cursor.is_none() {
                break;
            }
            shop.churn(&mut round.rng, &mut next_id).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_shard_that_misses_pages_gives_its_rows_late_and_once() {
    let shop = Shop::open().await;
    let mut round = Round::new(&shop, &[], 0);
    round.query.filter = "true".to_owned();
    let whole = round.listing(&[]).await;
    let place = |order: &Order| whole.iter().position(|other| other == order).unwrap();

    let (mut rows, mut cursor, mut late) = (Vec::new(), None::<String>, 0);
    for number in 0.. {
        if number == 2 {
            shop.servers[1].kill();
        } else if number == 5 {
            shop.servers[1].restart().await;
            shop.cluster.probe_now().await;
            becomes(&shop.cluster, "b", HealthStatus::Healthy).await;
        }
        let page = round.page(25, cursor.as_deref()).await.unwrap();
        assert_eq!(page.coverage().is_complete(), !(2..5).contains(&number));
        let reached = rows.iter().map(place).max();
        let behind = page.rows().iter().filter(|row| Some(place(row)) < reached);
        assert_eq!(page.late(), behind.count(), "on page {number}");
        late += page.late();
        cursor = page.next_cursor().map(str::to_owned);
        rows.extend(page.into_rows());
        if cursor.is_none() {
            break;
        }
    }
    assert!(late > 0);
    rows.sort_by_cached_key(place);
    assert_eq!(rows, whole);
}
