//! Where a database is and how to trust it, from a connection string that is read as libpq reads it.

mod dial;
mod plan;
mod sources;
mod string;
mod tls;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use postack_model::{Error, ErrorKind, Result, Secret};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio_postgres::Client;

use self::plan::Plan;

/// A connection string. It is read again for each connection, and so are the files that it names.
#[derive(Clone)]
pub(crate) struct Address {
    url: Secret,
    description: String,
    pooled: bool,
    has_warned: Arc<AtomicBool>,
}

/// What a connection adds to the string's own start-up parameters.
#[derive(Clone, Debug, Default)]
pub(crate) struct Startup {
    /// Ends its `application_name`.
    pub(crate) tag: String,
    /// Follows the string's `options`.
    pub(crate) options: String,
}

pub(super) type Tls = tokio_postgres_rustls::MakeRustlsConnect;

/// A connection that has just been opened.
pub(super) struct Connected {
    pub(super) client: Client,
    /// Drives it, and ends with whatever broke it.
    pub(super) task: JoinHandle<Result<(), tokio_postgres::Error>>,
    /// For a request to cancel its statement.
    pub(super) tls: Tls,
    pub(super) notifications: tokio::sync::mpsc::Receiver<tokio_postgres::Notification>,
}

impl Address {
    /// Checks the string and its files. The errors never repeat the string, because it may hold a password.
    pub(crate) fn new(url: Secret) -> Result<Self> {
        let plan = Plan::read(&url.read()?)?;
        Ok(Self { url, description: plan.describe(), pooled: plan.pooled, has_warned: Arc::default() })
    }

    /// The servers and the database that the string named at first, for an error.
    pub(crate) fn describe(&self) -> String {
        self.description.clone()
    }

    /// Whether the string says `pgbouncer=true`.
    pub(super) fn is_pooled(&self) -> bool {
        self.pooled
    }

    /// Each host gets the string's `connect_timeout`, or else `patience`.
    pub(super) async fn connect(&self, startup: &Startup, patience: Duration) -> Result<Connected> {
        let url = self.url.read()?;
        let Ok(Ok(plan)) = tokio::time::timeout(patience, spawn_blocking(move || Plan::read(&url))).await else {
            let text = format!("cannot connect to {}: its files were not read in {patience:?}", self.description);
            return Err(Error::new(ErrorKind::Unavailable, text));
        };
        let mut plan = plan?;
        // The server keeps 63 bytes, and the tag must be among them.
        let name = plan.config.get_application_name().unwrap_or_default();
        let name: String =
            name.chars().filter(char::is_ascii).take(62_usize.saturating_sub(startup.tag.len())).collect();
        plan.config.application_name(format!("{name} {}", startup.tag).trim());
        if !startup.options.is_empty() {
            plan.config.options(format!("{} {}", plan.config.get_options().unwrap_or_default(), startup.options));
        }
        let (connected, downgrade) = dial::dial(&plan, plan.timeout.unwrap_or(patience)).await?;
        if let Some(cause) = downgrade.filter(|_| !self.has_warned.swap(true, Ordering::Relaxed)) {
            let database = plan.describe();
            tracing::warn!("{database} is reached in clear text, which sslmode=require would forbid: {cause}");
        }
        Ok(connected)
    }
}
