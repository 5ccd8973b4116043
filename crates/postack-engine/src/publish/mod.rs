//! Publishes what is due, waits for the broker's ack, and stores what became of it.

mod loops;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use postack_broker::NotTaken;
use postack_model::{
    Envelope, Kind, MessageId, Result, Side,
    decide::{Refusal, replay_delay},
    wire,
};
use postack_store::{
    Lease, MessageKey,
    queue::{Acked, Refused},
};

pub(crate) use self::loops::SET_ASIDE;
use crate::{
    Context, Counter, Wake,
    claimer::Haul,
    mailbox::{Mailbox, OVERHEAD},
};

/// One side's way to the broker.
pub struct Publisher {
    context: Arc<Context>,
    /// Acks that are yet to be stored, each batch with the time from which it should be.
    acked: Mailbox<(Instant, Vec<Acked>)>,
    /// The postings among them that we have not seen settled, with their latest lease.
    unsettled: Mutex<HashMap<MessageId, Lease>>,
    /// Envelopes that come from memory and not through a claim, each batch with whether more are moments away.
    handed: Mailbox<(bool, Vec<Outgoing>)>,
    /// Whether the relay's last claim left due rows behind.
    behind: AtomicBool,
}

/// An envelope whose row is under our lease.
pub(crate) struct Outgoing {
    pub(crate) envelope: Envelope,
    pub(crate) lease: Lease,
    pub(crate) retry_count: u32,
}

impl Publisher {
    const HANDED_BYTES: usize = 16 << 20;
    const UNMARKED_ACKS: usize = 16_000;

    /// Starts the loops that publish from the table: when `wake` says so, and every `interval`.
    pub fn start(context: &Arc<Context>, wake: &Wake, interval: Duration) -> Arc<Self> {
        let publisher = Arc::new(Self {
            context: context.clone(),
            acked: Mailbox::new(Self::UNMARKED_ACKS),
            unsettled: Mutex::default(),
            handed: Mailbox::new(Self::HANDED_BYTES),
            behind: true.into(),
        });
        if context.side == Side::Outbox {
            *context.relay.lock() = Arc::downgrade(&publisher);
        }
        loops::start(&publisher, wake, interval);
        publisher
    }

    /// Takes envelopes whose rows are under our lease. Any that it cannot publish are left in the table, for the relay.
    pub(crate) async fn hand_over(&self, batch: Vec<Outgoing>, more_soon: bool) {
        let weight = batch.iter().map(|outgoing| outgoing.envelope.payload.len() + OVERHEAD).sum();
        self.handed.send((more_soon, batch), weight).await;
    }

    /// Whether what is handed over now would go out at once, and overtake nothing.
    pub(crate) fn has_room(&self) -> bool {
        let broker_ready = *self.context.broker_ready.borrow() && self.context.broker.check_link().is_ok();
        broker_ready && self.is_running() && !self.behind.load(Relaxed) && self.handed.weight() < Self::HANDED_BYTES / 4
    }

    pub(crate) fn is_running(&self) -> bool {
        !self.context.intake.stop.is_cancelled()
    }

    /// Publishes envelopes that no row depends on, such as the answers to duplicates. If they are lost, the producer
    /// asks again.
    pub async fn publish_loose(&self, mut envelopes: Vec<Envelope>) {
        envelopes.sort_by(|a, b| a.peer(self.context.side).cmp(b.peer(self.context.side)));
        if let Some(refused) = self.send(&envelopes.iter().collect::<Vec<_>>()).await.into_iter().find_map(Result::err)
        {
            tracing::debug!("an answer to a duplicate was dropped: {}", refused.text);
        }
    }

    /// Spares the database the mark on a posting whose verdict has been stored.
    pub fn skip_mark(&self, id: &MessageId) {
        self.unsettled.lock().remove(id);
    }

    /// Publishes a batch. Returns the first refusal, after storing them all.
    pub(crate) async fn publish(&self, mut batch: Vec<Outgoing>) -> Result<Option<NotTaken>> {
        let (side, store) = (self.context.side, &self.context.store);
        batch.sort_by(|a, b| a.envelope.peer(side).cmp(b.envelope.peer(side)));
        let outcomes = self.send(&batch.iter().map(|outgoing| &outgoing.envelope).collect::<Vec<_>>()).await;

        let (config, mut acked, mut refused, mut first) = (&self.context.config, Vec::new(), Vec::new(), None);
        for (Outgoing { envelope, lease, retry_count }, outcome) in batch.into_iter().zip(outcomes) {
            let key = MessageKey::of(&envelope, side);
            match outcome {
                Ok(position) => {
                    acked.push(Acked {
                        key,
                        lease,
                        position,
                        overdue_after: replay_delay(config.replay_after, envelope.replays),
                    });
                }
                Err(not_taken) => {
                    let (retry_count, delay) =
                        config.policy().after_refusal(not_taken.refusal, retry_count, fastrand::f64());
                    let set_aside = not_taken.refusal == Refusal::Blocked;
                    refused.push(Refused { key, lease, error: not_taken.text.clone(), retry_count, delay, set_aside });
                    first.get_or_insert(not_taken);
                }
            }
        }
        if !acked.is_empty() {
            let count = acked.len();
            if side == Side::Outbox {
                self.unsettled.lock().extend(acked.iter().map(|acked| (acked.key.id.clone(), acked.lease)));
            }
            self.acked.send((Instant::now() + self.marking_delay(), acked), count).await;
        }
        if !refused.is_empty() {
            store.mark_refused(side, refused).await?;
            self.context.dead_letters.now();
        }
        if first.as_ref().is_some_and(|first| first.refusal == Refusal::Down) {
            self.context.broker_ready.send_replace(false);
            self.context.broker_suspect.now();
        }
        Ok(first)
    }

    /// The mark is off a posting's path, so it can wait. Most results come within this time, and storing the verdict
    /// then makes the mark needless, which saves a row version. Results are marked late only to share a commit.
    fn marking_delay(&self) -> Duration {
        let config = &self.context.config;
        let delay = Duration::from_millis(if self.context.side == Side::Outbox { 250 } else { 10 });
        delay.min(config.lease / 8).min(config.replay_after / 4)
    }

    /// Publishes envelopes that are sorted by peer, and returns each one's position or refusal.
    async fn send(&self, envelopes: &[&Envelope]) -> Vec<Result<u64, NotTaken>> {
        let (side, broker) = (self.context.side, &self.context.broker);
        let size = broker.frame_size(Kind::sent_by(side));
        let groups = envelopes.chunk_by(|a, b| a.peer(side) == b.peer(side));
        let frames = groups.flat_map(|group| {
            wire::frames(group.iter().copied(), size)
                .into_iter()
                .map(move |frame| (&group[frame.envelopes], frame.body))
        });
        let sends = frames.map(async |(carried, body)| {
            let (kind, peer) = (Kind::sent_by(side), carried[0].peer(side));
            match broker.publish(kind, peer, body).await {
                // The stream's own limit on size is lower than the frame. That is no verdict on what it carried.
                Err(NotTaken { refusal: Refusal::Never, .. }) if carried.len() > 1 => {
                    join_all(carried.iter().map(|envelope| broker.publish(kind, peer, wire::write(envelope)))).await
                }
                outcome => vec![outcome; carried.len()],
            }
        });
        let outcomes = join_all(sends.collect::<Vec<_>>()).await.concat();
        self.context.stats.add(Counter::Published, outcomes.iter().flatten().count());
        outcomes
    }

    async fn publish_haul(&self, haul: Haul) -> Result<Option<NotTaken>> {
        let outgoing = haul.rows.into_iter().map(|mut row| {
            if self.context.side == Side::Inbox {
                let audit = std::mem::take(&mut row.posting.audit);
                row.posting = row.posting.answer(row.verdict.as_ref(), audit);
            } else if row.verdict.is_some_and(|verdict| verdict.reason().is_none()) {
                // It was handled in time once. If the consumer has lost that, it must make the writes again.
                row.posting.expires_at = None;
            }
            Outgoing { envelope: row.posting, lease: haul.lease, retry_count: row.retry_count }
        });
        self.publish(outgoing.collect()).await
    }
}
