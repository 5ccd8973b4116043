//! Carries out a fault, and heals it.

use std::time::Duration;

use anyhow::Result;
use postack_testkit::Proxy;
use tokio::time::sleep;

use crate::{
    instance::{Instance, LEASE},
    schedule::{Fault, Kind, Link},
    stage::Stage,
};

pub async fn inflict(stage: &Stage, fault: &Fault) -> Result<()> {
    let (victim, lasts) = (usize::from(fault.victim), fault.lasts);
    let instance = &stage.instances[victim % stage.instances.len()];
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
            let mut postgres = stage.postgres[victim % stage.postgres.len()].lock().await;
            postgres.kill().await?;
            sleep(lasts / 2).await;
            postgres.restart().await?;
        }
        Kind::BrokerKill => {
            let mut nats = stage.nats.lock().await;
            nats.kill().await?;
            sleep(lasts / 2).await;
            nats.restart().await?;
        }
        Kind::BrokerWipe => stage.nats.lock().await.wipe().await?,
        Kind::Cut(link) => disturb(instance, link, Proxy::cut, lasts).await,
        // About half of the stalls outlast the lease.
        Kind::Stall(link) => disturb(instance, link, Proxy::stall, lasts * 4).await,
        Kind::LoseReplies(link) => disturb(instance, link, Proxy::lose_replies, lasts).await,
    }
    Ok(())
}

async fn disturb(instance: &Instance, link: Link, begin: fn(&Proxy), lasts: Duration) {
    let proxy = match link {
        Link::Database => instance.to_database.lock().await,
        Link::Broker => instance.to_broker.lock().await,
    };
    begin(&proxy);
    sleep(lasts).await;
    proxy.heal();
}
