//! Reconciles because a person or a program has asked for it.

use std::time::{Duration, Instant};

use postack_engine::{Connected, Instance};
use postack_model::{Error, ErrorKind, Participant, Result};

use super::{Findings, Outcome, Progress, Reconcile, Reconciliation, findings::Pass};
use crate::start;

/// Compares the outbox with each consumer's inbox. An error is ours. One that may be a consumer's is in its report.
pub async fn reconcile(
    connected: &Connected,
    asked: &Reconcile,
    mut tell: impl FnMut(Progress<'_>),
) -> Result<Vec<Reconciliation>> {
    let peers = match &asked.peer {
        Some(peer) => vec![peer.clone()],
        None => connected.store.consumers().await?,
    };
    if let Some(since) = asked.since
        && since > connected.store.now().await?
    {
        return Err(Error::new(
            ErrorKind::Invalid,
            format!("cannot compare since {since}: that time is still to come"),
        ));
    }
    let refuse = |why| Err(Error::new(ErrorKind::Invalid, format!("{} {why}", connected.store.me())));
    if peers.is_empty() {
        return refuse(
            "knows of no consumer to compare with: run this against a producer's database, or name one with --peer",
        );
    }
    if asked.repair && !connected.store.live_instances().await?.iter().any(|it| it.role == start::ROLE) {
        return refuse("cannot repair while no producer instance is running to send the replays: start one");
    }
    let (listener, findings) = start::listen(connected).await?;
    let compare_all = async {
        until_ready(&listener, findings.asker.patience).await?;
        let mut reports = Vec::new();
        for peer in &peers {
            reports.push(with_peer(&findings, peer, asked, &mut tell).await?);
        }
        Ok(reports)
    };
    let reports = compare_all.await;
    listener.shutdown().await;
    reports
}

async fn until_ready(listener: &Instance, patience: Duration) -> Result<()> {
    let began = Instant::now();
    loop {
        match listener.check().await {
            Err(error) if error.kind() == ErrorKind::Unavailable && began.elapsed() < patience => {}
            outcome => return outcome,
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

async fn with_peer(
    findings: &Findings,
    peer: &Participant,
    asked: &Reconcile,
    tell: impl FnMut(Progress<'_>),
) -> Result<Reconciliation> {
    let store = &findings.asker.store;
    let checked = store.checked(peer).await?;
    let pass = Pass { peer, since: asked.since, until: checked.now, repairs: asked.repair };
    let unknown =
        |report, error: Error| Reconciliation { outcome: Outcome::Unknown, error: Some(error.to_string()), ..report };
    let mut report = match findings.compare(pass, tell).await {
        Ok(report) => report,
        Err(error) => {
            return Ok(unknown(Reconciliation::new(peer, pass.since, pass.until, checked.pruned_until), error));
        }
    };
    if asked.repair && report.outcome == Outcome::Differ {
        let is_answered = until_answered(findings, peer).await?;
        match findings.compare(Pass { repairs: false, ..pass }, |_| ()).await {
            Ok(Reconciliation { outcome: Outcome::Agree, .. }) => report.outcome = Outcome::Agree,
            Ok(left) => {
                findings.raise(&left, !is_answered).await?;
                report.left = left.differences;
            }
            Err(error) => report = unknown(report, error),
        }
    }
    if report.outcome == Outcome::Agree {
        store.note_agreement(peer, asked.since).await?;
    }
    Ok(report)
}

/// Waits until `peer` has answered all replays. False if it has answered none for a while.
async fn until_answered(findings: &Findings, peer: &Participant) -> Result<bool> {
    let (mut left, mut progress_at) = (u64::MAX, Instant::now());
    while progress_at.elapsed() < findings.asker.patience {
        let began = Instant::now();
        match findings.asker.store.count_replaying(peer).await? {
            0 => return Ok(true),
            now if now < left => (left, progress_at) = (now, began),
            _ => {}
        }
        tokio::time::sleep((began.elapsed() * 10).clamp(Duration::from_millis(50), Duration::from_secs(2))).await;
    }
    Ok(false)
}
