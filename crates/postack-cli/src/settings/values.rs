//! How values are written.

use std::{
    path::Path,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use postack::Timestamp;

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
    match humantime::parse_duration(text) {
        // humantime would read 5M as five months.
        Ok(duration) if duration <= CENTURY && !text.contains('M') => Ok(duration),
        _ => Err("write a duration with its unit, such as 500ms, 30s, 10m, 2h or 7d".into()),
    }
}

pub(crate) fn size(text: &str) -> Result<usize, String> {
    let size = text.parse::<bytesize::ByteSize>().ok().and_then(|size| size.as_u64().try_into().ok());
    size.ok_or_else(|| "write a size such as 4096, 512KiB or 4MiB".into())
}

/// A time, or a duration from now.
pub(crate) fn time_ahead(text: &str) -> Result<Timestamp, String> {
    time_or(text, |duration| Timestamp::from(SystemTime::now()) + duration)
}

/// A time, or a duration before now.
pub(crate) fn time_ago(text: &str) -> Result<Timestamp, String> {
    time_or(text, |duration| Timestamp::from(SystemTime::now()) - duration)
}

fn time_or(text: &str, relative: impl Fn(Duration) -> Timestamp) -> Result<Timestamp, String> {
    let time = text.parse().ok().or_else(|| duration(text).ok().map(relative));
    time.ok_or_else(|| "write a time with its offset, such as 2026-03-01T09:30:00Z, or a duration such as 10m".into())
}

/// A secret that is given, or else named by its file. Both at once would leave it unclear which is in force.
pub(crate) fn secret(name: &str, given: Option<&String>, file: Option<&Path>) -> Result<Option<String>> {
    let Some(path) = file else { return Ok(given.cloned()) };
    anyhow::ensure!(given.is_none(), "both --{name} and --{name}-file are set: keep one");
    let text = crate::text_file::read(path).with_context(|| format!("cannot read --{name}-file {}", path.display()))?;
    Ok(Some(text.trim().to_owned()))
}
