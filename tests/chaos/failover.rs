//! A failover to a standby that lags, and a measure of what it lost.

use std::{
    collections::HashSet,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use postack::tokio_postgres::Client;
use postack_testkit::{Postgres, Standby, eventually};
use tokio::time::sleep;

use crate::{
    cast::CAST,
    database::{OUTAGE, connect},
    server::Server,
};

/// How long to wait for a commit to lose. Other faults can hold up all work for longer.
const LONGEST_LAG: Duration = Duration::from_secs(20);

pub struct Failover {
    /// When the last transaction that the standby had was committed.
    pub last_moment: SystemTime,
    pub forgotten: Vec<Forgotten>,
}

/// A verdict that the old primary had committed, and that the new one lacks.
#[derive(PartialEq, Eq, Hash)]
pub struct Forgotten {
    pub producer: String,
    pub id: String,
    pub consumer: &'static str,
    pub verdict: String,
    pub result: Option<String>,
    /// Without one the verdict is a handler's, whose effect went with it.
    pub reason: Option<String>,
    settled_at: SystemTime,
}

/// Calls `lagging` once the standby gets no more. Leaves the server with a new standby.
pub async fn fail_over(server: &mut Server, lasts: Duration, lagging: impl FnOnce()) -> Result<Failover> {
    let standby = server.standby.take().context("the server has no standby")?;
    catch_up(&server.primary, &standby).await?;
    standby.link().cut();
    until_more_effects(&server.primary, lagging).await?;
    // Time for some of their verdicts to reach the producers.
    sleep(lasts).await;
    server.primary.kill().await?;

    // The address moves first, so that the instances also meet a server that is still in recovery.
    server.address.as_ref().context("the server has no address to move")?.redirect(standby.port());
    sleep(lasts).await;
    let mut old = std::mem::replace(&mut server.primary, standby.promote().await?);
    let new = connect(&server.primary.url("postgres")).await?;
    let last_moment = new.query_one("SELECT pg_last_xact_replay_timestamp()", &[]).await?.try_get(0)?;

    // No instance can reach the old primary any longer.
    let ((), standby) = tokio::try_join!(old.restart(), server.primary.standby())?;
    server.standby = Some(standby);
    let kept = verdicts(&server.primary).await?;
    let forgotten = verdicts(&old).await?.into_iter().filter(|verdict| !kept.contains(verdict)).collect();
    old.kill().await?;
    Ok(Failover { last_moment, forgotten })
}

/// Makes sure that the standby has what earlier faults did to the primary's settings, and has seen a commit.
async fn catch_up(primary: &Postgres, standby: &Standby) -> Result<()> {
    let (primary, standby) = (connect(&primary.url("postgres")).await?, connect(&standby.url("postgres")).await?);
    primary.batch_execute("CREATE TEMPORARY TABLE a_commit ()").await?;
    let position: String = primary.query_one("SELECT pg_current_wal_flush_lsn()::TEXT", &[]).await?.try_get(0)?;
    let query = "SELECT pg_last_wal_replay_lsn() >= $1::TEXT::PG_LSN";
    let has_it = async || standby.query_one(query, &[&position]).await.is_ok_and(|row| row.get(0));
    Ok(eventually("the standby catches up", OUTAGE, has_it).await?)
}

async fn until_more_effects(primary: &Postgres, begin: impl FnOnce()) -> Result<()> {
    let clients = try_join_all(consumers().map(async |name| connect(&primary.url(name)).await)).await?;
    let count = async |client: &Client| client.query_one("SELECT count(*) FROM effects", &[]).await?.try_get(0);
    let effects = async || try_join_all(clients.iter().map(count)).await.map(|all: Vec<i64>| all.iter().sum::<i64>());
    let before = effects().await?;
    begin();
    // If none comes, the failover is measured as one that lost nothing.
    let _ = eventually("an effect", LONGEST_LAG, async || effects().await.is_ok_and(|now| now > before)).await;
    Ok(())
}

async fn verdicts(postgres: &Postgres) -> Result<HashSet<Forgotten>> {
    let query = "SELECT producer, id, processing, nullif(encode(result, 'escape'), ''), reason, settled_at
                 FROM postack.inbox WHERE processing <> 'PENDING'";
    let mut verdicts = HashSet::new();
    for consumer in consumers() {
        for row in connect(&postgres.url(consumer)).await?.query(query, &[]).await? {
            let (producer, id, verdict) = (row.get(0), row.get(1), row.get(2));
            let (result, reason, settled_at) = (row.get(3), row.get(4), row.get(5));
            verdicts.insert(Forgotten { producer, id, consumer, verdict, result, reason, settled_at });
        }
    }
    Ok(verdicts)
}

fn consumers() -> impl Iterator<Item = &'static str> {
    CAST.iter().filter(|part| part.forgets()).map(|part| part.name)
}
