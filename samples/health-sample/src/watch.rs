//! The run with `--shard`: rounds of queries on the user's own servers.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::time::Duration;

use futures::future::join_all;
use shardis::{Cluster, ErrorKind, ShardId};
use tokio::time::MissedTickBehavior;

use crate::screen::{heading, say};
use crate::shop::{self, Mode};
use crate::store::{Store, TABLE};
use crate::{Result, orders, view};

const ROUND: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) async fn run<S: Store>(urls: &[String], rounds: Option<u64>) -> Result {
    let cluster = build::<S>(urls)?;
    say(format!(
        "Keeping {} orders in the {} {TABLE}, which is dropped at the end.",
        orders::COUNT,
        S::HOLDER
    ))?;
    say("Stop and start your servers, and see what each query makes of it. Ctrl-C ends the run.")?;
    let watched = tokio::select! {
        // First, so that Ctrl-C is caught before there is a table to leave behind.
        biased;
        signal = tokio::signal::ctrl_c() => signal.map_err(Into::into),
        result = watch(&cluster, rounds.unwrap_or(u64::MAX)) => result,
    };
    let cleaned = clean_up(&cluster).await;
    cluster.shutdown(TIMEOUT).await;
    watched.and(cleaned)
}

/// Errors name a URL by its position, since its text may hold a password.
fn build<S: Store>(urls: &[String]) -> Result<Cluster<S>> {
    let mut builder = Cluster::builder("orders").timeout(TIMEOUT);
    let mut seen = HashMap::new();
    for (position, url) in (1..).zip(urls) {
        let node = S::open(url).map_err(|error| format!("--shard {position}: {error}"))?;
        if let Some(earlier) = node
            .address()
            .and_then(|address| seen.insert(address, position))
        {
            let problem = format!("--shard {earlier} and --shard {position} are the same database");
            return Err(format!("{problem}; each shard needs its own").into());
        }
        builder = builder.shard(name(position), node);
    }
    Ok(builder.build()?)
}

/// Letters while they last.
fn name(position: usize) -> String {
    ('a'..='z')
        .nth(position - 1)
        .map_or_else(|| format!("s{position}"), String::from)
}

async fn watch<S: Store>(cluster: &Cluster<S>, rounds: u64) -> Result {
    let mut unfilled: BTreeSet<ShardId> = cluster.shard_ids().into_iter().collect();
    let all_but_one = (unfilled.len() - 1).max(1);
    let modes = [
        Mode::best_effort(),
        Mode::strict(),
        Mode::count(all_but_one),
        Mode::percent(75),
    ];
    let mut ticks = tokio::time::interval(ROUND);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut shown = None;
    for round in 1..=rounds {
        ticks.tick().await;
        fill(cluster, &mut unfilled).await?;
        let replies = shop::sales(cluster, &modes).await;
        // A server may come back without its data, and then has no table to query.
        let errors = replies
            .iter()
            .filter_map(|reply| reply.result.as_ref().err());
        let refusals = errors.filter(|error| error.kind() == ErrorKind::Query);
        unfilled.extend(refusals.filter_map(|error| error.shard().cloned()));

        let health = cluster.health();
        let summary = view::summary(&health, &replies);
        let statuses: Vec<_> = health.shards().iter().map(|shard| shard.status()).collect();
        let answers = replies
            .iter()
            .filter_map(|reply| reply.result.as_ref().ok());
        let gaps = answers.flat_map(|(_, coverage)| coverage.missing());
        let reasons: Vec<_> = gaps.map(|gap| gap.reason().as_str()).collect();
        // A round like the one before takes a single line, so that changes stand out.
        let state = Some((statuses, reasons, summary.clone()));
        if state == shown {
            say(format!("Round {round}: {summary}"))?;
        } else {
            heading(format!("Round {round}"))?;
            let table = view::health(&health, Path::new(""));
            say(format!("{table}\n\n{}\n", view::replies(&replies)))?;
            shown = state;
        }
    }
    Ok(())
}

/// Gives these shards their orders. One that is down stays in the set, for the next round.
async fn fill<S: Store>(cluster: &Cluster<S>, unfilled: &mut BTreeSet<ShardId>) -> Result {
    let shards = std::mem::take(unfilled);
    let results = join_all(shards.iter().map(|shard| shop::fill(cluster, shard))).await;
    for (shard, result) in shards.into_iter().zip(results) {
        match result {
            Ok(()) => {}
            // The server is up and refuses, as for lack of a privilege. Waiting will not help.
            Err(error) if error.kind() == ErrorKind::Query => {
                return Err(format!("cannot fill {TABLE}: {error}").into());
            }
            Err(_) => _ = unfilled.insert(shard),
        }
    }
    Ok(())
}

async fn clean_up<S: Store>(cluster: &Cluster<S>) -> Result {
    let shards = cluster.shard_ids();
    let results = join_all(shards.iter().map(|shard| shop::clear(cluster, shard))).await;
    if results.iter().all(|result| result.is_ok()) {
        return Ok(say(format!("\nDropped {TABLE} from every shard."))?);
    }
    say(format!(
        "\nDropped {TABLE}, except that it may be left on these shards:"
    ))?;
    for (shard, result) in shards.iter().zip(results) {
        if let Err(error) = result {
            say(view::failure(&format!("shard {shard}"), &error))?;
        }
    }
    Ok(())
}
