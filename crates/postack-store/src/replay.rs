//! Postings that wait for their result, and what is known of the broker's hold on them.

use std::time::{Duration, SystemTime};

use postack_model::{
    MessageId, Participant, Result, Side, Timestamp,
    decide::{LastCopy, Occasion},
};

use crate::{
    Store,
    rows::{read_all, read_first},
    sql::{Params, big, column, micros},
    store::Statement,
};

/// A posting that the broker has acked and the consumer has not answered.
#[derive(Debug)]
pub struct Awaiting {
    /// Which.
    pub id: MessageId,
    /// How often it was replayed.
    pub replays: u32,
    /// Its latest copy.
    pub copy: LastCopy,
    /// When its result is overdue.
    pub due_at: Timestamp,
}

/// Where one consumer's postings await their results.
#[derive(Clone, Copy, Debug)]
pub enum Wait<'a> {
    /// It has not said that it has them, since their last replay.
    Unanswered(&'a Participant),
    /// It has said so: they wait in its inbox.
    Held(&'a Participant, Holding),
}

/// What a posting waits for in its consumer's inbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Holding {
    /// Its handler.
    Queued,
    /// Its answer.
    Deferred,
}

impl Wait<'_> {
    fn lane(self) -> String {
        match self {
            Self::Unanswered(peer) => peer.to_string(),
            Self::Held(peer, Holding::Queued) => format!("{peer}/held"),
            Self::Held(peer, Holding::Deferred) => format!("{peer}/deferred"),
        }
    }
}

/// What the database knows about replaying to one consumer.
#[derive(Debug)]
pub struct ReplayState {
    /// The database's time.
    pub now: Timestamp,
    /// When the latest replay that the consumer has answered was made.
    pub passed_at: Option<Timestamp>,
}

/// The page ends with all of its last instant, so that the next can begin after it.
static AWAITING: Statement = Statement {
    to: "list pending postings",
    sql: "SELECT id, replays, stream_position, claimed_at, due_at FROM {box}
          WHERE step = 'AWAIT' AND lane = $1 AND due_at > $2 AND due_at <= coalesce((
              SELECT due_at FROM {box} WHERE step = 'AWAIT' AND lane = $1 AND due_at > $2 AND due_at <= $3
              ORDER BY due_at LIMIT 1 OFFSET $4
          ), $3)
          ORDER BY due_at",
};

macro_rules! replay {
    ($which:literal) => {
        Statement {
            to: "replay postings",
            sql: concat!(
                "UPDATE {box} AS m SET {replayed}, step = 'PUBLISH',
                    trail = {schema}.noted(m.trail, (SELECT {schema}.entry(now(), '{me}', 'replayed', $1))) ",
                $which,
                " AND {same_id} AND {step} = 'AWAIT' RETURNING m.replays"
            ),
        }
    };
}

/// The count fences it: of two instances that decide on the same replay, one makes it.
static REPLAY: Statement = replay!("FROM unnest($2, $3) AS u (id, replays) WHERE m.replays = u.replays");

/// The condition repeats `should_replay`'s case for a loss. Here and below, a time that lies ahead was stored before the
/// clock was set back, and counts for nothing.
static REPLAY_LOST: Statement = replay!(
    "FROM unnest($2) AS u (id), {schema}.participant AS p WHERE p.one AND m.claimed_at < p.lost_at AND p.lost_at <= now()"
);

static PROBE_HELD: Statement = replay!(
    "FROM (
        SELECT id FROM {box} WHERE step = 'AWAIT' AND lane = $2 AND due_at <= $3 ORDER BY due_at LIMIT $4
    ) AS u WHERE m.lane || '' = $2"
);

static STATE: Statement = Statement {
    to: "read the probes",
    sql: "SELECT now(), (SELECT passed_at FROM {schema}.probes WHERE peer = $1 AND passed_at <= now())",
};

static TAKE_PROBE: Statement = Statement {
    to: "note a probe",
    sql: "INSERT INTO {schema}.probes AS p (peer, probed_at) VALUES ($1, now())
          ON CONFLICT (peer) DO UPDATE SET probed_at = now()
          WHERE p.probed_at IS NULL OR p.probed_at <= now() - $2 * {micros}
              OR p.probed_at > now() + INTERVAL '1 second' RETURNING p.peer",
};

static PASSED: Statement = Statement {
    to: "note an answered replay",
    sql: "INSERT INTO {schema}.probes AS p (peer, passed_at) VALUES ($1, $2)
          ON CONFLICT (peer) DO UPDATE SET passed_at = $2 WHERE p.passed_at IS NULL OR p.passed_at < $2 OR p.passed_at > now()",
};

/// The same loss is noticed by every instance within moments. Seen again later, it has happened again.
static LOSS: Statement = Statement {
    to: "note the broker's loss",
    sql: "UPDATE {schema}.participant SET loss = $1,
              lost_at = CASE WHEN loss = $1 AND lost_at BETWEEN now() - INTERVAL '5 seconds' AND now() + INTERVAL '1 second'
                  THEN lost_at ELSE now() END
          WHERE one RETURNING lost_at",
};

impl Store {
    /// The consumers that owe results.
    pub async fn awaited_peers(&self) -> Result<Vec<Participant>> {
        self.peers_at(Side::Outbox, "AWAIT").await
    }

    /// About `rows` of the postings in `wait` that become overdue after `after` and up to `until`, soonest first.
    pub async fn awaiting(
        &self,
        wait: Wait<'_>,
        after: Timestamp,
        until: Timestamp,
        rows: usize,
    ) -> Result<Vec<Awaiting>> {
        let params: Params = &[&wait.lane(), &SystemTime::from(after), &SystemTime::from(until), &big(rows - 1)];
        read_all(&self.run(Side::Outbox, &AWAITING, params).await?, |row| {
            let (id, replays) = (row.parse()?, row.count()?);
            let copy = LastCopy { position: row.count()?, claimed_at: row.time()?, is_replay: replays > 0 };
            Ok(Awaiting { id, replays, copy, due_at: row.time()? })
        })
    }

    /// Hands postings back to the relay, and returns how many.
    pub async fn replay(&self, mut batch: Vec<&Awaiting>, occasion: Occasion) -> Result<usize> {
        if batch.is_empty() {
            return Ok(0);
        }
        batch.sort_by(|a, b| a.id.cmp(&b.id));
        let (ids, replays) = (column(&batch, |row| row.id.as_str()), column(&batch, |row| big(row.replays)));
        Ok(self.run(Side::Outbox, &REPLAY, &[&occasion.why(), &ids, &replays]).await?.len())
    }

    /// Replays up to `rows` of the postings in `held` that were overdue by `until`, the longest overdue first.
    /// Returns how many.
    pub async fn replay_held(
        &self,
        held: Wait<'_>,
        until: Timestamp,
        rows: usize,
        occasion: Occasion,
    ) -> Result<usize> {
        let params: Params = &[&occasion.why(), &held.lane(), &SystemTime::from(until), &big(rows)];
        Ok(self.run(Side::Outbox, &PROBE_HELD, params).await?.len())
    }

    /// Replays those of the postings that were claimed before the broker's latest loss, and returns how many.
    ///
    /// It must follow the commit of their acks. Then either the sweep for a loss sees an ack, or this sees the loss.
    pub(crate) async fn replay_lost(&self, ids: Vec<String>) -> Result<usize> {
        Ok(self.run(Side::Outbox, &REPLAY_LOST, &[&Occasion::Loss(Timestamp::MIN).why(), &ids]).await?.len())
    }

    /// The time, and how far probes to `peer` have got.
    pub async fn replay_state(&self, peer: &Participant) -> Result<ReplayState> {
        let rows = self.run(Side::Outbox, &STATE, &[&peer.as_str()]).await?;
        let state = read_first(&rows, |row| Ok(ReplayState { now: row.time()?, passed_at: row.maybe_time()? }))?;
        Ok(state.unwrap_or(ReplayState { now: Timestamp::MIN, passed_at: None }))
    }

    /// The database's time.
    pub async fn now(&self) -> Result<Timestamp> {
        Ok(self.replay_state(self.me()).await?.now)
    }

    /// Whether it falls to the caller to send this period's probe for `wait`.
    pub async fn take_probe(&self, wait: Wait<'_>, period: Duration) -> Result<bool> {
        Ok(!self.run(Side::Outbox, &TAKE_PROBE, &[&wait.lane(), &micros(period)]).await?.is_empty())
    }

    /// Notes that `peer` has answered a replay that was made at `made_at`.
    pub async fn note_passed(&self, peer: &Participant, made_at: Timestamp) -> Result<()> {
        self.run(Side::Outbox, &PASSED, &[&peer.as_str(), &SystemTime::from(made_at)]).await.map(drop)
    }

    /// Notes the loss that `description` tells from others, and returns when the first instance noticed it.
    pub async fn note_loss(&self, description: &str) -> Result<Timestamp> {
        let rows = self.run(Side::Outbox, &LOSS, &[&description]).await?;
        Ok(read_first(&rows, |row| row.time())?.unwrap_or(Timestamp::MAX))
    }
}
