//! Health and answers as text.

use std::path::Path;

use shardis::{ClusterHealth, Error, HealthEvent, HealthReason, HealthReport, HealthStatus};

use crate::orders::dollars;
use crate::rush::Second;
use crate::screen::{Style, wrap};
use crate::shop::Reply;

/// The column at which the text of an answer starts.
const TEXT: usize = 29;

/// A row for each node. Addresses are shown without `folder`, which the reader has been told.
pub(crate) fn health(health: &ClusterHealth, folder: &Path) -> String {
    let place = |node: &HealthReport| {
        let address = Path::new(node.address().unwrap_or("-"));
        address
            .strip_prefix(folder)
            .unwrap_or(address)
            .display()
            .to_string()
    };
    let nodes = health.shards().iter().flat_map(|shard| {
        shard
            .nodes()
            .iter()
            .map(move |node| (shard.id().as_str(), place(node), node))
    });
    let nodes: Vec<_> = nodes.collect();
    let width = nodes
        .iter()
        .map(|(_, place, _)| place.chars().count())
        .fold("where".len(), usize::max);

    let header = format!("   shard  {:width$}  status     failures  note", "where");
    let mut lines = vec![Style::Dim.paint(&header)];
    for (shard, place, node) in nodes {
        let (status, failures) = (status(node.status(), 9), node.consecutive_failures());
        let row = format!(
            "   {shard:5}  {place:width$}  {status}  {failures:8}  {}",
            wrap(&note(node), width + 33)
        );
        lines.push(row.trim_end().to_owned());
    }
    lines.push(format!("   The cluster is {}.", status(health.status(), 0)));
    lines.join("\n")
}

fn note(node: &HealthReport) -> String {
    match (node.reason(), node.last_error()) {
        (HealthReason::Ok, None) => String::new(),
        (HealthReason::Ok, Some(error)) => format!("last error: {error}"),
        _ => node.description().to_owned(),
    }
}

fn status(status: HealthStatus, width: usize) -> String {
    let style = match status {
        HealthStatus::Healthy => Style::Good,
        HealthStatus::Degraded => Style::Warning,
        HealthStatus::Unhealthy => Style::Bad,
        _ => Style::Dim,
    };
    style.paint(&format!("{status:width$}"))
}

pub(crate) fn event(event: &HealthEvent) -> String {
    let (from, to) = (status(event.previous(), 0), status(event.status(), 0));
    format!("   Shard {} went from {from} to {to}.", event.shard())
}

/// Each answer with its coverage, or the error in its place.
pub(crate) fn replies(replies: &[Reply]) -> String {
    replies.iter().map(reply).collect::<Vec<_>>().join("\n")
}

fn reply(Reply { mode, result }: &Reply) -> String {
    let (sales, coverage) = match result {
        Ok(answer) => answer,
        Err(error) => return failure(mode, error),
    };
    let (style, verdict) = if coverage.is_complete() {
        (Style::Good, "✓ complete")
    } else {
        (Style::Warning, "~ partial")
    };
    let text = format!(
        "{} orders worth {}, from {} of {} shards",
        sales.orders,
        dollars(sales.cents),
        coverage.answered(),
        coverage.total()
    );
    let mut lines = vec![line(mode, style, verdict, &text)];
    for gap in coverage.missing() {
        let gap = wrap(&format!("without {}: {}", gap.shard(), gap.reason()), TEXT);
        lines.push(format!("{:TEXT$}{}", "", Style::Dim.paint(&gap)));
    }
    lines.join("\n")
}

/// The answer to a read of one order.
pub(crate) fn price(id: i64, shard: &str, result: &Result<i64, Error>) -> String {
    let label = format!("order {id}");
    match result {
        Ok(cents) => line(
            &label,
            Style::Good,
            "✓ found",
            &format!("{}, from shard {shard}", dollars(*cents)),
        ),
        Err(error) => failure(&label, error),
    }
}

pub(crate) fn failure(label: &str, error: &Error) -> String {
    line(label, Style::Bad, "✗ error", &error.to_string())
}

fn line(label: &str, style: Style, verdict: &str, text: &str) -> String {
    format!(
        "   {label:14}{}{}",
        style.paint(&format!("{verdict:12}")),
        wrap(text, TEXT)
    )
}

/// A row for each second of each shard's reads.
pub(crate) fn rush(shards: &[(&str, Vec<Second>)]) -> String {
    let header = "   shard  second  offered  served  refused early  failed";
    let mut lines = vec![Style::Dim.paint(header)];
    for (shard, seconds) in shards {
        for (number, second) in (1..).zip(seconds) {
            let mut row = format!(
                "   {shard:5}  {number:6}  {:7}  {:6}  {:13}  {:6}",
                second.offered, second.served, second.refused, second.failed
            );
            if let Some(mean) = second.refusing.checked_div(second.refused) {
                let note = format!("  a refusal took {:.1} ms", mean.as_secs_f64() * 1e3);
                row += &Style::Dim.paint(&(note + " on average"));
            }
            lines.push(row);
        }
    }
    lines.join("\n")
}

/// A round in one line: the cluster's status, and how many shards each mode heard from.
pub(crate) fn summary(health: &ClusterHealth, replies: &[Reply]) -> String {
    let modes = replies.iter().map(|Reply { mode, result }| {
        let (style, outcome) = match result {
            Ok((_, coverage)) => (
                if coverage.is_complete() {
                    Style::Good
                } else {
                    Style::Warning
                },
                format!("{}/{}", coverage.answered(), coverage.total()),
            ),
            Err(_) => (Style::Bad, "error".to_owned()),
        };
        format!(" · {mode} {}", style.paint(&outcome))
    });
    status(health.status(), 0) + &modes.collect::<String>()
}
