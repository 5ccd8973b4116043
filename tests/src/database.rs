//! The one place where databases are made and reached, so that all tests can be pointed at another kind of server.

use std::sync::atomic::{AtomicU32, Ordering};

use postack::{
    deadpool_postgres::{Manager, Pool},
    tokio_postgres::{self, Client, NoTls},
};
use postack_testkit::Postgres;
use tokio::sync::OnceCell;

/// Creates an empty database on the server that this test binary shares, and returns its URL.
pub async fn create(label: &str) -> String {
    static SHARED: OnceCell<Postgres> = OnceCell::const_new();
    // Nothing crashes this server, so it need not wait for the disk.
    let start = async || {
        let builder = Postgres::builder().setting("fsync", "off").setting("max_connections", "1000");
        builder.start().await.expect("start PostgreSQL")
    };
    create_on(SHARED.get_or_init(start).await, label).await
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
