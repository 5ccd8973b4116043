//! One participant's schema, and the pools that reach it.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use parking_lot::RwLock;
use postack_model::{Error, ErrorKind, Participant, Result, Secret, Side, limits, text::one_line};
use tokio_postgres::Row;

use crate::{
    Tx,
    link::{Address, Budget, Pool, Purpose, Settings, is_ambiguous, step_aside},
    migrate,
    rules::RulesCache,
    sql::{Dialect, Params, Vocabulary},
};

/// What [`Store::connect`] needs.
#[derive(Clone)]
pub struct StoreOptions {
    /// A libpq connection string.
    pub url: Secret,
    /// The participant's schema.
    pub schema: String,
    /// Its name. Without one, the schema must exist, and says whose it is.
    pub participant: Option<Participant>,
    /// Whether to create or upgrade the schema.
    pub migrate: bool,
    /// A new payload limit for the participant.
    pub max_payload: Option<usize>,
    /// How many connections may be open at once. Without a limit, as many as can be used.
    pub max_connections: Option<usize>,
    /// How many handlers may want a connection at once.
    pub concurrency: usize,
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
    pub(crate) handler_timeout: Duration,
    pub(crate) rules: RulesCache,
    fsync: bool,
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
    NO_JIT,
];

/// Our statements need no more. Above it, CockroachDB's reads wait for uncommitted writes, so one open `post` would stall
/// the relay.
const READ_COMMITTED: (&str, &str) = ("default_transaction_isolation", "read committed");

/// Compiling a statement of ours takes longer than running it.
const NO_JIT: (&str, &str) = ("jit", "off");

impl Store {
    /// How many rows to load whole in one call. Each holds an answer, which may be as large as a payload.
    pub const LOADED_AT_ONCE: usize = 64;

    /// Connects, migrates if asked to, and checks that the schema is this participant's.
    pub async fn connect(options: StoreOptions) -> Result<Self> {
        check_schema_name(&options.schema)?;
        let address = Arc::new(Address::new(options.url)?);
        let server = address.probe(&options.schema, options.patience).await?;
        let budget = Budget::new(options.max_connections, options.concurrency);
        let pool = |purpose, patience: Duration, planner| {
            let handler_timeout = (purpose == Purpose::Handlers).then_some(options.handler_timeout);
            // The last defence against a frozen instance's locks, where no other instance can end its sessions.
            let idle = patience.saturating_add(handler_timeout.unwrap_or_default());
            let mut settings = Settings::default().limit("idle_in_transaction_session_timeout", idle);
            if server.dialect == Dialect::Postgres {
                settings = settings.set(planner);
            }
            if purpose == Purpose::Protocol {
                settings = settings.set(&[READ_COMMITTED]);
            }
            if !server.direct {
                // A little longer than we wait, so that a time-out always reads as the server's absence.
                let longest = handler_timeout.unwrap_or(patience.saturating_add(Duration::from_secs(1)));
                settings = settings.limit("statement_timeout", longest);
            }
            Pool::new((&address, &server, &budget), purpose, &settings, patience)
        };
        let slow = pool(Purpose::Operator, options.patience.saturating_mul(6), &[NO_JIT]);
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
            own: pool(Purpose::Protocol, options.patience, INDEXES_ONLY),
            handlers: pool(Purpose::Handlers, options.patience, &[]),
            slow,
            tag: server.tag.clone(),
            handler_timeout: options.handler_timeout,
            rules: RulesCache::default(),
            fsync: server.fsync,
            max_payload: limits::DEFAULT_PAYLOAD.into(),
            expanded: RwLock::default(),
        }));
        migrate::ensure(&store, options.migrate).await?;
        store.refresh().await?;
        if let Some(limit) = options.max_payload {
            store.set_max_payload(limit).await?;
        }
        Ok(store)
    }

    /// The participant.
    pub fn me(&self) -> &Participant {
        &self.0.words.me
    }

    /// Whether the server writes commits through to its disk. If not, a power cut can undo any of them.
    pub fn has_fsync(&self) -> bool {
        self.0.fsync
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

pub(crate) fn check_schema_name(name: &str) -> Result<()> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
    if (1..=limits::NAME).contains(&name.len()) && name.bytes().all(allowed) {
        return Ok(());
    }
    let text = format!("\"{}\" is not a schema name: use 1 to 63 of A-Z a-z 0-9 _ -", one_line(name, 80));
    Err(Error::new(ErrorKind::Invalid, text))
}
