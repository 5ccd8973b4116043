//! Loopback ports that stay free while their server is down.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::io::{Error, ErrorKind, Result};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;

use parking_lot::Mutex;
use tokio::net::TcpSocket;

use crate::error::Context;

/// Finds a loopback TCP port that nothing uses.
///
/// The port lies below the range that outgoing connections draw from, so none of them takes it while its server
/// restarts. It is reserved against all users of this crate, in any process, until this process ends or has asked
/// for 100 more.
pub fn free_port() -> Result<u16> {
    static RESERVED: Mutex<VecDeque<Port>> = Mutex::new(VecDeque::new());
    let port = Port::reserve()?;
    let number = port.number();
    let mut reserved = RESERVED.lock();
    reserved.push_front(port);
    reserved.truncate(RESERVATIONS_KEPT);
    Ok(number)
}

/// Each one holds a file descriptor, and macOS allows 256 by default.
const RESERVATIONS_KEPT: usize = 100;
const ATTEMPTS: u32 = 1000;
/// Below the default ephemeral ranges of Linux (from 32768) and macOS (from 49152).
const CANDIDATES: Range<u16> = 10_000..32_768;

/// A TCP port, reserved until dropped.
#[derive(Debug)]
pub(crate) struct Port {
    number: u16,
    /// The UDP port of the same number is a lock that all processes see and that dies with its holder.
    _lock: UdpSocket,
}

impl Port {
    pub(crate) fn reserve() -> Result<Self> {
        let range = candidates();
        let random = RandomState::new();
        for attempt in 0..ATTEMPTS {
            let number = range.start + random.hash_one(attempt) as u16 % (range.end - range.start);
            match Self::claim(number) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => {}
                outcome => return outcome.context("cannot reserve a loopback port"),
            }
        }
        Err(Error::new(ErrorKind::AddrInUse, format!("found no free loopback port in {range:?}")))
    }

    pub(crate) fn number(&self) -> u16 {
        self.number
    }

    fn claim(number: u16) -> Result<Self> {
        let lock = UdpSocket::bind(loopback(number))?;
        let probe = TcpSocket::new_v4()?;
        probe.bind(loopback(number))?;
        // A child that another thread forks now holds a copy of the probe for a moment, which must not block a server.
        probe.set_reuseaddr(true)?;
        Ok(Self { number, _lock: lock })
    }
}

pub(crate) fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// Follows a lowered ephemeral range, as long as that leaves a thousand ports to choose from.
fn candidates() -> Range<u16> {
    let setting = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap_or_default();
    match setting.split_whitespace().next().and_then(|first| first.parse::<u16>().ok()) {
        Some(first) if (2024..CANDIDATES.end).contains(&first) => CANDIDATES.start.min(first - 1000)..first,
        _ => CANDIDATES,
    }
}
