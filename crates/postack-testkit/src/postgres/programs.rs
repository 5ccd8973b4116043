//! Finding a PostgreSQL installation and running its programs.

use std::io::Result;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::locate::{self, HOMEBREW_PREFIXES, is_program};

const VARIABLE: &str = "POSTACK_TEST_POSTGRES_BIN";

pub(super) fn find(name: &str) -> Result<PathBuf> {
    if let Some(dir) = locate::chosen(VARIABLE)? {
        return locate::require(dir.join(name), VARIABLE);
    }
    let dirs = installation().into_iter().chain(locate::path());
    dirs.map(|dir| dir.join(name))
        .find(|program| is_program(program))
        .ok_or_else(|| locate::missing(name, "postgresql", VARIABLE))
}

/// Hides the caller's `PG*` variables, which could point a program at another server, and their locale and time zone.
pub(super) fn isolate(command: &mut Command) {
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PG")) {
        command.env_remove(name);
    }
    command.env("LC_ALL", "C").env("TZ", "UTC");
}

fn installation() -> Option<PathBuf> {
    let debian = versions(Path::new("/usr/lib/postgresql"), "");
    let homebrew = HOMEBREW_PREFIXES.iter().flat_map(|prefix| versions(&Path::new(prefix).join("opt"), "postgresql"));
    let configured = std::iter::once_with(pg_config_bindir).flatten();
    locate::path().into_iter().chain(configured).chain(debian).chain(homebrew).find_map(|dir| {
        // A client-only package has initdb without the server, and a link on PATH may lack its siblings.
        let initdb = dir.join("initdb").canonicalize().ok()?;
        is_program(&initdb.with_file_name("postgres")).then(|| initdb.with_file_name(""))
    })
}

fn pg_config_bindir() -> Option<PathBuf> {
    let output = Command::new("pg_config").arg("--bindir").output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8(output.stdout).ok()?.trim_end().into())
}

/// The `bin` directories of installations with names like `17` or `postgresql@17`, newest first.
fn versions(parent: &Path, prefix: &str) -> Vec<PathBuf> {
    let entries = parent.read_dir().into_iter().flatten().flatten();
    let mut found: Vec<(u32, PathBuf)> = entries
        .filter_map(|entry| {
            let major = entry.file_name().to_str()?.strip_prefix(prefix)?.trim_start_matches('@').parse();
            Some((major.unwrap_or_default(), entry.path().join("bin")))
        })
        .collect();
    found.sort();
    found.into_iter().rev().map(|(_, dir)| dir).collect()
}
