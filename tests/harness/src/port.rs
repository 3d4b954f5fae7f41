//! Loopback ports that stay reserved while nothing listens on them.

use std::hash::{BuildHasher, RandomState};
use std::net::{Ipv4Addr, UdpSocket};
use std::ops::RangeInclusive;

use tokio::net::TcpSocket;

const CANDIDATES: RangeInclusive<u16> = 10_000..=65_535;

/// A loopback TCP port that no other user of this harness, in any process, takes until it is
/// dropped. Nothing listens on a new one, so it also serves as the address of a dead server.
#[derive(Debug)]
pub struct Port {
    number: u16,
    // The UDP port of the same number is the lock. Unlike a lock file it works between users and
    // leaves nothing behind.
    _lock: UdpSocket,
}

impl Port {
    /// Reserves a free port.
    pub fn reserve() -> Self {
        // The kernel hands ephemeral ports to anyone, including a client that would then
        // connect to itself.
        let ephemeral = ephemeral_range();
        let numbers: Vec<u16> = CANDIDATES.filter(|n| !ephemeral.contains(n)).collect();
        // A random start keeps a port from passing straight from one test to the next.
        let start = RandomState::new().hash_one(()) as usize % numbers.len().max(1);
        let (before, after) = numbers.split_at(start);
        let mut numbers = after.iter().chain(before).copied();
        numbers
            .find_map(Self::claim)
            .expect("no free loopback port outside the ephemeral range")
    }

    /// The port number.
    pub fn number(&self) -> u16 {
        self.number
    }

    fn claim(number: u16) -> Option<Self> {
        let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
        // Bound but never listening: a copy that a concurrent fork keeps open for a moment then
        // neither accepts a client nor stands in the way of the real listener.
        let trial = TcpSocket::new_v4().ok()?;
        trial.set_reuseaddr(true).ok()?;
        trial.bind((Ipv4Addr::LOCALHOST, number).into()).ok()?;
        Some(Self {
            number,
            _lock: lock,
        })
    }
}

fn ephemeral_range() -> RangeInclusive<u16> {
    let configured = || {
        let text = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
        let mut bounds = text.split_whitespace();
        Some(bounds.next()?.parse().ok()?..=bounds.next()?.parse().ok()?)
    };
    configured().unwrap_or(32_768..=65_535)
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_reserved_port_cannot_be_claimed_though_nothing_listens_on_it() {
        let port = Port::reserve();
        assert!(Port::claim(port.number()).is_none());
        assert!(!ephemeral_range().contains(&port.number()));
    }

    #[test]
    fn a_port_that_a_stranger_listens_on_is_passed_over() {
        let stranger = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        assert!(Port::claim(stranger.local_addr().unwrap().port()).is_none());
    }
}
