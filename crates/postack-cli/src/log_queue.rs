//! Log lines on their way to standard error. A thread of its own writes them, so a reader that stalls holds up nothing
//! else. When the queue is full, lines are dropped and counted.

use std::{
    io::{self, Write},
    time::Duration,
};

use parking_lot::{Condvar, Mutex};
use postack::internal::text::in_reading_order;

const MOST_BYTES: usize = 1 << 20;
/// How long the end of the program waits for the reader.
const PATIENCE: Duration = Duration::from_secs(1);

static QUEUE: Mutex<Queue> = Mutex::new(Queue { bytes: Vec::new(), is_writing: false, dropped: 0 });
static CHANGED: Condvar = Condvar::new();

struct Queue {
    bytes: Vec<u8>,
    is_writing: bool,
    dropped: u64,
}

/// Takes one whole line with each write.
pub(crate) struct Lines;

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = QUEUE.lock();
        if queue.bytes.len() + line.len() > MOST_BYTES {
            queue.dropped += 1;
        } else {
            queue.bytes.extend(in_reading_order(&String::from_utf8_lossy(line)).bytes());
            CHANGED.notify_all();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn start() -> io::Result<()> {
    std::thread::Builder::new().name("log".into()).spawn(write_for_ever).map(drop)
}

/// How many lines have been dropped.
pub(crate) fn dropped() -> u64 {
    QUEUE.lock().dropped
}

/// Waits a moment for the queue to empty. False if the reader has stalled.
pub(crate) fn flush() -> bool {
    !CHANGED
        .wait_while_for(&mut QUEUE.lock(), |queue| queue.is_writing || !queue.bytes.is_empty(), PATIENCE)
        .timed_out()
}

fn write_for_ever() {
    let mut reported = 0;
    loop {
        let mut queue = QUEUE.lock();
        queue.is_writing = false;
        CHANGED.notify_all();
        CHANGED.wait_while(&mut queue, |queue| queue.bytes.is_empty());
        queue.is_writing = true;
        let (bytes, dropped) = (std::mem::take(&mut queue.bytes), queue.dropped);
        drop(queue);
        if dropped > reported {
            tracing::warn!("{} log lines were dropped, because their reader did not keep up", dropped - reported);
            reported = dropped;
        }
        // Line by line, so that processes which share the output do not cut into each other's lines.
        let _ = bytes.split_inclusive(|&byte| byte == b'\n').try_for_each(|line| io::stderr().write_all(line));
    }
}
