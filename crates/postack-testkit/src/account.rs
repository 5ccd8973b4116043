//! The system account that a server runs as.

use std::io::{Error, ErrorKind, Result};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::unistd::{Uid, User};

use crate::error::Context;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Account {
    Current,
    Other { uid: u32, gid: u32 },
}

impl Account {
    /// The current account unless that is root, which PostgreSQL and PgBouncer refuse.
    pub(crate) fn unprivileged() -> Result<Self> {
        if !Uid::effective().is_root() {
            return Ok(Self::Current);
        }
        for name in ["postgres", "nobody"] {
            if let Some(user) = User::from_name(name).context(format_args!("cannot look up the user {name}"))? {
                return Ok(Self::Other { uid: user.uid.as_raw(), gid: user.gid.as_raw() });
            }
        }
        Err(Error::new(ErrorKind::NotFound, "the server refuses to run as root: create a user `postgres` or `nobody`"))
    }

    pub(crate) fn run(self, command: &mut Command) {
        if let Self::Other { uid, gid } = self {
            command.uid(uid).gid(gid);
        }
    }

    pub(crate) fn own(self, path: &Path) -> Result<()> {
        let Self::Other { uid, gid } = self else { return Ok(()) };
        std::os::unix::fs::chown(path, Some(uid), Some(gid))
            .context(format_args!("cannot give {} to user {uid}", path.display()))
    }
}
