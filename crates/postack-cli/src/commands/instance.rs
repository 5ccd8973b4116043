//! `postack producer` and `postack consumer`.

use std::sync::Arc;

use anyhow::Result;
use clap::Args;
use postack::{Admin, Consumer, Instance, Producer};

use crate::{
    children,
    handlers::HandlerSpec,
    http::HttpSettings,
    settings::{Common, InstanceSettings},
    signals,
};

#[derive(Args)]
#[command(after_help = "Examples:
  postack producer --listen 127.0.0.1:8080
  postack producer --on-result sql:shop.order_answered")]
pub(crate) struct ProducerCommand {
    /// What to run once per verdict: sql:SCHEMA.FN, http(s)://URL, exec:COMMAND or pull; or none, to retire the last one
    #[arg(long, env = "POSTACK_ON_RESULT", value_name = "HANDLER")]
    on_result: Option<String>,
    /// Replay by itself what a consumer has forgotten. A handler that acts outside its database then acts again
    #[arg(long, env = "POSTACK_AUTO_REPAIR", value_parser = clap::builder::BoolishValueParser::new())]
    auto_repair: bool,
    #[command(flatten)]
    settings: InstanceSettings,
    #[command(flatten)]
    http: HttpSettings,
}

#[derive(Args)]
#[command(after_help = "Examples:
  postack consumer --handler sql:bank.charge --batch 100
  postack consumer --handler http://localhost:3000/charge --concurrency 50
  postack consumer --handler 'exec:python3 charge.py'")]
pub(crate) struct ConsumerCommand {
    /// What handles the postings: echo, sql:SCHEMA.FN, http(s)://URL, exec:COMMAND or pull
    #[arg(long, env = "POSTACK_HANDLER", value_name = "HANDLER")]
    handler: String,
    #[command(flatten)]
    settings: InstanceSettings,
    #[command(flatten)]
    http: HttpSettings,
}

impl ProducerCommand {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let (config, retire) = (self.settings.config(common)?, self.on_result.as_deref() == Some("none"));
        let on_result = self.on_result.filter(|_| !retire).map(|text| text.parse::<HandlerSpec>()).transpose()?;
        serve(&self.http, async {
            let producer = Producer::connect(config.auto_repair(self.auto_repair)).await?;
            if retire {
                Admin::from(&producer).retire_result_handler().await?;
            }
            let instance = match on_result.map(HandlerSpec::for_results) {
                Some(Some(handler)) => producer.start_with(handler).await?,
                Some(None) => producer.start_for_workers().await?,
                None => producer.start().await?,
            };
            Ok((instance, Some(producer)))
        })
        .await
    }
}

impl ConsumerCommand {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let (config, handler) = (self.settings.config(common)?, self.handler.parse::<HandlerSpec>()?.for_postings());
        serve(&self.http, async {
            let instance = match handler {
                Some(handler) => Consumer::new(config).handler(handler).start().await?,
                None => Consumer::start_for_workers(config).await?,
            };
            Ok((instance, None))
        })
        .await
    }
}

/// Runs an instance until a signal comes.
async fn serve(http: &HttpSettings, start: impl Future<Output = Result<(Instance, Option<Producer>)>>) -> Result<()> {
    children::reap_in_background()?;
    let (mut interrupted, server) = (std::pin::pin!(signals::interrupted()?), http.listen().await?);
    let (instance, producer) = tokio::select! {
        started = start => started?,
        () = &mut interrupted => return Ok(()),
    };
    let instance = Arc::new(instance);
    if let Some(server) = &server {
        server.attach(instance.clone(), producer);
    }
    tracing::info!("started");
    interrupted.await;
    tokio::join!(instance.shutdown(), futures_util::future::OptionFuture::from(server.map(|server| server.stop())));
    tracing::info!("stopped");
    Ok(())
}
