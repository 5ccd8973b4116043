//! What a producer remembers of its checks with each consumer.

use std::time::{Duration, SystemTime};

use postack_model::{MessageId, NewIssue, Participant, Result, Side, Timestamp, agreement::Note};
use serde::Serialize;

use crate::{
    Store,
    rows::{read_all, read_first},
    sql::{Params, big, column, micros},
    store::Statement,
};

/// How far a producer and one of its consumers are known to agree.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Agreement {
    /// The consumer.
    pub peer: Participant,
    /// Both hold the same of every posting that was settled before this time.
    pub agreed_until: Timestamp,
}

/// Where the checks with one consumer stand.
#[derive(Clone, Copy, Debug)]
pub struct Checked {
    /// The database's time.
    pub now: Timestamp,
    /// The outbox may have pruned postings that were posted up to this time.
    pub pruned_until: Option<Timestamp>,
    /// How far the latest completed check went.
    pub checked_until: Option<Timestamp>,
    /// Its stamp.
    pub stamp: Option<u32>,
    /// Where the range of the open issue about a disagreement begins, if there is one.
    pub differs_since: Option<Timestamp>,
}

/// Whatever a consumer says shows that it is there, which ends the back-off.
static GREET: Statement = Statement {
    to: "note a consumer",
    sql: "INSERT INTO {schema}.consumers AS c (peer, next_check_at) VALUES ($1, now() + $2 * {micros})
          ON CONFLICT (peer) DO UPDATE SET misses = 0, next_check_at = excluded.next_check_at
          WHERE c.next_check_at IS NULL OR c.next_check_at > excluded.next_check_at",
};

/// The wait is doubled up to an hour. One that is longer was stored before the clock was set back.
static TAKE_DUE: Statement = Statement {
    to: "look for consumers to check",
    sql: "UPDATE {schema}.consumers SET misses = misses + 1,
              next_check_at = now() + least($1 << least(misses, 20)::INT4, 3600000000) * {micros}
          WHERE peer > '' AND next_check_at NOT BETWEEN now() AND now() + INTERVAL '61 minutes'
              AND coalesce(busy_until NOT BETWEEN now() AND now() + INTERVAL '2 minutes', true) RETURNING peer",
};

static KEEP_BUSY: Statement = Statement {
    to: "note a check",
    sql: "UPDATE {schema}.consumers SET busy_until = now() + $2 * {micros} WHERE peer = $1",
};

static CHECKED: Statement = Statement {
    to: "read the checks",
    sql: "SELECT now(), greatest(coalesce(p.upgraded_at, c.pruned_until), coalesce(c.pruned_until, p.upgraded_at)),
              c.checked_until, c.stamp, CASE WHEN {has_open_issue} THEN c.differs_since END
          FROM {schema}.participant AS p LEFT JOIN {schema}.consumers AS c ON c.peer = $1 WHERE p.one",
};

static COMPLETE: Statement = Statement {
    to: "note a check",
    sql:
        "UPDATE {schema}.consumers SET checked_until = $2, stamp = $3, misses = 0, next_check_at = now() + $4 * {micros}
          WHERE peer = $1",
};

static REPLAYING: Statement = Statement {
    to: "look for replays",
    sql: "SELECT m.id FROM unnest($1) AS u (id) JOIN {box} AS m ON {same_id} WHERE m.commanded_replay IS NOT NULL",
};

static UNCONFIRMED: Statement = Statement {
    to: "count the replays",
    sql: "SELECT count(*) FROM {box} WHERE step IN ('TURN', 'PUBLISH', 'AWAIT') AND peer || '' = $1
              AND processing <> 'PENDING'",
};

/// The number is kept while its issue is open, or has yet to be written. So two instances that find the same raise one.
/// Its range only grows, since a comparison on command may have seen a part of it.
static NUMBER_ISSUE: Statement = Statement {
    to: "store an issue",
    sql: "INSERT INTO {schema}.consumers AS c (peer, issue, differs_since, differs_until)
          VALUES ($1, nextval('{schema}.counter'), $2, $3)
          ON CONFLICT (peer) DO UPDATE SET
              differs_since = CASE WHEN {has_open_issue} THEN least(c.differs_since, $2) ELSE $2 END,
              differs_until = CASE WHEN {has_open_issue} THEN greatest(c.differs_until, $3) ELSE $3 END,
              issue = CASE WHEN coalesce({has_open_issue}, c.issue IS NOT NULL) THEN c.issue ELSE excluded.issue END
          RETURNING c.issue",
};

static WRITE_ISSUE: Statement = Statement {
    to: "store an issue",
    sql: "INSERT INTO {schema}.raised (id, kind, subject, detail, body) VALUES ($1, $2, $3, $4, $5)
          ON CONFLICT (id) DO UPDATE SET detail = $4, body = $5 RETURNING at = now()",
};

static RESOLVE_ISSUE: Statement = Statement {
    to: "resolve an issue",
    sql: "UPDATE {schema}.raised SET resolved_at = now(), resolution = 'the two sides agree again'
          WHERE resolved_at IS NULL AND id = (SELECT issue FROM {schema}.consumers WHERE peer = $1 AND differs_since >= $2)",
};

static PUT_REPLY: Statement = Statement {
    to: "store a reply",
    sql: "INSERT INTO {schema}.replies (number, peer, note) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
};

static TAKE_REPLY: Statement = Statement {
    to: "look for a reply",
    sql: "DELETE FROM {schema}.replies WHERE number = $1 AND peer = $2 RETURNING note",
};

static FORGET_REPLIES: Statement = Statement {
    to: "forget old replies",
    sql: "DELETE FROM {schema}.replies WHERE number >= 0 AND at < now() - INTERVAL '1 minute'",
};

static NEXT_CONSUMER: Statement = Statement {
    to: "list the consumers",
    sql: "SELECT least(
              (SELECT min(peer) FROM {box} WHERE ack = 'ACKED_RESULT' AND peer > $1),
              (SELECT min(peer) FROM {schema}.consumers WHERE peer > $1)
          )",
};

impl Store {
    /// Notes that the consumer `peer` answers questions, and is to be checked within `delay`.
    pub async fn greet_consumer(&self, peer: &Participant, delay: Duration) -> Result<()> {
        self.run(Side::Outbox, &GREET, &[&peer.as_str(), &micros(delay)]).await.map(drop)
    }

    /// The consumers that are due for a check. Unless that is completed, each is due again after `interval`, doubled for
    /// each check before that it has missed.
    pub async fn take_due_consumers(&self, interval: Duration) -> Result<Vec<Participant>> {
        read_all(&self.run(Side::Outbox, &TAKE_DUE, &[&micros(interval)]).await?, |row| row.parse())
    }

    /// Keeps other instances from beginning a check with `peer`, for `term`.
    pub async fn keep_checking(&self, peer: &Participant, term: Duration) -> Result<()> {
        self.run(Side::Outbox, &KEEP_BUSY, &[&peer.as_str(), &micros(term)]).await.map(drop)
    }

    /// Every consumer that has settled a posting of ours, as far as we know.
    pub async fn consumers(&self) -> Result<Vec<Participant>> {
        let mut found: Vec<Participant> = Vec::new();
        loop {
            let rows = self.run(Side::Outbox, &NEXT_CONSUMER, &[&found.last().map_or("", Participant::as_str)]).await?;
            match read_first(&rows, |row| row.get::<Option<String>>())?.flatten() {
                Some(peer) => found.push(peer.parse()?),
                None => return Ok(found),
            }
        }
    }

    /// Where the checks with `peer` stand.
    pub async fn checked(&self, peer: &Participant) -> Result<Checked> {
        let checked = read_first(&self.run(Side::Outbox, &CHECKED, &[&peer.as_str()]).await?, |row| {
            Ok(Checked {
                now: row.time()?,
                pruned_until: row.maybe_time()?,
                checked_until: row.maybe_time()?,
                stamp: Some(row.count()?).filter(|&stamp| stamp > 0),
                differs_since: row.maybe_time()?,
            })
        })?;
        checked.ok_or_else(|| crate::migrate::missing(&self.0.words.schema))
    }

    /// Notes that the check with `stamp` is completed up to `until`. The next is due after `delay`.
    pub async fn complete_check(
        &self,
        peer: &Participant,
        until: Timestamp,
        stamp: u32,
        delay: Duration,
    ) -> Result<()> {
        let params: Params = &[&peer.as_str(), &SystemTime::from(until), &big(stamp), &micros(delay)];
        self.run(Side::Outbox, &COMPLETE, params).await.map(drop)
    }

    /// Those of `ids` whose replay on command has yet to be answered.
    pub async fn replaying(&self, ids: &[&MessageId]) -> Result<Vec<MessageId>> {
        read_all(&self.run(Side::Outbox, &REPLAYING, &[&column(ids, |id| id.as_str())]).await?, |row| row.parse())
    }

    /// How many replays of settled postings `peer` has yet to answer.
    pub async fn count_replaying(&self, peer: &Participant) -> Result<u64> {
        let rows = self.run(Side::Outbox, &UNCONFIRMED, &[&peer.as_str()]).await?;
        Ok(read_first(&rows, |row| row.count())?.unwrap_or(0))
    }

    /// Raises `issue` about a disagreement with `peer` on what was posted from `first` to `last`, or rewrites the one that is open. Returns whether
    /// it is new.
    pub async fn raise_disagreement(
        &self,
        peer: &Participant,
        (first, last): (Timestamp, Timestamp),
        issue: &NewIssue,
    ) -> Result<bool> {
        let rows = self
            .run(Side::Outbox, &NUMBER_ISSUE, &[&peer.as_str(), &SystemTime::from(first), &SystemTime::from(last)])
            .await?;
        let number: i64 = read_first(&rows, |row| row.get())?.unwrap_or_default();
        let NewIssue { kind, subject, detail, body } = issue;
        let params: Params = &[&number, &kind.as_str(), subject, detail, &body.as_slice()];
        Ok(read_first(&self.run(Side::Outbox, &WRITE_ISSUE, params).await?, |row| row.get())?.unwrap_or(false))
    }

    /// Both sides agree from `since` on, or on everything. That resolves the open issue with `peer`, if it covers its range.
    pub async fn note_agreement(&self, peer: &Participant, since: Option<Timestamp>) -> Result<()> {
        let since = since.unwrap_or(Timestamp::MIN);
        self.run(Side::Outbox, &RESOLVE_ISSUE, &[&peer.as_str(), &SystemTime::from(since)]).await.map(drop)
    }

    /// Keeps the `reply` to the question `number` for whoever asked it.
    pub async fn put_reply(&self, peer: &Participant, number: u32, reply: &Note) -> Result<()> {
        self.run(Side::Outbox, &PUT_REPLY, &[&big(number), &peer.as_str(), &reply.write()]).await.map(drop)
    }

    /// The reply to the question `number`, if it has come.
    pub async fn take_reply(&self, peer: &Participant, number: u32) -> Result<Option<Note>> {
        let rows = self.run(Side::Outbox, &TAKE_REPLY, &[&big(number), &peer.as_str()]).await?;
        read_first(&rows, |row| row.get().map(Note::read))
    }

    /// Removes the replies that nobody has come for.
    pub async fn forget_replies(&self) -> Result<()> {
        self.run(Side::Outbox, &FORGET_REPLIES, &[]).await.map(drop)
    }

    pub(crate) async fn agreements(&self) -> Result<Vec<Agreement>> {
        let sql = "SELECT c.peer, CASE WHEN {has_open_issue} THEN c.differs_since ELSE c.checked_until END
                   FROM {schema}.consumers AS c WHERE c.checked_until IS NOT NULL ORDER BY c.peer LIMIT 1000";
        read_all(&self.run_slow(Side::Outbox, "list the checks", sql, &[]).await?, |row| {
            Ok(Agreement { peer: row.parse()?, agreed_until: row.time()? })
        })
    }
}
