//! Carries out a fault, and heals it.

use std::time::Duration;

use anyhow::Result;
use postack_testkit::{Proxy, eventually};
use tokio::time::sleep;

use crate::{
    cast::{FORGETFUL, Program},
    database::OUTAGE,
    failover::fail_over,
    instance::LEASE,
    operator::{Operator, Repair},
    read_only,
    schedule::{Fault, Kind, Link},
    stage::Stage,
    tally::Tally,
};

/// Above the time in which a handler's attempts would be used up.
const SHORTEST_SPELL: Duration = Duration::from_secs(2);

/// Calls `send_load` when the fault's share of the postings is to be sent.
pub async fn inflict(
    stage: &Stage,
    fault: &Fault,
    operator: &Operator<'_>,
    tally: &Tally,
    send_load: impl Fn(),
) -> Result<()> {
    // A failover keeps its share until the standby lags, so that it has something to lose.
    if fault.kind != Kind::Failover {
        send_load();
    }
    sleep(fault.after).await;
    let (victim, lasts) = (usize::from(fault.victim), fault.lasts);
    let instance = &stage.instances[victim % stage.instances.len()];
    let server = &stage.servers[victim % stage.servers.len()];
    match fault.kind {
        Kind::Kill => {
            let mut process = instance.process.lock().await;
            instance.ensure_running(&mut process)?;
            process.kill().await?;
            sleep(lasts).await;
            *process = instance.successor()?;
        }
        Kind::Terminate => {
            let mut process = instance.process.lock().await;
            instance.terminate(&mut process).await?;
            sleep(lasts).await;
            *process = instance.successor()?;
        }
        Kind::Freeze => {
            let mut process = instance.process.lock().await;
            instance.ensure_running(&mut process)?;
            process.freeze()?;
            sleep(LEASE + lasts).await;
            process.thaw()?;
        }
        Kind::DatabaseCrash => {
            let postgres = &mut server.lock().await.primary;
            postgres.kill().await?;
            sleep(lasts / 2).await;
            postgres.restart().await?;
        }
        Kind::Failover => {
            let failover = fail_over(&mut *stage.servers[FORGETFUL].lock().await, lasts, send_load).await?;
            if stage.repair == Repair::Operator {
                operator.note_failover(failover.last_moment);
            }
            tally.note_failover(failover.forgotten);
            // Now and then the operator only gets to it after the next failover.
            if victim % 4 != 0 {
                operator.repair().await?;
            }
        }
        Kind::ReadOnly(sessions) => {
            read_only::spell(&server.lock().await.primary, sessions, SHORTEST_SPELL + lasts).await?;
        }
        Kind::BrokerKill => stage.broker.lock().await.lose_node(victim, lasts / 2).await?,
        // Long enough for the other nodes to elect leaders, and work without it.
        Kind::NodeLoss => stage.broker.lock().await.lose_node(victim, lasts * 15).await?,
        Kind::RollingRestart => stage.broker.lock().await.roll(lasts * 4).await?,
        Kind::BrokerWipe => stage.broker.lock().await.wipe().await?,
        Kind::Cut(link) => disturb(stage, victim, link, Proxy::cut, lasts).await?,
        // About half of the stalls outlast the lease.
        Kind::Stall(link) => disturb(stage, victim, link, Proxy::stall, lasts * 6).await?,
        Kind::LoseReplies(link) => disturb(stage, victim, link, Proxy::lose_replies, lasts).await?,
    }
    tally.note_fault(fault.kind);
    Ok(())
}

async fn disturb(stage: &Stage, victim: usize, link: Link, begin: fn(&Proxy), lasts: Duration) -> Result<()> {
    let proxies = stage.instances.iter().filter_map(|instance| match (link, instance.program) {
        (Link::Database, _) => Some(&instance.to_database),
        (Link::Broker, Program::Worker(_)) => None,
        (Link::Broker, _) => Some(&instance.to_broker),
    });
    let proxies: Vec<_> = proxies.collect();
    let proxy = proxies[victim % proxies.len()].lock().await;
    // While another fault keeps the instance or the server down, this one would hit nothing.
    eventually("the victim is connected", OUTAGE, async || proxy.is_in_use()).await?;
    begin(&proxy);
    sleep(lasts).await;
    proxy.heal();
    Ok(())
}
