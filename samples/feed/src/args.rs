//! The command line.

use std::net::SocketAddr;

use clap::Parser;
use clap::error::{ContextKind, ContextValue};

/// Prints the changes of several MongoDB shards, one to a line: shard, operation and key.
///
/// Copies with the same name and store share the shards, and take over from each other.
#[derive(Parser)]
#[command(name = "feed-sample")]
pub(crate) struct Args {
    /// A shard, such as `a=mongodb://db-a/shop?replicaSet=a`. Repeat it for each
    #[arg(long = "shard", value_name = "ID=URL", required = true, value_parser = shard)]
    pub(crate) shards: Vec<(String, String)>,

    /// The collection to follow [default: the whole database]
    #[arg(long)]
    pub(crate) collection: Option<String>,

    /// The name under which the feed keeps its checkpoints
    #[arg(long, default_value = "sample")]
    pub(crate) name: String,

    /// Keep checkpoints in etcd. With no store, they are lost when the program ends
    #[arg(long, value_name = "URL", conflicts_with = "mongo_store")]
    pub(crate) etcd: Option<String>,

    /// Keep checkpoints in this MongoDB database, which the feed must not follow whole
    #[arg(long, value_name = "URL")]
    pub(crate) mongo_store: Option<String>,

    /// How long a dead copy's shards wait to be taken over
    #[arg(long, value_name = "MS", default_value_t = 15_000)]
    pub(crate) lease_ms: u64,

    /// After a gap in a shard's history, print all of its documents
    #[arg(long)]
    pub(crate) rescan: bool,

    /// Serve the dashboard and the health endpoints here, such as 127.0.0.1:8080
    #[arg(long, value_name = "ADDR")]
    pub(crate) listen: Option<SocketAddr>,
}

impl Args {
    /// As `parse`, but a misplaced URL is not quoted in the error: it may hold a password.
    pub(crate) fn read() -> Self {
        Self::try_parse().unwrap_or_else(|mut error| {
            for kind in [ContextKind::InvalidArg, ContextKind::InvalidValue] {
                let quoted = error.get(kind).map(ToString::to_string);
                if quoted.is_some_and(|text| is_like_url(&text)) {
                    error.insert(kind, ContextValue::String("<a URL>".into()));
                }
            }
            error.exit()
        })
    }
}

fn shard(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        // With the id left out, the first `=` may be in the URL's query.
        Some((id, url)) if !id.is_empty() && !is_like_url(id) => Ok((id.into(), url.into())),
        _ => Err("it must be like a=mongodb://db-a/shop"),
    }
}

fn is_like_url(text: &str) -> bool {
    text.contains("://") || text.contains('@')
}
