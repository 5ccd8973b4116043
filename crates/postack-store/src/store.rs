//! One participant's schema, and the pools that reach it.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use parking_lot::RwLock;
use postack_model::{Error, ErrorKind, Participant, Result, Side, limits, text::one_line};
use tokio_postgres::Row;

use crate::{
    Session, Tx,
    link::{Address, Pool, Settings, is_ambiguous, step_aside},
    migrate,
    sql::{Dialect, Params, Vocabulary},
};

/// What [`Store::connect`] needs.
#[derive(Clone)]
pub struct StoreOptions {
    /// A libpq connection string.
    pub url: String,
    /// The participant's schema.
    pub schema: String,
    /// Its name. Without one, the schema must exist, and says whose it is.
    pub participant: Option<Participant>,
    /// Whether to create or upgrade the schema.
    pub migrate: bool,
    /// A new payload limit for the participant.
    pub max_payload: Option<usize>,
    /// How many connections handlers may hold at once.
    pub handler_connections: usize,
    /// How long a handler may hold one.
    pub handler_timeout: Duration,
    /// How long to wait for any one answer.
    pub patience: Duration,
}

/// A participant's schema. Clones share their connections.
#[derive(Clone)]
pub struct Store(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub(crate) words: Vocabulary,
    /// For the protocol's own statements, with the planner held to indexes.
    pub(crate) own: Pool,
    /// For handlers' transactions, with the planner left alone.
    pub(crate) handlers: Pool,
    /// For migrations and operators' queries, which may take long and must not hold up the protocol.
    pub(crate) slow: Pool,
    /// Ends the `application_name` of every connection.
    pub(crate) tag: String,
    pub(crate) max_payload: AtomicUsize,
    expanded: RwLock<HashMap<(usize, Side), Arc<str>>>,
}

/// A named statement.
pub(crate) struct Statement {
    /// What it does, to follow "cannot" in an error.
    pub(crate) to: &'static str,
    pub(crate) sql: &'static str,
}

/// Every statement of ours reads a few rows through an index. Statistics lag behind a queue, so the planner is not
/// left to conclude otherwise.
const INDEXES_ONLY: &[(&str, &str)] = &[
    ("enable_seqscan", "off"),
    ("enable_bitmapscan", "off"),
    ("enable_sort", "off"),
    ("plan_cache_mode", "force_generic_plan"),
    ("default_transaction_isolation", "read committed"),
    NO_JIT,
];

/// Compiling a statement of ours takes longer than running it.
const NO_JIT: (&str, &str) = ("jit", "off");

impl Store {
    /// How many rows to load whole in one call. Each holds an answer, which may be as large as a payload.
    pub const LOADED_AT_ONCE: usize = 64;
    const OWN_CONNECTIONS: usize = 8;
    const SLOW_CONNECTIONS: usize = 3;

    /// Connects, migrates if asked to, and checks that the schema is this participant's.
    pub async fn connect(options: StoreOptions) -> Result<Self> {
        check_schema_name(&options.schema)?;
        let address = Address::parse(&options.url)?;
        let server = address.probe(options.patience).await?;
        let tag = format!("postack-{:012x}", fastrand::u64(..1 << 48));
        let pool = |size, patience: Duration, handler_timeout: Option<Duration>, planner, prepares| {
            // The last defence against a frozen instance's locks, where no other instance can end its sessions.
            let idle = patience.saturating_add(handler_timeout.unwrap_or_default());
            let settings = Settings::default().limit("idle_in_transaction_session_timeout", idle);
            let settings = settings.set(if server.dialect == Dialect::Postgres { planner } else { &[] });
            match server.direct {
                true => Pool::direct(address.tagged(&tag), size, patience, &settings, prepares),
                false => {
                    // A little longer than we wait, so that a time-out always reads as the server's absence.
                    let longest = handler_timeout.unwrap_or(patience.saturating_add(Duration::from_secs(1)));
                    let settings = settings.limit("statement_timeout", longest);
                    Pool::pooled(address.tagged(&tag), size, patience, &settings)
                }
            }
        };
        let (patience, long) = (options.patience, options.patience.saturating_mul(6));
        let slow = pool(Self::SLOW_CONNECTIONS, long, None, &[NO_JIT], false)?;
        let me = match options.participant {
            Some(name) => name,
            None => migrate::state(&slow, &options.schema)
                .await?
                .ok_or_else(|| migrate::missing(&options.schema))?
                .0
                .parse()?,
        };
        let store = Self(Arc::new(Inner {
            words: Vocabulary { schema: options.schema, me, dialect: server.dialect },
            own: pool(Self::OWN_CONNECTIONS, patience, None, INDEXES_ONLY, true)?,
            handlers: pool(options.handler_connections, patience, Some(options.handler_timeout), &[], true)?,
            slow,
            tag,
            max_payload: limits::DEFAULT_PAYLOAD.into(),
            expanded: RwLock::default(),
        }));
        migrate::ensure(&store, options.migrate).await?;
        if let Some(limit) = options.max_payload {
            store.set_max_payload(limit).await?;
        }
        store.read_max_payload().await?;
        Ok(store)
    }

    /// The participant.
    pub fn me(&self) -> &Participant {
        &self.0.words.me
    }

    /// Whether the database answers, and is one that can be written to.
    pub async fn ping(&self) -> Result<()> {
        static PING: Statement =
            Statement { to: "reach the database", sql: "SELECT current_setting('transaction_read_only')" };
        let rows = self.run(Side::Outbox, &PING, &[]).await?;
        match crate::rows::read_first(&rows, |row| row.get::<String>())?.as_deref() {
            Some("off") => Ok(()),
            _ => Err(Error::new(ErrorKind::Unavailable, "the database is read-only")),
        }
    }

    /// A connection for a handler's transaction.
    pub async fn handler_session(&self) -> Result<Session> {
        self.0.handlers.session().await
    }

    pub(crate) fn text(&self, side: Side, statement: &'static Statement) -> Arc<str> {
        let key = (std::ptr::from_ref(statement).addr(), side);
        let known = self.0.expanded.read().get(&key).cloned();
        known.unwrap_or_else(|| {
            let sql: Arc<str> = self.0.words.expand(statement.sql, side).into();
            self.0.expanded.write().insert(key, sql.clone());
            sql
        })
    }

    /// Runs one of the protocol's statements as its own transaction. Each is safe to repeat, which settles a commit
    /// whose outcome is unknown.
    pub(crate) async fn run(&self, side: Side, statement: &'static Statement, params: Params<'_>) -> Result<Vec<Row>> {
        let (sql, mut doubts) = (self.text(side, statement), 0);
        loop {
            match self.0.own.query(statement.to, &sql, params).await {
                Err(error) if is_ambiguous(&error) && doubts < Pool::RACES => doubts += 1,
                outcome => return outcome,
            }
            step_aside(doubts).await;
        }
    }

    /// Runs one of them in an open transaction on a connection of ours.
    pub(crate) async fn run_in(
        &self,
        tx: &Tx<'_>,
        side: Side,
        statement: &'static Statement,
        params: Params<'_>,
    ) -> Result<Vec<Row>> {
        tx.query(statement.to, &self.text(side, statement), params).await
    }

    /// Runs an operator's statement, planned for the table as it is now.
    pub(crate) async fn run_slow(&self, side: Side, to: &str, template: &str, params: Params<'_>) -> Result<Vec<Row>> {
        self.0.slow.query(to, &self.0.words.expand(template, side), params).await
    }
}

fn check_schema_name(name: &str) -> Result<()> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
    if (1..=limits::NAME).contains(&name.len()) && name.bytes().all(allowed) {
        return Ok(());
    }
    let text = format!("\"{}\" is not a schema name: use 1 to 63 of A-Z a-z 0-9 _ -", one_line(name, 80));
    Err(Error::new(ErrorKind::Invalid, text))
}
