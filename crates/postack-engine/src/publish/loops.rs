//! The loops that feed the publisher, and the one that stores its acks.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use postack_broker::NotTaken;
use postack_model::{Error, ErrorKind, Result, Side, decide::Refusal};
use postack_store::queue::{Acked, Step};

use super::Publisher;
use crate::{
    Loop, Round, Wake,
    claimer::{CLAIM_BYTES, Claimer},
};

pub(super) fn start(publisher: &Arc<Publisher>, wake: &Wake, interval: Duration) {
    let context = &publisher.context;
    let relay = Relay { publisher: publisher.clone(), claimer: Claimer::default(), interval, found_at: None };
    context.intake.run(relay, wake, interval);
    context.intake.run(SetAside(publisher.clone()), &Wake::default(), context.slow_poll_interval() * 2);
    context.publishers.run_freely(Handed(publisher.clone()));
    context.keepers.run_freely(Marker { publisher: publisher.clone(), batch: Vec::new() });
}

/// Publishes what is handed over in memory.
struct Handed(Arc<Publisher>);

impl Loop for Handed {
    const NAME: &'static str = "publisher";

    async fn ready(&mut self) -> Result<()> {
        // A result alone goes at once. With jobs queued behind it, more are moments away, and can share its frame.
        if self.0.handed.peek(|(more_soon, batch)| *more_soon && batch.len() < 100).await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    async fn round(&mut self) -> Result<Round> {
        self.0.publish(self.0.handed.take(CLAIM_BYTES).into_iter().flat_map(|(_, batch)| batch).collect()).await?;
        Ok(Round::Again)
    }

    async fn finish(&mut self) {
        while self.0.handed.weight() > 0 && self.round().await.is_ok() {}
    }
}

/// Claims what is due, and publishes it. While the broker is away it claims nothing.
struct Relay {
    publisher: Arc<Publisher>,
    claimer: Claimer,
    interval: Duration,
    /// When a claim last found anything.
    found_at: Option<Instant>,
}

impl Relay {
    /// For this long after finding work it polls three times as often: traffic waits less, and idling costs no more.
    const ALERT: Duration = Duration::from_secs(2);
}

impl Loop for Relay {
    const NAME: &'static str = "relay";

    async fn ready(&mut self) -> Result<()> {
        self.publisher.context.until_broker_ready().await;
        Ok(())
    }

    async fn round(&mut self) -> Result<Round> {
        let context = &self.publisher.context;
        let haul = self.claimer.claim(context, Step::Publish, context.claim_size()).await?;
        self.found_at = (!haul.rows.is_empty()).then_some(haul.began).or(self.found_at);
        let (soon, is_alert) = (self.interval / 3, self.found_at.is_some_and(|at| at.elapsed() < Self::ALERT));
        let round = match Round::after(haul.rows.len(), haul.full) {
            Round::Done => Round::Within(soon),
            Round::Empty if is_alert && haul.began.elapsed() * 10 < self.interval => Round::Within(soon),
            round => round,
        };
        self.publisher.behind.store(haul.full, Relaxed);
        match self.publisher.publish_haul(haul).await? {
            Some(NotTaken { refusal: Refusal::Down, text }) => Err(Error::new(ErrorKind::Unavailable, text)),
            _ => Ok(round),
        }
    }
}

/// Publishes what was set aside for peers whose subject was full. It tries one message before it tries a batch.
struct SetAside(Arc<Publisher>);

impl Loop for SetAside {
    const NAME: &'static str = SET_ASIDE;

    async fn ready(&mut self) -> Result<()> {
        self.0.context.until_broker_ready().await;
        Ok(())
    }

    async fn round(&mut self) -> Result<Round> {
        let (context, mut round, mut blocked) = (&self.0.context, Round::Empty, None);
        for peer in context.store.blocked_peers(context.side).await? {
            for rows in [1, context.claim_size()] {
                let haul = Claimer::default().claim(context, Step::PublishTo(&peer), rows).await?;
                let full = haul.full;
                match self.0.publish_haul(haul).await? {
                    Some(not_taken) => blocked = Some(not_taken.text),
                    None if full => {
                        round = Round::Again;
                        continue;
                    }
                    None => {}
                }
                break;
            }
        }
        match blocked {
            Some(text) if round == Round::Empty => Err(Error::new(ErrorKind::Broker, text)),
            _ => Ok(round),
        }
    }
}

/// One peer's full subject is worth a warning, but does not make the instance unready.
pub(crate) const SET_ASIDE: &str = "blocked peers";

/// Stores the broker's acks.
struct Marker {
    publisher: Arc<Publisher>,
    batch: Vec<Acked>,
}

impl Loop for Marker {
    const NAME: &'static str = "marker";

    async fn ready(&mut self) -> Result<()> {
        let acked = &self.publisher.acked;
        if self.batch.is_empty() {
            let due = acked.peek(|(due, _)| *due).await;
            if acked.weight() < Publisher::UNMARKED_ACKS * 3 / 4 {
                tokio::time::sleep_until(due.into()).await;
            }
        }
        Ok(())
    }

    async fn round(&mut self) -> Result<Round> {
        let context = &self.publisher.context;
        if self.batch.is_empty() {
            self.batch =
                self.publisher.acked.take(context.claim_size()).into_iter().flat_map(|(_, acked)| acked).collect();
            if context.side == Side::Outbox {
                let mut unsettled = self.publisher.unsettled.lock();
                self.batch.retain(|Acked { key, lease, .. }| {
                    unsettled.get(&key.id) == Some(lease) && unsettled.remove(&key.id).is_some()
                });
            }
        }
        if !self.batch.is_empty() {
            context.note_replays(context.store.mark_acked(context.side, &mut self.batch).await?);
        }
        self.batch.clear();
        Ok(Round::Again)
    }

    async fn finish(&mut self) {
        while (self.publisher.acked.weight() > 0 || !self.batch.is_empty()) && self.round().await.is_ok() {}
    }
}
