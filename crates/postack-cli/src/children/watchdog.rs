//! A process that kills the commands' groups when this one dies, even of SIGKILL. It learns of that from its input,
//! which then ends.

use std::{
    collections::BTreeSet,
    io::{self, Write},
    os::unix::process::CommandExt,
    process::{ChildStdin, Command, Stdio},
};

use parking_lot::Mutex;
use rustix::process::Pid;

use super::reaper;

/// It reads `+ GROUP` and `- GROUP`. It ignores the signals with which a service manager stops everything at once.
const SCRIPT: &str = r#"
    trap '' HUP INT TERM
    exec 3<&0
    (
        groups=' '
        while read -r sign group <&3; do
            case $sign$groups in
                +*) groups="$groups$group " ;;
                *" $group "*) groups="${groups%% "$group" *} ${groups#* "$group" }" ;;
            esac
        done
        for group in $groups; do kill -s KILL -- "-$group"; done
    ) &"#;

static WATCHDOG: Mutex<Watchdog> = Mutex::new(Watchdog { input: None, groups: BTreeSet::new() });

struct Watchdog {
    input: Option<ChildStdin>,
    groups: BTreeSet<i32>,
}

/// Starts the watchdog if there is none, or if it has been killed.
pub(super) fn watch(group: Pid) -> io::Result<()> {
    let mut watchdog = WATCHDOG.lock();
    watchdog.groups.insert(group.as_raw_pid());
    if watchdog.tell('+', group.as_raw_pid()).is_err() {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", SCRIPT]).process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        watchdog.input = reaper::spawn(&mut command)?.0.stdin;
        watchdog.groups.clone().into_iter().try_for_each(|group| watchdog.tell('+', group))?;
    }
    Ok(())
}

pub(super) fn forget(group: Pid) {
    let mut watchdog = WATCHDOG.lock();
    watchdog.groups.remove(&group.as_raw_pid());
    let _ = watchdog.tell('-', group.as_raw_pid());
}

impl Watchdog {
    fn tell(&mut self, sign: char, group: i32) -> io::Result<()> {
        self.input.as_mut().ok_or(io::ErrorKind::NotConnected)?.write_all(format!("{sign} {group}\n").as_bytes())
    }
}
