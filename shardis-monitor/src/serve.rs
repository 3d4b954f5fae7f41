//! Running a service until it is told to stop.

use std::{io, pin::pin, time::Duration};

use axum::Router;
use tokio::{net::TcpListener, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::Monitor;

/// How long new connections are still taken, so that a load balancer can see `/readyz` fail.
const NOTICE: Duration = Duration::from_secs(1);
/// With the notice, 30 s.
const DRAIN: Duration = Duration::from_secs(29);

/// Serves `app` until SIGTERM or Ctrl-C, and then stops gracefully.
///
/// On the signal `monitor` turns unready, and new requests are answered for one more second. The
/// listener then closes, and this returns once the requests in flight have ended, or 30 seconds
/// after the signal. Shutting the clusters down is left to the caller.
///
/// ```no_run
/// # mod shardis { pub use shardis_monitor as monitor; }
/// use shardis::monitor::{Monitor, serve};
///
/// # async fn example(monitor: Monitor) -> std::io::Result<()> {
/// let listener = tokio::net::TcpListener::bind("127.0.0.1:8080").await?;
/// serve(listener, monitor.router(), &monitor).await?;
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// If the signals cannot be listened for.
///
/// # Cancellation
/// The listener closes at once, and each connection once its request has ended. The signals stay
/// caught, and so no longer end the process.
pub async fn serve(listener: TcpListener, app: Router, monitor: &Monitor) -> io::Result<()> {
    let signal = stop_signal()?;
    let closing = CancellationToken::new();
    let server = axum::serve(listener, app)
        .with_graceful_shutdown(closing.clone().cancelled_owned())
        .into_future();
    let stop = pin!(async {
        signal.await;
        monitor.begin_shutdown();
        tracing::info!(target: "shardis::monitor", "shutting down");
        sleep(NOTICE).await;
        closing.cancel();
        sleep(DRAIN).await;
        tracing::warn!(target: "shardis::monitor", "requests were still running after {DRAIN:?}");
    });
    // If this future is dropped, axum's tasks end too.
    let _guard = closing.clone().drop_guard();
    tokio::select! {
        result = server => result,
        () = stop => Ok(()),
    }
}

/// Listens at once, so that no request is answered while a signal would still kill the process.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(windows)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}
