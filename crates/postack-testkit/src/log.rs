//! What a child process printed.

use std::fs::File;
use std::io::Result;
use std::os::unix::fs::FileExt;
use std::process::Stdio;
use std::sync::Arc;

use crate::error::Context;

const TAIL_LINES: usize = 20;

/// A file with no name, so there is nothing to remove.
#[derive(Debug, Clone)]
pub(crate) struct Log(Arc<File>);

impl Log {
    pub(crate) fn new() -> Result<Self> {
        let dir = std::env::temp_dir();
        let file = tempfile::Builder::new()
            .append(true)
            .tempfile_in(&dir)
            .context(format_args!("cannot create a log file in {}", dir.display()))?;
        Ok(Self(Arc::new(file.into_file())))
    }

    pub(crate) fn writer(&self) -> Result<Stdio> {
        self.0.try_clone().map(Stdio::from).context("cannot share a log file")
    }

    pub(crate) fn text(&self) -> String {
        let size = self.0.metadata().map_or(0, |metadata| metadata.len());
        let mut bytes = vec![0; usize::try_from(size).unwrap_or_default()];
        match self.0.read_exact_at(&mut bytes, 0) {
            Ok(()) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) => format!("(cannot read the log: {error})"),
        }
    }

    pub(crate) fn tail(&self) -> String {
        let text = self.text();
        let lines: Vec<_> = text.lines().collect();
        lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n")
    }
}
