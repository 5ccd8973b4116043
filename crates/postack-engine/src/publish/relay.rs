//! Claims what is due in the table, and publishes it.

use std::time::{Duration, Instant};

use postack_broker::NotTaken;
use postack_model::{Envelope, Error, ErrorKind, Result, decide::Refusal};
use postack_store::queue::{Claimed, Queue, Release, Step};

use super::{Handover, Outgoing, Publisher, Sleep};
use crate::{
    ClaimedRows, Claimer, Settings,
    runtime::{Health, Next, Task, Wake},
};

/// The task that does so. While the broker is away it claims nothing.
pub struct Relay {
    queue: Queue,
    claimer: Claimer,
    /// What a row is published as.
    envelope_of: fn(Claimed) -> Envelope,
    publisher: Publisher,
    handover: Handover,
    due: Wake,
    sleep: Sleep,
    was_asleep: bool,
    /// How long it sleeps at most. Not everything that makes a row due notifies.
    longest_sleep: Duration,
    health: Health,
    interval: Duration,
    lease: Duration,
    claim_size: usize,
    /// When a claim last found anything.
    found_at: Option<Instant>,
    /// When to try the peers for whom the broker had no room, and how often.
    blocked_at: Instant,
    blocked_interval: Duration,
}

impl Relay {
    /// For this long after finding work it polls three times as often: traffic waits less, and idling costs no more.
    const ALERT: Duration = Duration::from_secs(2);
    /// After finding work it looks again this soon. Postings that come meanwhile share a claim, and notify nobody.
    const SOON: Duration = Duration::from_millis(10);
    /// One peer's full subject is worth a warning under this name, but does not make the instance unready.
    const BLOCKED: &'static str = "blocked peers";

    /// It runs when `due` says so, and every `interval` unless `sleep` is safe.
    pub fn new(
        queue: &Queue,
        envelope_of: fn(Claimed) -> Envelope,
        (publisher, handover): (&Publisher, &Handover),
        (due, sleep, interval): (&Wake, &Sleep, Duration),
        health: &Health,
        settings: &Settings,
    ) -> Self {
        Self {
            queue: queue.clone(),
            claimer: Claimer::new(queue, settings.lease),
            envelope_of,
            publisher: publisher.clone(),
            handover: handover.clone(),
            due: due.clone(),
            sleep: sleep.clone(),
            was_asleep: false,
            longest_sleep: settings.slow_poll_interval(),
            health: health.clone(),
            interval,
            lease: settings.lease,
            claim_size: settings.claim_size,
            found_at: None,
            blocked_at: Instant::now(),
            blocked_interval: settings.slow_poll_interval() * 2,
        }
    }

    async fn relay_due(&mut self) -> Result<Next> {
        // Only a look that begins while sleep is safe may be the last.
        let may_sleep = self.sleep.is_safe();
        if std::mem::replace(&mut self.was_asleep, may_sleep) || may_sleep {
            self.claimer.expect_work(!may_sleep);
        }
        let batch = self.claimer.claim(Step::Publish, self.claim_size).await?;
        self.found_at = (!batch.rows.is_empty()).then_some(batch.began).or(self.found_at);
        let is_alert = self.found_at.is_some_and(|at| at.elapsed() < Self::ALERT);
        let soon = Self::SOON.min(self.interval / 3);
        let next = match (batch.full, batch.rows.is_empty()) {
            (true, _) => Next::Now,
            (false, false) => Next::After(soon),
            _ if may_sleep => Next::Idle(self.claimer.due_in().clamp(soon, self.longest_sleep)),
            _ if is_alert && batch.began.elapsed() * 10 < self.interval => Next::After(self.interval / 3),
            _ => Next::Idle(self.interval),
        };
        if batch.rows.is_empty() && !may_sleep {
            self.sleep.ask();
        }
        self.handover.note_claim(batch.full, self.claimer.rules());
        self.publish(batch).await.map(|_| next)
    }

    /// Publishes what was set aside for each peer: one message first, then a batch. Returns whether more may fit.
    async fn relay_blocked(&self) -> Result<bool> {
        let (mut has_more, mut refusal) = (false, None);
        for peer in self.queue.blocked_peers().await? {
            for rows in [1, self.claim_size] {
                let mut batch = Claimer::new(&self.queue, self.lease).claim(Step::PublishTo(&peer), rows).await?;
                self.give_back_paused(&mut batch).await?;
                let (is_full, refused) = (batch.full, self.publish(batch).await?);
                if refused.is_some() || !is_full {
                    refusal = refused.or(refusal);
                    break;
                }
                has_more |= rows == self.claim_size;
            }
        }
        match refusal {
            Some(refusal) if !has_more => self.health.warn(Self::BLOCKED, refusal.text),
            _ => self.health.clear(Self::BLOCKED),
        }
        Ok(has_more)
    }

    /// What was set aside and has been paused since goes back to its lane.
    async fn give_back_paused(&self, batch: &mut ClaimedRows) -> Result<()> {
        let Some(rules) = self.queue.rules(Step::Publish).await? else { return Ok(()) };
        let paused = batch.rows.extract_if(.., |row| rules.pauses(&row.lane()));
        let rows: Vec<_> = paused.map(|row| (row.key, Some(row.was_due))).collect();
        if !rows.is_empty() {
            self.queue.release(&mut Release { rows, lease: batch.lease, lapsed: false, refund: false }).await?;
        }
        Ok(())
    }

    async fn publish(&self, ClaimedRows { lease, rows, .. }: ClaimedRows) -> Result<Option<NotTaken>> {
        let outgoing =
            |row: Claimed| Outgoing { lease, retry_count: row.retry_count, envelope: (self.envelope_of)(row) };
        match self.publisher.publish(rows.into_iter().map(outgoing).collect()).await? {
            Some(NotTaken { refusal: Refusal::Down, text }) => Err(Error::new(ErrorKind::Unavailable, text)),
            refusal => Ok(refusal),
        }
    }
}

impl Task for Relay {
    const NAME: &'static str = "relay";

    async fn ready(&mut self) -> Result<()> {
        self.publisher.broker_state.until_ready().await;
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        let next = self.relay_due().await?;
        if Instant::now() >= self.blocked_at {
            if self.relay_blocked().await? {
                return Ok(Next::Now);
            }
            self.blocked_at = Instant::now() + self.blocked_interval;
        }
        Ok(next)
    }

    fn wake(&self) -> Wake {
        self.due.clone()
    }
}
