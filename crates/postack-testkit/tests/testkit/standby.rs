use postack_testkit::{Postgres, Proxy, eventually};
use tokio_postgres::error::SqlState;

use crate::support::{LIMIT, connect, value, wait};

const NUMBERS: &str = "SELECT coalesce(string_agg(n::TEXT, ' ' ORDER BY n), '') FROM numbers";

#[tokio::test]
async fn a_promoted_standby_lacks_what_came_after_the_cut_and_can_have_a_standby_itself() {
    let mut primary = Postgres::start().await.unwrap();
    let address = Proxy::start(primary.port()).await.unwrap();
    let url = format!("postgres://postgres@127.0.0.1:{}/postgres", address.port());
    assert!(!address.is_in_use());
    connect(&url).await.batch_execute("CREATE TABLE numbers (n INT)").await.unwrap();

    for (kept, expected) in [(1, "1"), (2, "1 2")] {
        let standby = primary.standby().await.unwrap();
        let (writer, reader) = (connect(&url).await, connect(&standby.url("postgres")).await);
        assert!(address.is_in_use());
        writer.batch_execute(&format!("INSERT INTO numbers VALUES ({kept})")).await.unwrap();
        eventually("the standby follows", LIMIT, async || value(&reader, NUMBERS).await == expected).await.unwrap();
        let refusal = reader.batch_execute("DELETE FROM numbers").await.unwrap_err();
        assert_eq!(refusal.code(), Some(&SqlState::READ_ONLY_SQL_TRANSACTION));

        standby.link().cut();
        wait("the replication ends", || !standby.link().is_in_use()).await;
        writer.batch_execute("INSERT INTO numbers VALUES (99)").await.unwrap();
        primary.kill().await.unwrap();
        address.redirect(standby.port());
        primary = standby.promote().await.unwrap();

        let client = connect(&url).await;
        assert_eq!(value(&client, "SELECT pg_is_in_recovery()").await, "f");
        assert_eq!(value(&client, NUMBERS).await, expected);
    }
}
