//! Stops an instance at a chosen write, with a trigger that waits for the test.

use postack::tokio_postgres::Client;

use crate::Party;

const WAITING: &str = "pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'";

/// Holds writes until it is released.
pub struct Hold(Client);

impl Hold {
    /// Holds the commit of every transaction that writes a row of which `condition` is true.
    pub async fn commits(party: &Party, table: &str, condition: &str) -> Self {
        Self::new(party, &format!("{table} INITIALLY DEFERRED FOR EACH ROW WHEN ({condition})")).await
    }

    /// Holds every handler at the write of its effect.
    pub async fn handlers(party: &Party) -> Self {
        Self::new(party, "effects FOR EACH ROW").await
    }

    async fn new(party: &Party, on: &str) -> Self {
        let client = party.connect().await;
        client.batch_execute("SELECT pg_advisory_lock(1)").await.unwrap();
        let trigger = format!(
            "CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NULL; END $$;
             CREATE CONSTRAINT TRIGGER hold AFTER INSERT OR UPDATE ON {on} EXECUTE FUNCTION hold()"
        );
        party.execute(&trigger).await;
        Self(client)
    }

    /// Waits until something is held.
    pub async fn reached(&self, party: &Party) {
        party.until(&format!("SELECT count(*) > 0 FROM {WAITING}")).await;
    }

    /// Rolls back what is held, and holds no more.
    pub async fn roll_back(self, party: &Party) {
        party.until(&format!("SELECT count(pg_terminate_backend(pid)) = 0 FROM {WAITING}")).await;
        self.release().await;
    }

    /// Lets what is held go on, and holds no more.
    pub async fn release(self) {
        self.0.batch_execute("SELECT pg_advisory_unlock(1)").await.unwrap();
    }
}
