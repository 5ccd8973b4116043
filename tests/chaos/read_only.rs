//! A spell in which a server refuses writes, as a managed one does when its disk is nearly full.

use std::time::Duration;

use anyhow::Result;
use postack_testkit::{Postgres, eventually};
use tokio::time::sleep;

use crate::{
    database::{OUTAGE, connect},
    schedule::Sessions,
};

/// Makes clients open new sessions, which stay read-only after the spell, beside old ones that can still write.
const END_SOME_SESSIONS: &str = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE backend_type = 'client backend' AND datname <> 'postgres' AND random() < 0.5";

pub async fn spell(postgres: &Postgres, sessions: Sessions, lasts: Duration) -> Result<()> {
    let url = postgres.url("postgres");
    let admin = connect(&url).await?;
    admin.batch_execute("SET default_transaction_read_only = off").await?;
    let set = async |value: &str| {
        let scope = if sessions == Sessions::All { "SYSTEM" } else { "ROLE postgres" };
        admin.batch_execute(&format!("ALTER {scope} SET default_transaction_read_only = {value}")).await?;
        admin.batch_execute("SELECT pg_reload_conf()").await?;
        let shown = async || anyhow::Ok(connect(&url).await?.query_one("SHOW transaction_read_only", &[]).await?);
        let holds = async || shown().await.is_ok_and(|row| row.get::<_, &str>(0) == value);
        anyhow::Ok(eventually("a new session has the setting", OUTAGE, holds).await?)
    };
    set("on").await?;
    if sessions == Sessions::New {
        admin.batch_execute(END_SOME_SESSIONS).await?;
    }
    sleep(lasts).await;
    set("off").await?;
    // A role's setting would hide the server's from the next spell.
    Ok(admin.batch_execute("ALTER ROLE postgres RESET default_transaction_read_only").await?)
}
