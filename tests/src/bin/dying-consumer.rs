//! A consumer whose handler ends the process on the payload `die`. Arguments: database URL, broker URL, batch size.

use postack_tests::prelude::*;

async fn apply_or_die(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    let verdict = apply(tx, posting).await;
    if posting.payload() == b"die" {
        std::process::exit(9);
    }
    verdict
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [database, broker, batch] = &arguments[..] else { anyhow::bail!("usage: DATABASE_URL NATS_URL BATCH") };
    let config = Config::new("bank", database).nats(broker).batch(batch.parse()?);
    let config = config.lease(Duration::from_secs(1)).max_attempts(2);
    let _instance = Consumer::new(config).handler(apply_or_die).start().await?;
    std::future::pending().await
}
