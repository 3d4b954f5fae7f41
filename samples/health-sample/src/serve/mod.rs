//! `serve`: a small orders service on four SQLite shards, with the monitor at its root.

mod routes;
mod shards;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use shardis::monitor::{self, Monitor};
use tokio::net::TcpListener;
use tokio::time::{MissedTickBehavior, interval};

use self::shards::Shards;
use crate::screen::say;
use crate::shop::{self, Mode};
use crate::{Result, orders};

pub(crate) async fn run(listen: &str) -> Result {
    let listener = match listen.parse::<u16>() {
        Ok(port) => TcpListener::bind(("127.0.0.1", port)).await,
        Err(_) => TcpListener::bind(listen).await,
    };
    let listener = listener.map_err(|error| format!("cannot listen on {listen}: {error}"))?;
    let address = listener.local_addr()?;
    let shards = Arc::new(Shards::create().await?);

    let monitor = Monitor::new()?;
    monitor.watch(&shards.cluster)?;
    let app = routes::router(shards.clone()).merge(monitor.router());
    let traffic = tokio::spawn(traffic(shards.clone()));

    // Its first poll takes over the signals, and whoever reads the address may send one at once.
    let mut serving = pin!(monitor::serve(listener, app, &monitor));
    let served = match futures::poll!(&mut serving) {
        Poll::Ready(served) => served,
        Poll::Pending => {
            // The service is of use even if nobody reads this.
            let _ = say(greeting(address));
            serving.await
        }
    };
    traffic.abort();
    shards.cluster.shutdown(Duration::from_secs(1)).await;
    Ok(served?)
}

fn greeting(address: SocketAddr) -> String {
    let url = format!("http://{address}");
    format!(
        "listening on {url}

Open {url}/ for the dashboard, and watch it as you try these:

   curl -X POST {url}/shards/c/break     # overwrites c.db with junk
   curl '{url}/orders?availability=75%'  # the rows of a, b and d, and what is missing
   curl '{url}/orders?availability=100%' # 503, with the cause
   curl -X POST {url}/shards/c/mend      # restores c.db

There are also /healthz, /readyz, /health and /metrics. Ctrl-C ends it."
    )
}

/// Customers, so that the dashboard has something to show. The monitor counts their failures.
async fn traffic(shards: Arc<Shards>) {
    let mut ticks = interval(Duration::from_millis(200));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for id in (1..=orders::COUNT).cycle() {
        ticks.tick().await;
        let _ = shop::price(&shards.cluster, id).await;
        shop::sales(&shards.cluster, &[Mode::best_effort()]).await;
    }
}
