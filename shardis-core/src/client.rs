//! Troubles of this process, which must not be taken for a node's: stalls, and a lack of sockets.

use std::{
    error::Error,
    io,
    net::{Ipv6Addr, UdpSocket},
    pin::pin,
    time::Duration,
};

use tokio::time::{Instant, timeout_at};

use crate::time::after;

/// Whether a timer that was due at `due`, in a wait of `span`, fired so late that the runtime must
/// have stalled.
pub fn is_late(due: Instant, now: Instant, span: Duration) -> bool {
    let slack = (span / 8).clamp(Duration::from_millis(10), Duration::from_millis(100));
    now.saturating_duration_since(due) > slack
}

/// How a wait with a limit ended.
#[derive(Debug)]
pub struct Waited<T> {
    /// `None` if the limit passed first.
    pub output: Option<T>,
    /// Whether the runtime stalled meanwhile.
    pub stalled: bool,
}

/// Waits for `work` until the runtime has been running for `limit`. One timer would not do: a stall
/// can use up nearly all of its time and still let it fire when due.
pub async fn wait<F: Future>(limit: Duration, work: F) -> Waited<F::Output> {
    let step = (limit / 8).clamp(Duration::from_millis(1), Duration::from_millis(250));
    let (mut work, mut now) = (pin!(work), Instant::now());
    let (mut end, mut stalled) = (after(now, limit), false);
    loop {
        let due = after(now, step).min(end);
        let output = timeout_at(due, work.as_mut()).await.ok();
        now = Instant::now();
        if is_late(due, now, limit) {
            (end, stalled) = (after(end, now - due + step), true);
        }
        if output.is_some() || now >= end {
            return Waited { output, stalled };
        }
    }
}

/// Whether the process can open no more sockets or files. Drivers often hide the system's error, so
/// this tries for itself.
pub fn lacks_descriptors() -> bool {
    io::pipe().is_err()
}

/// Whether `error` may come from this machine's lack of descriptors or of local ports.
pub fn lacks_sockets(error: &(dyn Error + 'static)) -> bool {
    /// `ENFILE` and `EMFILE`, which have no `ErrorKind`.
    const NO_DESCRIPTOR: [i32; 2] = [23, 24];
    let is_ours = |error: &io::Error| match error.kind() {
        // Without IPv6, that is also how the last address of a dead `localhost` fails.
        io::ErrorKind::AddrNotAvailable => UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok(),
        _ => cfg!(unix) && NO_DESCRIPTOR.map(Some).contains(&error.raw_os_error()),
    };
    let causes = std::iter::successors(Some(error), |&error| error.source());
    let mut causes = causes.take(16).filter_map(|error| error.downcast_ref());
    causes.any(is_ours) || lacks_descriptors()
}
