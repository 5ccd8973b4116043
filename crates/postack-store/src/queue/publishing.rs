//! What became of a publish.

use std::time::Duration;

use postack_model::{Result, Side, limits, text::one_line};

use super::Queue;
use crate::{
    Lease, MessageKey,
    rows::in_key_order,
    sql::{big, column, micros},
    store::Statement,
};

/// A message that the broker has acknowledged.
#[derive(Debug)]
pub struct Acked {
    /// Which.
    pub key: MessageKey,
    /// The lease under which it was published.
    pub lease: Lease,
    /// Where the broker put it.
    pub position: u64,
    /// For a posting: how long its result may take.
    pub overdue_after: Duration,
}

/// A message that the broker did not take.
#[derive(Debug)]
pub struct Refused {
    /// Which.
    pub key: MessageKey,
    /// The lease under which it was published.
    pub lease: Lease,
    /// Why.
    pub error: String,
    /// The retries used so far.
    pub retry_count: u32,
    /// When to try again; never, for a dead letter.
    pub delay: Option<Duration>,
    /// Whether to set it aside in its peer's lane, so that it holds up no other peer's messages.
    pub set_aside: bool,
}

/// Storing a verdict ends the lease, so a result that came first is left as it is.
static POSTINGS_ACKED: Statement = Statement {
    to: "mark postings as acked",
    sql: "UPDATE {box} AS m SET
              ack = CASE WHEN m.ack = 'NACKED' THEN 'ACKED_POSTING' ELSE m.ack END,
              step = 'AWAIT', lane = CASE WHEN m.held_copy = m.replays THEN {held_lane} ELSE m.peer END,
              due_at = now() + u.overdue_after * {micros}, lease = NULL, last_error = NULL,
              stream_position = u.stream_position, published_at = m.claimed_at,
              trail = {schema}.noted(m.trail, {schema}.entry(m.claimed_at, '{me}', 'published', NULL))
          FROM unnest($1, $2, $3, $4, $5) AS u (id, peer, lease, stream_position, overdue_after)
          WHERE {same} AND m.lease = u.lease",
};

/// A database that has forgotten the verdict may still have the lease, so the step is checked too.
static RESULTS_ACKED: Statement = Statement {
    to: "mark results as acked",
    sql: "UPDATE {box} AS m SET
              ack = 'ACKED_RESULT', step = 'DONE', lane = m.processing, due_at = m.settled_at, lease = NULL,
              published_at = now(), last_error = CASE WHEN m.reason IS NOT NULL THEN m.last_error END
          FROM unnest($1, $2, $3) AS u (id, peer, lease)
          WHERE {same} AND m.lease = u.lease AND {step} = 'PUBLISH'",
};

/// An outage repeats one error many times, and is noted once.
macro_rules! refused {
    ($also:literal) => {
        Statement {
    to: "store a failed publish",
    sql: concat!("UPDATE {box} AS m SET
              step = CASE WHEN u.delay IS NULL THEN 'DEAD_PUBLISH' ELSE 'PUBLISH' END,
              lane = CASE WHEN u.delay IS NULL THEN 'new' WHEN u.set_aside THEN m.peer ELSE '' END,
              due_at = now() + coalesce(u.delay, 0) * {micros}, lease = NULL,
              retry_count = u.retry_count, last_error = u.error,
              trail = CASE WHEN u.delay IS NOT NULL AND m.last_error = u.error AND m.retry_count = u.retry_count
                  THEN m.trail
                  ELSE {schema}.noted(m.trail, {schema}.entry(
                      now(), '{me}', CASE WHEN u.delay IS NULL THEN 'dead_letter' ELSE 'publish_failed' END, u.error))
                  END", $also, "
          FROM unnest($1, $2, $3, $4, $5, $6, $7) AS u (id, peer, lease, error, retry_count, delay, set_aside)
          WHERE {same} AND m.lease = u.lease AND {step} = 'PUBLISH'"),
        }
    };
}

/// A publish that is to be retried, and not for lack of room, may have timed out after the broker took it.
static POSTINGS_REFUSED: Statement =
    refused!(", may_be_out = m.may_be_out OR (u.delay IS NOT NULL AND NOT u.set_aside)");
static RESULTS_REFUSED: Statement = refused!("");

impl Queue {
    /// Marks messages as acked, unless their lease has ended. Returns how many of them it replays at once, because the
    /// broker has lost data since they were claimed.
    pub async fn mark_acked(&self, batch: &mut [Acked]) -> Result<usize> {
        let (ids, peers) = in_key_order(batch, |acked| &acked.key);
        let leases = column(batch, |acked| acked.lease.0);
        if self.side == Side::Inbox {
            return self.run(&RESULTS_ACKED, &[&ids, &peers, &leases]).await.map(|_| 0);
        }
        let positions = column(batch, |acked| big(acked.position));
        let waits = column(batch, |acked| micros(acked.overdue_after));
        self.run(&POSTINGS_ACKED, &[&ids, &peers, &leases, &positions, &waits]).await?;
        self.store.replay_lost(ids).await
    }

    /// Stores failed publishes, unless their lease has ended.
    pub async fn mark_refused(&self, mut batch: Vec<Refused>) -> Result<()> {
        let (ids, peers) = in_key_order(&mut batch, |refused| &refused.key);
        let leases = column(&batch, |refused| refused.lease.0);
        let errors = column(&batch, |refused| one_line(&refused.error, limits::DETAIL));
        let counts = column(&batch, |refused| big(refused.retry_count));
        let delays = column(&batch, |refused| refused.delay.map(micros));
        let aside = column(&batch, |refused| refused.set_aside);
        let statement = if self.side == Side::Outbox { &POSTINGS_REFUSED } else { &RESULTS_REFUSED };
        self.run(statement, &[&ids, &peers, &leases, &errors, &counts, &delays, &aside]).await.map(drop)
    }
}
