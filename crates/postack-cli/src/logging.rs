//! Logs, to standard error.

use std::{io::IsTerminal, process::ExitCode};

use anyhow::{Context, Result};
use tracing_subscriber::{EnvFilter, Layer, fmt, layer::SubscriberExt, util::SubscriberInitExt};

use crate::{
    log_queue, output,
    settings::{Common, LogFormat},
};

/// Returns what must be kept until the program ends.
pub(crate) fn start(settings: &Common) -> Result<impl Sized + use<>> {
    // The clients report every reconnect, and at debug level their credentials and parameters. What matters of that
    // reaches the log through our own errors.
    let quiet = "async_nats=off,tokio_postgres=off,opentelemetry=off";
    let level = &settings.log_level;
    let filter = EnvFilter::try_new(format!("warn,postack={level},{quiet}")).context("the log level is not valid")?;
    log_queue::start().context("cannot start the log")?;
    let lines = fmt::layer().with_writer(|| log_queue::Lines).log_internal_errors(false);
    let lines = match settings.log_format {
        LogFormat::Text => lines.with_target(false).with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).with_current_span(false).boxed(),
    };
    #[cfg(feature = "otlp")]
    let (spans, export) = crate::otlp::start()?.unzip();
    #[cfg(not(feature = "otlp"))]
    let (spans, export) = (tracing_subscriber::layer::Identity::new(), ());
    tracing_subscriber::registry().with(spans).with(lines.with_filter(filter)).try_init()?;
    Ok(export)
}

/// Reports the error that ends the program. In a JSON log it is an event like any other.
pub(crate) fn fail(error: &anyhow::Error, is_json: bool) -> ExitCode {
    if is_json && tracing::enabled!(tracing::Level::ERROR) && !error.is::<output::Unwritable>() {
        tracing::error!("{error:#}");
        return ExitCode::FAILURE;
    }
    if log_queue::flush() { output::complain(error, ExitCode::FAILURE) } else { ExitCode::FAILURE }
}
