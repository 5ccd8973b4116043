//! Finding installed programs.

use std::env;
use std::io::{Error, ErrorKind, Result};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

pub(crate) const HOMEBREW_PREFIXES: [&str; 3] = ["/opt/homebrew", "/usr/local", "/home/linuxbrew/.linuxbrew"];

/// Finds a server whose Debian and Homebrew packages have the name of its program.
pub(crate) fn server(name: &str, variable: &str) -> Result<PathBuf> {
    if let Some(program) = chosen(variable)? {
        return require(program, variable);
    }
    let homebrew = HOMEBREW_PREFIXES.iter().flat_map(|prefix| ["bin", "sbin"].map(|dir| Path::new(prefix).join(dir)));
    let dirs = path().into_iter().chain([PathBuf::from("/usr/sbin")]).chain(homebrew);
    dirs.map(|dir| dir.join(name)).find(|program| is_program(program)).ok_or_else(|| missing(name, name, variable))
}

/// The path in `variable`, made absolute because servers run in their own folders.
pub(crate) fn chosen(variable: &str) -> Result<Option<PathBuf>> {
    env::var_os(variable).filter(|value| !value.is_empty()).map(std::path::absolute).transpose()
}

/// A wrong choice is an error: falling back would test another version than the one asked for.
pub(crate) fn require(program: PathBuf, variable: &str) -> Result<PathBuf> {
    if is_program(&program) {
        return Ok(program);
    }
    let text = format!("there is no program at {}: correct {variable} or unset it", program.display());
    Err(Error::new(ErrorKind::NotFound, text))
}

pub(crate) fn path() -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).filter(|dir| dir.is_absolute()).collect()
}

pub(crate) fn is_program(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.permissions().mode() & 0o111 != 0)
}

pub(crate) fn missing(name: &str, package: &str, variable: &str) -> Error {
    let text =
        format!("cannot find {name}: run `apt-get install {package}` or `brew install {package}`, or set {variable}");
    Error::new(ErrorKind::NotFound, text)
}
