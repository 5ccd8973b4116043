//! A TCP proxy that breaks on request.

mod connection;
mod faults;

use std::io::Result;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};

use self::faults::{Cut, Faults, Mode};
use crate::error::Context;
use crate::port::{Port, loopback};
use crate::wait::POLL_PERIOD;

/// Forwards a loopback port to another one, with the network faults that a test asks for.
///
/// It runs on the runtime that started it. Dropping it closes its port and all its connections.
#[derive(Debug)]
pub struct Proxy {
    port: Port,
    faults: Arc<Faults>,
    task: JoinHandle<()>,
}

impl Proxy {
    /// Starts forwarding from a free port to `127.0.0.1:target_port`.
    pub async fn start(target_port: u16) -> Result<Self> {
        let port = Port::reserve()?;
        let address = loopback(port.number());
        let listener =
            TcpListener::bind(address).await.context(format_args!("the proxy cannot listen on {address}"))?;
        let faults = Arc::new(Faults::default());
        faults.target_port.store(target_port, Ordering::SeqCst);
        let task = tokio::spawn(accept(listener, faults.clone()));
        Ok(Self { port, faults, task })
    }

    /// The loopback port that clients connect to.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Forwards new connections to `127.0.0.1:target_port`, as when an address moves. Open ones stay where they are.
    pub fn redirect(&self, target_port: u16) {
        self.faults.target_port.store(target_port, Ordering::SeqCst);
    }

    /// Drops all connections, and refuses new ones by closing them at once.
    pub fn cut(&self) {
        self.faults.enter(Mode::Cut);
    }

    /// Keeps connections open and accepts new ones, but forwards nothing, not even a close.
    pub fn stall(&self) {
        self.faults.enter(Mode::Stalled);
    }

    /// Forwards what clients send and discards what the server sends.
    pub fn lose_replies(&self) {
        self.faults.enter(Mode::LosingReplies);
    }

    /// Ends [`cut`](Self::cut), [`stall`](Self::stall) or [`lose_replies`](Self::lose_replies). Connections that
    /// lost bytes are dropped and stalled ones resume. An armed pattern stays armed.
    pub fn heal(&self) {
        self.faults.enter(Mode::Healthy);
    }

    /// The next time a client sends `pattern`, lets the server act on it, discards the reply and drops that
    /// connection. It replaces any pattern that is still armed.
    ///
    /// `b"COMMIT\0"` loses a PostgreSQL connection during a commit that succeeds. Without the NUL it would also
    /// match `READ COMMITTED`.
    pub fn cut_after(&self, pattern: &[u8]) {
        self.faults.arm(pattern, Cut::After);
    }

    /// Like [`cut_after`](Self::cut_after), but the pattern never reaches the server.
    pub fn cut_before(&self, pattern: &[u8]) {
        self.faults.arm(pattern, Cut::Before);
    }

    /// Whether a pattern given to [`cut_after`](Self::cut_after) or [`cut_before`](Self::cut_before) has yet to be sent.
    pub fn is_armed(&self) -> bool {
        self.faults.is_armed()
    }

    /// Whether a client is connected through it to the server, so that a fault would hit something.
    pub fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.faults.open) > 1
    }

    /// How many connections clients have made so far, refused ones included.
    pub fn connections(&self) -> u64 {
        self.faults.accepted.load(Ordering::SeqCst)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(listener: TcpListener, faults: Arc<Faults>) {
    let mut connections = JoinSet::new();
    loop {
        let Ok((client, _)) = listener.accept().await else {
            // Out of file descriptors, most likely, which passes.
            tokio::time::sleep(POLL_PERIOD).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        let born = faults.state();
        faults.accepted.fetch_add(1, Ordering::SeqCst);
        if born.mode != Mode::Cut {
            connections.spawn(connection::relay(client, faults.clone(), born));
        }
    }
}
