//! Logs, to standard error.

use std::io::IsTerminal;

use anyhow::{Context, Result};
use tracing_subscriber::{EnvFilter, Layer, fmt, layer::SubscriberExt, util::SubscriberInitExt};

use crate::settings::{Common, LogFormat};

/// Keeps logging alive.
pub(crate) struct Logging;

pub(crate) fn start(settings: &Common) -> Result<Logging> {
    // The clients report every reconnect, and at debug level their credentials and parameters. What matters of that
    // reaches the log through our own errors.
    let quiet = "async_nats=off,tokio_postgres=off,deadpool.postgres=off";
    let level = &settings.log_level;
    let filter = EnvFilter::try_new(format!("warn,postack={level},{quiet}")).context("the log level is not valid")?;
    let lines = fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    let lines = match settings.log_format {
        LogFormat::Text => lines.with_target(false).with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).with_current_span(false).boxed(),
    };
    tracing_subscriber::registry().with(lines.with_filter(filter)).try_init()?;
    Ok(Logging)
}
