//! `postack producer` and `postack consumer`.

use anyhow::Result;
use clap::Args;
use postack::{Consumer, Instance, Producer};

use crate::{
    handlers::HandlerSpec,
    settings::{Common, InstanceSettings},
    signals,
};

#[derive(Args)]
#[command(after_help = "Examples:\n  postack producer\n  postack producer --on-result sql:shop.order_answered")]
pub(crate) struct ProducerCommand {
    /// What to run once per verdict
    #[arg(long, env = "POSTACK_ON_RESULT", value_name = "HANDLER")]
    on_result: Option<HandlerSpec>,
    #[command(flatten)]
    settings: InstanceSettings,
}

#[derive(Args)]
#[command(
    after_help = "Examples:\n  postack consumer --handler echo\n  postack consumer --handler sql:bank.charge --batch 100"
)]
pub(crate) struct ConsumerCommand {
    /// What handles the postings
    #[arg(long, env = "POSTACK_HANDLER", value_name = "HANDLER")]
    handler: HandlerSpec,
    #[command(flatten)]
    settings: InstanceSettings,
}

impl ProducerCommand {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let (config, on_result) =
            (self.settings.config(common)?, self.on_result.map(HandlerSpec::for_results).transpose()?);
        serve(async {
            let producer = Producer::connect(config).await?;
            match on_result {
                Some(handler) => producer.start_with(handler).await,
                None => producer.start().await,
            }
        })
        .await
    }
}

impl ConsumerCommand {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        serve(Consumer::new(self.settings.config(common)?).handler(self.handler.for_postings()?).start()).await
    }
}

/// Runs an instance until a signal comes.
async fn serve(start: impl Future<Output = postack::Result<Instance>>) -> Result<()> {
    let mut interrupted = std::pin::pin!(signals::interrupted()?);
    let instance = tokio::select! {
        started = start => started?,
        () = &mut interrupted => return Ok(()),
    };
    tracing::info!("started");
    interrupted.await;
    instance.shutdown().await;
    tracing::info!("stopped");
    Ok(())
}
