//! A server's temporary folder.

use std::ffi::OsStr;
use std::fs::{DirBuilder, OpenOptions};
use std::hash::{BuildHasher, RandomState};
use std::io::{Result, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::account::Account;
use crate::error::Context;
use crate::watchdog::Watchdog;

/// A process that was just sent SIGKILL can still finish creating a file, hence the second try.
const REMOVE: &str = r#"rm -rf "$1" || { sleep 1; rm -rf "$1"; }"#;

/// Removed on drop, or when this process ends.
#[derive(Debug)]
pub(crate) struct Folder {
    path: PathBuf,
    account: Account,
    watchdog: Watchdog,
}

impl Folder {
    /// `before_removal` is shell text, which gets the folder's path as `$1`.
    pub(crate) fn create(label: &str, account: Account, before_removal: &str) -> Result<Self> {
        let name = format!("postack-{label}-{:016x}", RandomState::new().hash_one(()));
        let path = std::path::absolute(std::env::temp_dir().join(name))?;
        // The watchdog comes first so that the folder is never without one.
        let watchdog = Watchdog::spawn(&format!("read -r _\n{before_removal}\n{REMOVE}"), &path, None)?;
        let folder = Self { path, account, watchdog };
        DirBuilder::new()
            .mode(0o700)
            .create(&folder.path)
            .context(format_args!("cannot create {}", folder.path.display()))?;
        account.own(&folder.path)?;
        Ok(folder)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn watchdog(&self) -> &Watchdog {
        &self.watchdog
    }

    /// Creates or replaces a file that only the folder's owner can read.
    pub(crate) fn write(&self, name: impl AsRef<Path>, bytes: &[u8]) -> Result<()> {
        let path = self.path.join(name);
        let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&path);
        file.and_then(|mut file| file.write_all(bytes)).context(format_args!("cannot write {}", path.display()))?;
        self.account.own(&path)
    }

    /// A command that runs in the folder, as its owner.
    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.path);
        self.account.run(&mut command);
        command
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if self.watchdog.send_line("").is_err() {
            let _ = std::fs::remove_dir_all(&self.path);
        }
        self.watchdog.reap();
    }
}
