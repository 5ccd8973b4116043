//! The one place where databases are made and reached, so that all tests can be pointed at another kind of server.

use std::sync::atomic::{AtomicU32, Ordering};

use deadpool_postgres::{Manager, Pool};
use postack::tokio_postgres::{self, Client, NoTls};
use postack_testkit::{PgBouncer, Postgres};
use tokio::sync::OnceCell;

use crate::Party;

/// What the tests' databases are.
#[derive(Clone)]
pub enum Kind {
    /// On a private PostgreSQL server.
    Postgres,
    /// The same, behind PgBouncer in transaction mode.
    PgBouncer,
    /// The same, made to behave as CockroachDB does: see `cockroach_mode.sql`.
    CockroachMode,
    /// On the cluster at this URL.
    Cluster(String),
}

impl Kind {
    /// What `POSTACK_TEST_DATABASE` asks for.
    pub fn chosen() -> Self {
        match std::env::var("POSTACK_TEST_DATABASE").unwrap_or_default().as_str() {
            "" => Self::Postgres,
            "pgbouncer" => Self::PgBouncer,
            "cockroach-mode" => Self::CockroachMode,
            url if url.starts_with("postgres://") || url.starts_with("postgresql://") => Self::Cluster(url.into()),
            _ => panic!("POSTACK_TEST_DATABASE must be pgbouncer, cockroach-mode or a postgres:// URL"),
        }
    }
}

/// Creates an empty database of the [chosen](Kind::chosen) kind, and returns its URL.
pub async fn create(label: &str) -> String {
    create_as(&Kind::chosen(), label).await
}

/// The same of a given kind.
pub async fn create_as(kind: &Kind, label: &str) -> String {
    match kind {
        Kind::Postgres => create_on(shared_server().await, label).await,
        Kind::PgBouncer => {
            let direct = create_on(shared_server().await, label).await;
            shared_pooler().await.url(direct.rsplit('/').next().expect("a database's name"))
        }
        Kind::CockroachMode => create_in_cockroach_mode(shared_server().await, label).await,
        Kind::Cluster(url) => {
            let name = format!("postack_test_{:012x}_{label}", fastrand::u64(..1 << 48));
            execute(url, &format!("CREATE DATABASE \"{name}\"")).await;
            let (address, query) = url.split_at(url.find('?').unwrap_or(url.len()));
            let server: Vec<_> = address.split('/').take(3).collect();
            format!("{}/{name}{query}", server.join("/"))
        }
    }
}

/// The same of [`Kind::CockroachMode`], on a given server.
pub async fn create_in_cockroach_mode(server: &Postgres, label: &str) -> String {
    let url = create_on(server, label).await;
    execute(&url, include_str!("cockroach_mode.sql")).await;
    url
}

/// For a test that counts or times a handler's calls, since a restarted transaction rightly calls it again. Claims
/// still come back short.
pub async fn without_restarts(party: &Party) {
    let name: String = party.scalar("SELECT current_database()::TEXT").await;
    party.execute(&format!("ALTER DATABASE \"{name}\" SET default_transaction_isolation = 'read committed'")).await;
    spare(party, &["before_statement", "at_commit"]).await;
}

/// For a test of the order of claims, which a skipped row rightly changes.
pub async fn without_short_claims(party: &Party) {
    spare(party, &["before_claim"]).await;
}

async fn spare(party: &Party, triggers: &[&str]) {
    for trigger in triggers.iter().filter(|_| matches!(Kind::chosen(), Kind::CockroachMode)) {
        party.execute(&format!("ALTER FUNCTION faults.{trigger}() SET application_name = 'spared'")).await;
    }
}

/// The server that this test binary shares.
async fn shared_server() -> &'static Postgres {
    static SHARED: OnceCell<Postgres> = OnceCell::const_new();
    // Nothing crashes this server, so it need not wait for the disk.
    let start = async || {
        let builder = Postgres::builder().setting("fsync", "off").setting("max_connections", "1000");
        builder.start().await.expect("start PostgreSQL")
    };
    SHARED.get_or_init(start).await
}

/// The pooler that this test binary shares.
pub async fn shared_pooler() -> &'static PgBouncer {
    static SHARED: OnceCell<PgBouncer> = OnceCell::const_new();
    let start = async || {
        let pooler = PgBouncer::start(shared_server().await).await.expect("start PgBouncer");
        // The connections of finished tests would otherwise fill the server.
        for setting in ["SET server_idle_timeout = 2", "SET max_client_conn = 1000"] {
            execute(&pooler.url("pgbouncer"), setting).await;
        }
        pooler
    };
    SHARED.get_or_init(start).await
}

async fn execute(url: &str, sql: &str) {
    let client = connect(url).await.expect("connect to the database server");
    client.batch_execute(sql).await.expect("set up a database");
}

/// The same on a server of the test's own, which it may break.
pub async fn create_on(server: &Postgres, label: &str) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let name = format!("t{}_{label}", NEXT.fetch_add(1, Ordering::Relaxed));
    server.create_database(&name).await.expect("create a database")
}

/// A connection of its own.
pub async fn connect(url: &str) -> Result<Client, tokio_postgres::Error> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

/// A pool such as an application would have.
pub fn pool(url: &str) -> Pool {
    Pool::builder(Manager::new(url.parse().expect("a database URL"), NoTls)).max_size(8).build().expect("a pool")
}
