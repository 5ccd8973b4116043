//! Waits for every child of this process. As process 1 of a container, it inherits the orphans of its commands too.

use std::{
    collections::BTreeMap,
    io,
    os::unix::process::ExitStatusExt,
    process::{Child, Command, ExitStatus},
};

use parking_lot::Mutex;
use rustix::process::{Pid, WaitOptions, wait};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::oneshot,
};

/// Who waits for which child. It is held while a child is started, and while any is reaped.
static AWAITED: Mutex<BTreeMap<i32, oneshot::Sender<ExitStatus>>> = Mutex::new(BTreeMap::new());

/// From now on, nothing else in this process may wait for a child.
pub(crate) fn reap_in_background() -> io::Result<()> {
    let mut ended = signal(SignalKind::child())?;
    tokio::spawn(async move {
        reap();
        while ended.recv().await.is_some() {
            reap();
        }
    });
    Ok(())
}

pub(super) fn spawn(command: &mut Command) -> io::Result<(Child, oneshot::Receiver<ExitStatus>)> {
    let (mut awaited, (sender, exit)) = (AWAITED.lock(), oneshot::channel());
    let child = command.spawn()?;
    awaited.insert(Pid::from_child(&child).as_raw_pid(), sender);
    Ok((child, exit))
}

fn reap() {
    let mut awaited = AWAITED.lock();
    while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG) {
        if let Some(waiter) = awaited.remove(&pid.as_raw_pid()) {
            let _ = waiter.send(ExitStatus::from_raw(status.as_raw()));
        }
    }
}
