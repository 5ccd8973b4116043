//! Requests between services with durable answers, on PostgreSQL and NATS JetStream.
//!
//! A [`Producer`] records a [`Posting`] in its own transaction. A [`Consumer`]'s [`Handler`] commits its writes for it
//! exactly once, and its [`Verdict`] comes back and is stored exactly once. That holds through any crash, and when
//! the broker loses everything that it acknowledged. An [`Admin`] sees and mends what cannot finish.
//!
//! ```
//! use postack::{Config, Consumer, HandlerError, Message, Posting, Producer, Transaction, Verdict};
//!
//! async fn charge(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
//!     let amount: i64 = posting.json()?;
//!     let debited = tx.execute("UPDATE account SET balance = balance - $1 WHERE balance >= $1", &[&amount]).await?;
//!     Ok(if debited == 1 { Verdict::ok("charged") } else { Verdict::rejected("insufficient funds") })
//! }
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let (postgres, nats) = (postack_testkit::Postgres::start().await?, postack_testkit::Nats::start().await?);
//! # let (shop_url, bank_url) = (postgres.create_database("shop").await?, postgres.create_database("bank").await?);
//! # let connect = async |url| {
//! #     let (client, connection) = postack::tokio_postgres::connect(url, postack::tokio_postgres::NoTls).await?;
//! #     tokio::spawn(connection);
//! #     Ok::<_, postack::tokio_postgres::Error>(client)
//! # };
//! # connect(&bank_url).await?.batch_execute("CREATE TABLE account AS SELECT 100::bigint AS balance").await?;
//! # let (mut client, nats_url) = (connect(&shop_url).await?, nats.url());
//! let bank = Consumer::new(Config::new("bank", &bank_url).nats(&nats_url)).handler(charge).start().await?;
//!
//! let shop = Producer::connect(Config::new("shop", &shop_url).nats(&nats_url)).await?;
//! let relay = shop.start().await?;
//!
//! let tx = client.transaction().await?;
//! let receipt = shop.post(&tx, Posting::to("bank").id("order-17").json(&60)?).await?;
//! tx.commit().await?;
//! assert_eq!(shop.verdict(&receipt).await?, Verdict::ok("charged"));
//! # relay.shutdown().await;
//! # bank.shutdown().await;
//! # Ok(())
//! # }
//! ```
//!
//! # Dropping a future
//!
//! Any future of this crate may be dropped at any point, as by a time-out or a `select!`.
//!
//! | Dropped | What then holds |
//! |---|---|
//! | `post`, `post_many` | The transaction holds all of the postings or none, and stays usable |
//! | `send`, `send_many` | All of the postings are recorded or none. Those that are recorded travel as usual |
//! | `verdict`, `verdict_of` | Nothing has changed, and other waiters go on |
//! | `connect`, `start` | No instance runs. An upgrade of the schema is resumed by the next to connect, within 10 s |
//! | `shutdown` | The shutdown goes on. Call it again to wait for its end |
//! | An [`Admin`]'s `act`, `prune` or `reconcile` | Each message is changed whole or not at all. Call it again for the rest |
//! | `provision` | What it has made stays. Call it again for the rest |
//!
//! To learn whether a dropped `post` or `send` took effect, give the posting an id of your own and post it again.
//!
//! # TLS
//!
//! postack uses rustls, with the provider that your program has installed as its default. If there is none, it uses that
//! of its feature `ring`, which is on by default, or of its feature `aws-lc-rs`.
//!
//! rustls's own default is `aws-lc-rs`, and in a program that has both, your own `ClientConfig::builder()` panics unless
//! a default is installed. So if you use rustls with its default features, depend on postack like this:
//!
//! ```toml
//! postack = { version = "0.1", default-features = false, features = ["aws-lc-rs"] }
//! ```
//!
//! # Versions
//!
//! What these pages show is kept in every later version. Items that are hidden from them serve postack's own crates,
//! and may change at any time.

#[cfg(feature = "sqlx-0_9")]
pub mod sqlx_0_9;

mod admin;

pub use admin::Admin;
pub use postack_broker::Provision;
pub use postack_consumer::Consumer;
pub use postack_engine::{
    Config, Counter, Instance, Nats, Receipt, Stats,
    execute::{Answer, BatchHandler, Handler, HandlerError, Handling, Settlement, Transaction},
};
pub use postack_model::{
    Ack, AuditEntry, BadPayload, Delivery, Error, ErrorKind, Invalid, Limit, Message, MessageId, Metadata, Participant,
    Posting, Processing, Rate, Reason, Reply, Request, Result, Scope, Side, Status, Timestamp, Typed, Verdict,
    agreement::{Difference, DifferenceKind},
};
pub use postack_producer::{Outcome, Producer, Progress, Reconcile, Reconciliation};
pub use postack_store::{
    Statement,
    agreement::Agreement,
    instances::LiveInstance,
    issues::{Issue, IssueFilter},
    operator::{
        Action, Activity, Backlog, Counted, Cursor, Failure, Filter, Header, Limited, Overview, Paused, Problem,
        Record, Summary, Waiting,
    },
};
/// The traits that the JSON helpers ask for.
pub use serde;
/// The crate whose error the JSON helpers return.
pub use serde_json;
/// The driver whose transaction handlers get.
pub use tokio_postgres;

/// For the `postack` binary alone. No public type leads to the engine or the store:
///
/// ```compile_fail,E0599
/// fn reach(producer: &postack::Producer) {
///     producer.node();
/// }
/// ```
#[doc(hidden)]
pub mod internal {
    pub use postack_engine::{execute::describe, forget, round_trips};
    pub use postack_model::{limits, text};
    pub use postack_store::{SCHEMA_VERSION, connect, migration_script};
    pub use postack_tls::provider as tls_provider;
}
