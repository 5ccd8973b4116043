//! One test's surroundings.

use postack_testkit::Nats;
use tracing_subscriber::EnvFilter;

use crate::{Pair, Party, Wire, database, handlers::apply};

/// A private broker, and fresh databases on demand.
pub struct World {
    /// The broker, which the test may break.
    pub nats: Nats,
}

impl World {
    /// A world with a stock broker.
    pub async fn new() -> Self {
        Self::with(Nats::start().await.expect("start NATS"))
    }

    /// A world with a current nats-server on this configuration, for what 2.9 lacks. `scripts/setup` installs it.
    pub async fn current(config: &str) -> Self {
        let program = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/python/bin/nats-server");
        Self::with(Nats::builder().program(program).config(config).start().await.expect("start a current NATS"))
    }

    /// A world around a broker that the test has set up.
    pub fn with(nats: Nats) -> Self {
        let _ = tracing_subscriber::fmt().with_env_filter(EnvFilter::from_default_env()).with_test_writer().try_init();
        Self { nats }
    }

    /// A participant with a fresh database, which holds the `effects` table and no schema of postack's yet.
    pub async fn party(&self, name: &str) -> Party {
        Party::at(name, &database::create(name).await, &self.nats.url()).await
    }

    /// The usual two participants, `shop` and `bank`, with nothing running.
    pub async fn shop_and_bank(&self) -> (Party, Party) {
        tokio::join!(self.party("shop"), self.party("bank"))
    }

    /// `shop` and `bank` with one instance each. The bank's handler is [`apply`].
    pub async fn pair(&self) -> Pair {
        let (shop, bank) = self.shop_and_bank().await;
        let ((producer, relay), consumer) = tokio::join!(shop.produce(), bank.consume(apply));
        Pair { shop, bank, producer, relay, consumer }
    }

    /// A plain client of the broker.
    pub async fn wire(&self) -> Wire {
        Wire::connect(&self.nats.url()).await
    }
}
