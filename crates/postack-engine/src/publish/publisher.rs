//! Packs envelopes into frames, publishes those, and passes on what became of each envelope.

use std::time::Duration;

use futures_util::future::join_all;
use postack_broker::{Broker, NotTaken};
use postack_model::{
    Envelope, Result,
    decide::{Policy, Refusal, replay_delay},
    wire,
};
use postack_store::{
    Lease,
    queue::{Acked, Queue, Refused},
};

use super::Acks;
use crate::{BrokerState, Counter, Counts, Settings, runtime::Wake};

/// An envelope whose row is under our lease.
pub struct Outgoing {
    /// What to publish.
    pub envelope: Envelope,
    /// The row's lease.
    pub lease: Lease,
    /// The retries that it has used.
    pub retry_count: u32,
}

/// One side's way to the broker.
#[derive(Clone)]
pub struct Publisher {
    queue: Queue,
    broker: Broker,
    pub(super) broker_state: BrokerState,
    acks: Acks,
    dead_letters: Wake,
    counts: Counts,
    policy: Policy,
    replay_after: Duration,
}

impl Publisher {
    /// Acks go to `acks`. Refusals are stored in `queue`.
    pub fn new(
        queue: &Queue,
        (broker, broker_state): (&Broker, &BrokerState),
        acks: &Acks,
        dead_letters: &Wake,
        counts: &Counts,
        settings: &Settings,
    ) -> Self {
        Self {
            queue: queue.clone(),
            broker: broker.clone(),
            broker_state: broker_state.clone(),
            acks: acks.clone(),
            dead_letters: dead_letters.clone(),
            counts: counts.clone(),
            policy: settings.policy(),
            replay_after: settings.replay_after,
        }
    }

    /// Publishes envelopes that no row depends on, such as the answers to duplicates. If they are lost, the producer
    /// asks again.
    pub async fn publish_loose(&self, mut envelopes: Vec<Envelope>) {
        envelopes.sort_by(|a, b| self.queue.peer_of(a).cmp(self.queue.peer_of(b)));
        let outcomes = self.send(&envelopes.iter().collect::<Vec<_>>()).await;
        if let Some(refused) = outcomes.into_iter().find_map(Result::err) {
            tracing::debug!("an answer was dropped: {}", refused.text);
        }
    }

    /// Publishes a batch. Returns the first refusal, after storing them all.
    pub(super) async fn publish(&self, mut batch: Vec<Outgoing>) -> Result<Option<NotTaken>> {
        batch.sort_by(|a, b| self.queue.peer_of(&a.envelope).cmp(self.queue.peer_of(&b.envelope)));
        let outcomes = self.send(&batch.iter().map(|outgoing| &outgoing.envelope).collect::<Vec<_>>()).await;

        let (mut acked, mut refused, mut first) = (Vec::new(), Vec::new(), None);
        for (Outgoing { envelope, lease, retry_count }, outcome) in batch.into_iter().zip(outcomes) {
            let key = self.queue.key_of(&envelope);
            match outcome {
                Ok(position) => {
                    let overdue_after = replay_delay(self.replay_after, envelope.replays);
                    acked.push(Acked { key, lease, position, overdue_after });
                }
                Err(not_taken) => {
                    let (retry_count, delay) =
                        self.policy.after_refusal(not_taken.refusal, retry_count, fastrand::f64());
                    let set_aside = not_taken.refusal == Refusal::Blocked;
                    refused.push(Refused { key, lease, error: not_taken.text.clone(), retry_count, delay, set_aside });
                    first.get_or_insert(not_taken);
                }
            }
        }
        self.acks.add(acked).await;
        if !refused.is_empty() {
            self.queue.mark_refused(refused).await?;
            self.dead_letters.now();
        }
        if first.as_ref().is_some_and(|first| first.refusal == Refusal::Down) {
            self.broker_state.set_sound(false);
            self.broker_state.recheck.now();
        }
        Ok(first)
    }

    /// Publishes envelopes that are sorted by peer, and returns each one's position or refusal.
    async fn send(&self, envelopes: &[&Envelope]) -> Vec<Result<u64, NotTaken>> {
        let (broker, kind) = (&self.broker, self.queue.sends());
        if !envelopes.is_empty() && !self.broker_state.has_name(Duration::from_secs(3)).await {
            let text = "cannot publish: the broker is away, or another database is live under this name".to_owned();
            return vec![Err(NotTaken { refusal: Refusal::Down, text }); envelopes.len()];
        }
        let groups = envelopes.chunk_by(|a, b| self.queue.peer_of(a) == self.queue.peer_of(b));
        let frames = groups.flat_map(|group| {
            let frames = wire::frames(group.iter().copied(), broker.frame_size(kind));
            frames.into_iter().map(move |frame| (&group[frame.envelopes], frame.body))
        });
        let sends = frames.map(async |(carried, body)| {
            let peer = self.queue.peer_of(carried[0]);
            match broker.publish(kind, peer, body).await {
                // The stream's limit on size has just been lowered. That is no verdict on what the frame carried.
                Err(NotTaken { refusal: Refusal::Never, .. }) if carried.len() > 1 => {
                    join_all(carried.iter().map(|envelope| broker.publish(kind, peer, wire::write(envelope)))).await
                }
                outcome => vec![outcome; carried.len()],
            }
        });
        let outcomes = join_all(sends.collect::<Vec<_>>()).await.concat();
        self.counts.add(Counter::Published, outcomes.iter().flatten().count());
        outcomes
    }
}
