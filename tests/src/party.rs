//! One participant, as a test sees it.

use std::{sync::Arc, time::Duration};

use postack::{
    Admin, Config, Consumer, Handling, Instance, Producer, Verdict,
    tokio_postgres::{self, Client, SimpleQueryMessage, error::SqlState, types::FromSqlOwned},
};
use tokio::sync::Mutex;

use crate::{LIMIT, database, handlers};

/// A participant and its database.
///
/// In SQL given to its helpers, `postack.` stands for its schema, whatever that is called.
pub struct Party {
    pub name: String,
    pub url: String,
    pub schema: String,
    pub nats_url: String,
    client: Mutex<Option<Arc<Client>>>,
}

/// A producer and a consumer, both running.
pub struct Pair {
    pub shop: Party,
    pub bank: Party,
    pub producer: Producer,
    pub relay: Instance,
    pub consumer: Instance,
}

impl Party {
    /// A participant in a database from [`database`]. It adds the `effects` table.
    pub async fn at(name: &str, url: &str, nats_url: &str) -> Self {
        let (name, url, nats_url) = (name.into(), url.into(), nats_url.into());
        let party = Self { name, url, nats_url, schema: "postack".into(), client: Mutex::default() };
        party.execute(handlers::EFFECTS).await;
        party
    }

    /// Another participant in the same database, in a schema of its own name. The two share `effects`.
    pub async fn beside(&self, name: &str) -> Self {
        Self { schema: name.into(), ..Self::at(name, &self.url, &self.nats_url).await }
    }

    /// Quick settings. Nothing becomes overdue on them, so that a replay cannot hide a lost message: a test that needs
    /// replays sets `replay_after`.
    pub fn config(&self) -> Config {
        Config::new(&self.name, &self.url)
            .schema(&self.schema)
            .nats(&self.nats_url)
            .lease(Duration::from_secs(3))
            .poll_interval(Duration::from_millis(10))
            .retry_base(Duration::from_millis(10))
            .replay_after(Duration::from_secs(3600))
            .shutdown_grace(Duration::from_millis(200))
    }

    /// Creates the schema, and starts nothing.
    pub async fn producer(&self) -> Producer {
        Producer::connect(self.config()).await.expect("connect a producer")
    }

    /// Creates the schema, and starts nothing.
    pub async fn admin(&self) -> Admin {
        Admin::connect(self.config()).await.expect("connect an admin")
    }

    /// Starts a producer instance, and waits until it is ready.
    pub async fn produce(&self) -> (Producer, Instance) {
        self.produce_with(self.config()).await
    }

    /// The same on other settings.
    pub async fn produce_with(&self, config: Config) -> (Producer, Instance) {
        let producer = Producer::connect(config).await.expect("connect a producer");
        let instance = self.ready(producer.start().await).await;
        (producer, instance)
    }

    /// Starts a consumer instance, and waits until it is ready.
    pub async fn consume(&self, handler: impl Into<Handling>) -> Instance {
        self.consume_with(self.config(), handler).await
    }

    /// The same on other settings.
    pub async fn consume_with(&self, config: Config, handler: impl Into<Handling>) -> Instance {
        self.ready(Consumer::new(config).handler(handler).start().await).await
    }

    /// Waits until an instance that has just been started is ready.
    pub async fn ready(&self, started: postack::Result<Instance>) -> Instance {
        let instance = started.unwrap_or_else(|error| panic!("{} did not start: {error}", self.name));
        if postack_testkit::eventually("", LIMIT, async || instance.check().await.is_ok()).await.is_err() {
            panic!("{} did not become ready: {:?}", self.name, instance.check().await);
        }
        instance
    }

    /// A connection of its own, for a transaction.
    pub async fn connect(&self) -> Client {
        database::connect(&self.url).await.expect("connect to the database")
    }

    /// Runs statements.
    pub async fn execute(&self, sql: &str) {
        self.rows(sql).await;
    }

    /// The one value that a query returns.
    pub async fn scalar<T: FromSqlOwned>(&self, sql: &str) -> T {
        let rows = async {
            let (client, sql) = (self.client().await?, self.qualify(sql));
            restarting(&client, || client.query_typed(&sql, &[])).await
        }
        .await;
        match &rows.unwrap_or_else(|error| self.failed(sql, error))[..] {
            [row] => row.try_get(0).unwrap_or_else(|error| self.failed(sql, error)),
            rows => panic!("{}: {sql}\nreturned {} rows", self.name, rows.len()),
        }
    }

    /// How many rows there are in `from`: a table or view, with an optional `WHERE`.
    pub async fn count(&self, from: &str) -> i64 {
        self.scalar(&format!("SELECT count(*) FROM {from}")).await
    }

    /// A query's rows as `psql -At` prints them: `|` between columns, `t` and `f`, and nothing for NULL.
    pub async fn rows(&self, sql: &str) -> Vec<String> {
        self.try_rows(sql).await.unwrap_or_else(|error| self.failed(sql, error))
    }

    /// The same, for SQL that may fail.
    pub async fn try_rows(&self, sql: &str) -> Result<Vec<String>, tokio_postgres::Error> {
        let (client, sql) = (self.client().await?, self.qualify(sql));
        let messages = restarting(&client, || client.simple_query(&sql)).await?;
        let line = |message: &SimpleQueryMessage| {
            let SimpleQueryMessage::Row(row) = message else { return None };
            Some((0..row.len()).map(|at| row.get(at).unwrap_or_default()).collect::<Vec<_>>().join("|"))
        };
        Ok(messages.iter().filter_map(line).collect())
    }

    /// The SQLSTATE with which the database refuses `sql`.
    pub async fn refusal(&self, sql: &str) -> String {
        match self.try_rows(sql).await {
            Ok(rows) => panic!("{}: {sql}\nwas not refused, and returned {rows:?}", self.name),
            Err(error) => error.code().map(|state| state.code().to_owned()).unwrap_or_else(|| self.failed(sql, error)),
        }
    }

    /// Waits until a query returns one row that is true.
    pub async fn until(&self, sql: &str) {
        self.until_rows(sql, &["t"]).await;
    }

    /// Waits until [`count`](Self::count) gives `count`.
    pub async fn until_count(&self, from: &str, count: usize) {
        self.until_rows(&format!("SELECT count(*) FROM {from}"), &[&count.to_string()]).await;
    }

    /// Waits until [`rows`](Self::rows) gives `expected`. It outlasts an outage of the database.
    pub async fn until_rows(&self, sql: &str, expected: &[&str]) {
        let mut last = Ok(Vec::new());
        let check = async || {
            last = self.try_rows(sql).await;
            last.as_ref().is_ok_and(|rows| rows == expected)
        };
        if postack_testkit::eventually(sql, LIMIT, check).await.is_err() {
            let state = self.describe().await;
            panic!("{}: {sql}\ndid not give {expected:?} within {LIMIT:?}, but {last:?}\n{state}", self.name);
        }
    }

    /// Waits for the verdict on a committed posting, as `producer` reports it.
    pub async fn verdict(&self, producer: &Producer, id: &str) -> Verdict {
        match tokio::time::timeout(LIMIT, producer.verdict_of(&id.parse().expect("an id"))).await {
            Ok(verdict) => verdict.expect("ask for a verdict"),
            Err(_) => panic!("{}: no verdict on {id} within {LIMIT:?}\n{}", self.name, self.describe().await),
        }
    }

    /// Waits until `count` postings are settled, and checks the promise for those to `consumer`: the same verdict on
    /// both sides, and one effect each, unless the rejection is postack's own.
    pub async fn assert_settled_once(&self, consumer: &Party, count: usize) {
        let (me, peer) = (&self.name, &consumer.name);
        let (sent, received) =
            (format!("postack.outbox WHERE consumer = '{peer}'"), format!("postack.inbox WHERE producer = '{me}'"));
        self.until_count(&format!("{sent} AND ack = 'ACKED_RESULT'"), count).await;
        consumer.until_count(&format!("{received} AND ack = 'ACKED_RESULT'"), count).await;
        let verdicts =
            |from| format!("SELECT id, processing, reason, result FROM {from} ORDER BY convert_to(id, 'UTF8')");
        assert_eq!(self.rows(&verdicts(&sent)).await, consumer.rows(&verdicts(&received)).await, "the verdicts differ");
        let effects = format!("effects WHERE kind = 'posting' AND producer = '{me}' AND consumer = '{peer}'");
        let ids = async |from: String| {
            let mut ids = consumer.rows(&format!("SELECT id FROM {from}")).await;
            ids.sort();
            ids
        };
        assert_eq!(ids(effects).await, ids(format!("{received} AND reason IS NULL")).await, "not one effect each");
    }

    /// What the views hold, in brief, for a failure's message.
    pub async fn describe(&self) -> String {
        let summary = |view| {
            format!(
                "SELECT ack, processing, delivery, count(*), min(id), max(replays), max(last_error)
                 FROM postack.{view} GROUP BY 1, 2, 3"
            )
        };
        let issues = "SELECT kind, detail FROM postack.issues LIMIT 10".to_owned();
        let mut text = String::new();
        for (name, sql) in [("outbox", summary("outbox")), ("inbox", summary("inbox")), ("issues", issues)] {
            text += &format!("{name}: {:#?}\n", tokio::time::timeout(LIMIT / 10, self.try_rows(&sql)).await.ok());
        }
        text
    }

    async fn client(&self) -> Result<Arc<Client>, tokio_postgres::Error> {
        let mut slot = self.client.lock().await;
        match &*slot {
            Some(client) if !client.is_closed() => Ok(client.clone()),
            _ => Ok(slot.insert(Arc::new(database::connect(&self.url).await?)).clone()),
        }
    }

    fn qualify(&self, sql: &str) -> String {
        sql.replace("postack.", &format!("\"{}\".", self.schema))
    }

    fn failed<T>(&self, sql: &str, error: tokio_postgres::Error) -> T {
        panic!("{}: {sql}\nfailed: {error:?}", self.name)
    }
}

/// Runs a test's own SQL again when it loses a race, as any client of a SERIALIZABLE database must.
async fn restarting<T, F>(client: &Client, run: impl Fn() -> F) -> Result<T, tokio_postgres::Error>
where
    F: Future<Output = Result<T, tokio_postgres::Error>>,
{
    for _ in 0..100 {
        match run().await {
            Err(error) if error.code() == Some(&SqlState::T_R_SERIALIZATION_FAILURE) => {}
            outcome => return outcome,
        }
        client.batch_execute("ROLLBACK").await?;
    }
    run().await
}
