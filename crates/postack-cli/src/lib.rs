//! The `postack` binary. This is a library only so that the tests can link it; its one function is not an API.

mod children;
mod commands;
mod demo;
mod handlers;
mod http;
mod log_queue;
mod logging;
#[cfg(feature = "otlp")]
mod otlp;
mod output;
mod settings;
mod signals;
mod text_file;

use std::{process::ExitCode, sync::Arc};

/// Envelopes are many small allocations, made on one thread and freed on another.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[doc(hidden)]
pub fn main() -> ExitCode {
    let cli = match settings::load() {
        Ok(cli) => cli,
        Err(error) => return output::complain(&error, ExitCode::from(2)),
    };
    let is_json = matches!(cli.common.log_format, settings::LogFormat::Json);
    let run = || {
        // The HTTP client takes its cryptography from the default of the process.
        let _ = Arc::unwrap_or_clone(postack::internal::tls_provider()?).install_default();
        let _logging = logging::start(&cli.common)?;
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
        let outcome = runtime.block_on(commands::run(cli));
        // A thread that is reading standard input must not keep the process alive.
        runtime.shutdown_background();
        outcome
    };
    let code = run().unwrap_or_else(|error| logging::fail(&error, is_json));
    log_queue::flush();
    code
}
