//! The settings of a producer or consumer instance. Their defaults are the library's.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use postack::Config;

use super::{Common, values::duration};

#[derive(Args)]
#[command(next_help_heading = "Instance settings")]
pub(crate) struct InstanceSettings {
    /// How many handlers run at once [default: 8]
    #[arg(long, env = "POSTACK_CONCURRENCY", value_name = "N")]
    concurrency: Option<usize>,
    /// The most connections to the database, from 4 [default: 12 more than --concurrency]
    #[arg(long, env = "POSTACK_MAX_CONNECTIONS", value_name = "N")]
    max_connections: Option<usize>,
    /// How many postings share a handler's transaction [default: 1]
    #[arg(long, env = "POSTACK_BATCH", value_name = "N")]
    batch: Option<usize>,
    /// How often a handler is tried before its message is a dead letter [default: 10]
    #[arg(long, env = "POSTACK_MAX_ATTEMPTS", value_name = "N")]
    max_attempts: Option<u32>,
    /// How often a publish is retried before its message is a dead letter [default: 10]
    #[arg(long, env = "POSTACK_MAX_RETRIES", value_name = "N")]
    max_retries: Option<u32>,
    /// The delay before the first retry; it doubles up to 5m [default: 1s]
    #[arg(long, env = "POSTACK_RETRY_BASE", value_name = "TIME", value_parser = duration)]
    retry_base: Option<Duration>,
    /// How long one call of a handler may take [default: 60s]
    #[arg(long, env = "POSTACK_HANDLER_TIMEOUT", value_name = "TIME", value_parser = duration)]
    handler_timeout: Option<Duration>,
    /// When a result is overdue; each replay doubles it, up to 16 times [default: 30s]
    #[arg(long, env = "POSTACK_REPLAY_AFTER", value_name = "TIME", value_parser = duration)]
    replay_after: Option<Duration>,
    /// How long a dead instance's work waits for another [default: 15s]
    #[arg(long, env = "POSTACK_LEASE", value_name = "TIME", value_parser = duration)]
    lease: Option<Duration>,
    /// How often to look for what other processes have committed [default: 30ms]
    #[arg(long, env = "POSTACK_POLL_INTERVAL", value_name = "TIME", value_parser = duration)]
    poll_interval: Option<Duration>,
    /// How many messages one claim takes [default: 500]
    #[arg(long, env = "POSTACK_CLAIM_SIZE", value_name = "N")]
    claim_size: Option<usize>,
    /// How long running handlers get to finish at shutdown [default: 5s]
    #[arg(long, env = "POSTACK_SHUTDOWN_GRACE", value_name = "TIME", value_parser = duration)]
    shutdown_grace: Option<Duration>,
    /// Prune this side's finished messages this long after their verdict [default: never]
    #[arg(long, env = "POSTACK_RETENTION", value_name = "TIME", value_parser = duration)]
    retention: Option<Duration>,
}

impl InstanceSettings {
    pub(crate) fn config(&self, common: &Common) -> Result<Config> {
        let mut config = common.with_nats(common.config()?)?.start_timeout(Duration::MAX);
        macro_rules! pass_on {
            ($($setting:ident),*) => {$(
                if let Some(value) = self.$setting {
                    config = config.$setting(value);
                }
            )*};
        }
        pass_on!(concurrency, batch, max_attempts, max_retries, retry_base, handler_timeout, replay_after);
        pass_on!(lease, poll_interval, claim_size, shutdown_grace, retention, max_connections);
        Ok(config)
    }
}
