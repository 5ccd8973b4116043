//! Leases: taking and giving back.

use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime},
};

use postack_model::{
    Envelope, Lane, Participant, Result, Side, Timestamp, Verdict,
    decide::{Policy, Tries},
};

use super::Queue;
use crate::{
    Lease, MessageKey, Store, Tx,
    rows::{in_key_order, read_all, read_first},
    sql::{Dialect, Param, Params, big, column, micros},
    store::Statement,
};

/// A queue that can be claimed from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step<'a> {
    /// What is due to be published.
    Publish,
    /// The same, set aside because this peer's subject was full.
    PublishTo(&'a Participant),
    /// What is due for a handler.
    Handle,
    /// The same, but for what is suspected of killing its instances.
    HandleUnsuspected,
    /// What waits for the consumer's handler, and is past its deadline.
    Expire,
}

/// What to claim.
#[derive(Clone, Copy, Debug)]
pub struct Claim<'a> {
    /// From which queue.
    pub step: Step<'a>,
    /// Under which number.
    pub lease: Lease,
    /// For how long.
    pub term: Duration,
    /// No further row once their payloads reach this size.
    pub bytes: usize,
}

/// A message under our lease.
#[derive(Debug)]
pub struct Claimed {
    /// Which.
    pub key: MessageKey,
    /// The posting, with our own audit entries.
    pub posting: Envelope,
    /// Its verdict, if it has one.
    pub verdict: Option<Verdict>,
    /// How its handler has fared.
    pub tries: Tries,
    /// How often publishing it has been retried.
    pub retry_count: u32,
    /// When it had become due.
    pub was_due: Timestamp,
    /// The database's time.
    pub now: Timestamp,
}

impl Claimed {
    /// Its lane.
    pub fn lane(&self) -> Lane {
        Lane::of(&self.key.peer, self.posting.message_type.as_deref())
    }

    /// What it counts toward a claim's bytes.
    pub fn size(&self) -> usize {
        self.posting.payload.len() + self.verdict.as_ref().map_or(0, |verdict| verdict.payload().len())
    }
}

/// Rows to give back.
#[derive(Debug)]
pub struct Release {
    /// Each with the time from which it is due, if it is to keep its place in line.
    pub rows: Vec<(MessageKey, Option<Timestamp>)>,
    /// Their lease.
    pub lease: Lease,
    /// Whether this counts as a lease that ran out.
    pub lapsed: bool,
    /// Whether to take back an attempt that was counted in advance.
    pub refund: bool,
}

impl Release {
    /// Gives rows back to the end of the line, at no cost.
    pub fn of(keys: impl IntoIterator<Item = MessageKey>, lease: Lease) -> Self {
        Self { rows: keys.into_iter().map(|key| (key, None)).collect(), lease, lapsed: false, refund: false }
    }
}

/// The rows are picked in a materialized CTE because a subquery could be run again, and take more than its limit.
/// A row that still has a lease when it is due has outlived its holder.
macro_rules! claim {
    (postings, $($how:tt)*) => {
        claim!(@ "m.step = 'PUBLISH'", ", claimed_at = now(), may_be_out = m.may_be_out OR m.lease IS NOT NULL", $($how)*)
    };
    (to_handle, $($how:tt)*) => {
        claim!(
            @ "m.step = 'HANDLE' AND {not_renewed} AND {no_recall_waits}
               AND m.lapses + CASE WHEN m.lease IS NULL THEN 0 ELSE 1 END < $7",
            ", lapses = m.lapses + CASE WHEN m.lease IS NULL THEN 0 ELSE 1 END", $($how)*
        )
    };
    (@ $which:literal, $set:literal, oldest) => {
        claim!(@ $which, $set, "", "m.lane = $5 AND m.due_at BETWEEN $6 AND now() ORDER BY m.due_at LIMIT $4", "")
    };
    (@ $which:literal, $set:literal, in_lane) => {
        claim!(
            @ $which, $set, "",
            "{in_lanes} AND {lane_of} = $5 AND m.due_at BETWEEN $6 AND now() ORDER BY m.due_at LIMIT $4", ""
        )
    };
    (@ $which:literal, $set:literal, in_lanes) => {
        claim!(
            @ $which, $set, "SELECT d.* FROM unnest($4, $5, $6) AS l (share, lane, due_from), LATERAL (",
            "{in_lanes} AND {lane_of} = l.lane AND m.due_at BETWEEN l.due_from AND now() ORDER BY m.due_at LIMIT l.share",
            ") AS d"
        )
    };
    (@ $which:literal, $set:literal, $before:literal, $due:literal, $after:literal) => {
        Statement {
            to: "claim messages",
            sql: concat!(
                "WITH due AS MATERIALIZED (", $before, "
                    SELECT m.id, m.peer, m.due_at, octet_length(m.payload) + coalesce(octet_length(m.answer), 0) AS size
                    FROM {box} AS m WHERE ", $which, " AND ", $due, " FOR UPDATE SKIP LOCKED", $after, "
                ), u AS (
                    SELECT id, peer, due_at, sum(size) OVER (ROWS UNBOUNDED PRECEDING) - size AS bytes_before FROM due
                )
                UPDATE {box} AS m SET lease = $1, due_at = now() + $2 * {micros}", $set, "
                FROM u WHERE {same} AND u.bytes_before < $3
                RETURNING {message}, m.attempts, m.lapses, {deadline}, {began_outside}, m.retry_count, u.due_at, now()"
            ),
        }
    };
}

/// The three ways to claim for one step: the oldest of all, the oldest of one lane, and a share of each of several.
pub(super) struct Claims {
    oldest: Statement,
    pub(super) in_lane: Statement,
    pub(super) in_lanes: Statement,
}

pub(super) static CLAIM_POSTINGS: Claims = Claims {
    oldest: claim!(postings, oldest),
    in_lane: claim!(postings, in_lane),
    in_lanes: claim!(postings, in_lanes),
};
pub(super) static CLAIM_TO_HANDLE: Claims = Claims {
    oldest: claim!(to_handle, oldest),
    in_lane: claim!(to_handle, in_lane),
    in_lanes: claim!(to_handle, in_lanes),
};
static CLAIM_RESULTS: Statement = claim!(@ "m.step = 'PUBLISH'", "", oldest);
static CLAIM_EXPIRED: Statement = claim!(
    @ "(m.lease IS NULL OR m.due_at <= now()) AND {not_renewed}", "", "",
    "m.deadline <= now() ORDER BY m.deadline LIMIT $4", ""
);

static RELEASE: Statement = Statement {
    to: "give back a lease",
    sql: "UPDATE {box} AS m
          SET lease = NULL, lane = '', due_at = coalesce(u.due_at, now()), lapses = m.lapses + $5,
              attempts = m.attempts - $6
          FROM unnest($1, $2, $3) AS u (id, peer, due_at) WHERE {same} AND m.lease = $4",
};

static FORGET_RENEWALS: Statement = Statement {
    to: "forget old renewals",
    sql: "WITH ended AS MATERIALIZED (
              SELECT lease FROM {schema}.renewals WHERE lease > 0 AND ends_at < now() FOR UPDATE SKIP LOCKED
          )
          DELETE FROM {schema}.renewals AS r USING ended WHERE r.lease = ended.lease",
};

static FIRST_DUE: Statement = Statement {
    to: "claim messages",
    sql: "SELECT due_at, now() FROM {box} WHERE step = $1 AND lane = '' ORDER BY due_at LIMIT 1",
};

static ANNOUNCE: Statement = Statement {
    to: "tell the workers",
    sql: "SELECT pg_notify({channel}, $1) FROM (
              SELECT 1 FROM {box} AS m WHERE m.step = 'HANDLE' AND m.lane = '' AND m.due_at <= now() AND {not_renewed}
              ORDER BY m.due_at LIMIT 1
          ) AS due",
};

static NEXT_QUEUE: Statement = Statement {
    to: "list the peers",
    sql: "SELECT lane, peer FROM {box} WHERE step = $1 AND lane > $2 ORDER BY lane LIMIT 1",
};

impl Queue {
    /// Claims up to `rows` that have become due since `from`, oldest first. An empty claim does not prove that none is.
    pub async fn claim(&self, claim: Claim<'_>, rows: usize, from: Timestamp) -> Result<Vec<Claimed>> {
        let publish = if self.side == Side::Outbox { &CLAIM_POSTINGS.oldest } else { &CLAIM_RESULTS };
        let (statement, lane) = match claim.step {
            Step::Publish => (publish, ""),
            Step::PublishTo(peer) => (publish, peer.as_str()),
            Step::Handle | Step::HandleUnsuspected => (&CLAIM_TO_HANDLE.oldest, ""),
            Step::Expire => (&CLAIM_EXPIRED, ""),
        };
        self.run_claim(None, statement, claim, [&big(rows), &lane, &SystemTime::from(from)]).await
    }

    /// Runs a claim with its parameters for the number of rows, the lane, and the earliest time.
    pub(super) async fn run_claim(
        &self,
        tx: Option<&Tx<'_>>,
        statement: &'static Statement,
        claim: Claim<'_>,
        [rows, lane, from]: [&dyn Param; 3],
    ) -> Result<Vec<Claimed>> {
        let lapses = if claim.step == Step::HandleUnsuspected { Policy::SUSPECT_LAPSES.into() } else { i64::MAX };
        let params: Params = &[&claim.lease.0, &micros(claim.term), &big(claim.bytes), rows, lane, from, &lapses];
        let params = match claim.step {
            Step::Expire => &params[..4],
            Step::Publish | Step::PublishTo(_) => &params[..6],
            Step::Handle | Step::HandleUnsuspected => params,
        };
        let rows = match tx {
            Some(tx) => self.store.run_in(tx, self.side, statement, params).await?,
            None => self.run(statement, params).await?,
        };
        read_all(&rows, |row| {
            let (posting, verdict) = row.stored(self.store.me(), self.side)?;
            let tries = Tries {
                attempts: row.count()?,
                lapses: row.count()?,
                deadline: row.maybe_time()?,
                began_outside: row.get()?,
            };
            Ok(Claimed {
                key: self.key_of(&posting),
                posting,
                verdict,
                tries,
                retry_count: row.count()?,
                was_due: row.time()?,
                now: row.time()?,
            })
        })
    }

    /// How long until a claim might find anything. Asking costs a fraction of an empty claim.
    pub async fn time_until_due(&self, step: Step<'_>) -> Result<Duration> {
        let step = match step {
            Step::Publish => "PUBLISH",
            Step::Handle | Step::HandleUnsuspected => "HANDLE",
            Step::PublishTo(_) | Step::Expire => return Ok(Duration::ZERO),
        };
        let first = read_first(&self.run(&FIRST_DUE, &[&step]).await?, |row| Ok(row.time()?.since(row.time()?)))?;
        Ok(first.unwrap_or(Duration::MAX))
    }

    /// Makes rows due at once, at whatever step they have reached. That also resolves a commit whose outcome is
    /// unknown: the next claim finds the row still to be handled, or with its result to be published.
    pub async fn release(&self, Release { rows, lease, lapsed, refund }: &mut Release) -> Result<()> {
        let (ids, peers) = in_key_order(rows, |(key, _)| key);
        let places = column(rows, |(_, place)| place.map(SystemTime::from));
        self.run(&RELEASE, &[&ids, &peers, &places, &lease.0, &i64::from(*lapsed), &i64::from(*refund)]).await.map(drop)
    }

    /// The peers whose messages are set aside because their subject was full.
    pub async fn blocked_peers(&self) -> Result<Vec<Participant>> {
        self.store.peers_at(self.side, "PUBLISH").await
    }

    /// Notifies the workers that listen, if there is anything to take.
    pub async fn announce_work(&self) -> Result<()> {
        let words = &self.store.0.words;
        if words.dialect == Dialect::Postgres {
            self.run(&ANNOUNCE, &[&words.schema]).await?;
        }
        Ok(())
    }

    /// Removes the workers' renewals that have run out.
    pub async fn forget_renewals(&self) -> Result<()> {
        self.run(&FORGET_RENEWALS, &[]).await.map(drop)
    }
}

impl Store {
    /// The peers that have queues of their own at `step`. It costs one index probe a queue, however long that is.
    pub(crate) async fn peers_at(&self, side: Side, step: &str) -> Result<Vec<Participant>> {
        let (mut peers, mut after) = (BTreeSet::new(), String::new());
        loop {
            let rows = self.run(side, &NEXT_QUEUE, &[&step, &after]).await?;
            let Some((lane, peer)) = read_first(&rows, |row| Ok((row.get()?, row.parse()?)))? else {
                return Ok(peers.into_iter().collect());
            };
            peers.insert(peer);
            after = lane;
        }
    }
}
