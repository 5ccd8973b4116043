//! Relaying one connection.

use std::io::Result;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, sink};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::time::timeout;

use super::faults::{Cut, Faults, Mode, State};
use crate::port::loopback;

const BUFFER_SIZE: usize = 16 * 1024;
/// How long the rest of a request may take to follow the pattern in it.
const REST_OF_REQUEST: Duration = Duration::from_millis(50);
/// How long the server may take to act on a last request before the client is dropped anyway.
const LAST_REQUEST: Duration = Duration::from_secs(5);

/// Returns when the connection is to be dropped. `born` is the state in which it was accepted.
pub(super) async fn relay(client: TcpStream, faults: Arc<Faults>, born: State) {
    tokio::select! {
        biased;
        _ = faults.wait_for(|state| state.cuts != born.cuts) => {}
        _ = forward(client, &faults) => {}
    }
}

async fn forward(mut client: TcpStream, faults: &Faults) -> Result<()> {
    flowing(faults).await;
    let mut server = TcpStream::connect(loopback(faults.target_port.load(Ordering::SeqCst))).await?;
    let _open = faults.open.clone();
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut from_client, mut to_client) = client.split();
    let (mut from_server, mut to_server) = server.split();

    let last_request = tokio::select! {
        last_request = requests(&mut from_client, &mut to_server, faults) => last_request?,
        ended = replies(&mut from_server, &mut to_client, faults) => return ended,
    };
    let Some(last_request) = last_request else { return Ok(()) };

    // The server closes its side once it has read ours to the end, and so has acted on the request. Closing outright
    // could reset the connection and discard the request unread.
    to_server.write_all(&last_request).await?;
    let _ = timeout(REST_OF_REQUEST, copy(&mut from_client, &mut to_server)).await;
    to_server.shutdown().await?;
    timeout(LAST_REQUEST, copy(&mut from_server, &mut sink())).await?.map(drop)
}

/// Forwards until the armed pattern comes. Returns the bytes that hold it, if the server is to get them.
async fn requests(client: &mut ReadHalf<'_>, server: &mut WriteHalf<'_>, faults: &Faults) -> Result<Option<Vec<u8>>> {
    let mut buffer = vec![0; BUFFER_SIZE];
    let mut recent = Vec::new();
    loop {
        let read = client.read(&mut buffer).await;
        flowing(faults).await;
        let bytes = &buffer[..read?];
        if bytes.is_empty() {
            server.shutdown().await?;
            // Replies may still come; their end is the connection's.
            return std::future::pending().await;
        }
        match faults.trigger(&mut recent, bytes) {
            None => server.write_all(bytes).await?,
            Some(Cut::Before) => return Ok(None),
            Some(Cut::After) => return Ok(Some(bytes.to_owned())),
        }
    }
}

/// Forwards until the server closes, or the proxy is healed after bytes were lost.
async fn replies(server: &mut ReadHalf<'_>, client: &mut WriteHalf<'_>, faults: &Faults) -> Result<()> {
    let mut buffer = vec![0; BUFFER_SIZE];
    let first_loss = loop {
        let read = server.read(&mut buffer).await;
        let state = flowing(faults).await;
        match read? {
            0 => return Ok(()),
            _ if state.mode == Mode::LosingReplies => break state,
            size => client.write_all(&buffer[..size]).await?,
        }
    };
    // Nothing after a gap in the stream may be delivered.
    let mut nowhere = sink();
    tokio::select! {
        _ = faults.wait_for(|state| state.heals != first_loss.heals) => {}
        _ = copy(server, &mut nowhere) => { flowing(faults).await; }
    }
    Ok(())
}

async fn flowing(faults: &Faults) -> State {
    faults.wait_for(|state| matches!(state.mode, Mode::Healthy | Mode::LosingReplies)).await
}
