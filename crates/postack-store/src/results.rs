//! Results come back to the outbox.

use std::collections::HashMap;

use postack_model::{
    Envelope, MessageId, Participant, Processing, Reason, Result, Side, Timestamp, Trail, Verdict,
    decide::{Held, cause_at_consumer},
};

use crate::{
    Store,
    replay::Holding,
    rows::read_all,
    sql::{Params, big, column},
    store::Statement,
};

/// A posting as the outbox holds it, for judging a result.
#[derive(Debug)]
pub struct Sent {
    /// Its addressee, content and verdict.
    pub held: Held,
    /// The consumer's audit entries so far.
    pub peer_trail: Trail,
    /// The copy that an operator asked for, until a verdict answers it.
    pub commanded_replay: Option<u32>,
}

/// What a result changes. It applies only if the row's `peer_trail` is still `seen`.
#[derive(Clone, Debug)]
pub struct Change<'a> {
    /// The result.
    pub result: &'a Envelope,
    /// The consumer's entries as they were loaded.
    pub seen: Trail,
    /// Those and the result's together.
    pub merged: Trail,
}

/// A posting that a result has changed.
#[derive(Debug)]
pub struct Changed {
    /// Which.
    pub id: MessageId,
    /// Its addressee.
    pub peer: Participant,
    /// When it was posted, or was scheduled for.
    pub due_since: Timestamp,
    /// The database's time.
    pub now: Timestamp,
    /// If the result answers its latest replay: when that was made.
    pub answered_replay: Option<Timestamp>,
    /// Whether its key is now free for the next posting.
    pub passed_turn: bool,
    /// Set if the consumer was thought to hold it, and the verdict came only when we asked again.
    pub was_missed: Option<Holding>,
}

static LOAD: Statement = Statement {
    to: "load postings",
    sql: "SELECT id, peer, digest, processing, answer, reason, pruned, deferred_at IS NOT NULL, peer_trail, commanded_replay
          FROM {box} WHERE id = ANY ($1)",
};

/// The conditions repeat `on_result`'s case for settling, so that the usual result needs no load first. A result
/// proves a publish that the relay has not marked yet.
macro_rules! settle {
    ($next:literal, $when:literal) => {
        Statement {
            to: "store verdicts",
            sql: concat!(
                "UPDATE {box} AS m SET ", $next, ",
                    ack = 'ACKED_RESULT', processing = u.processing, answer = u.answer, reason = u.reason, pruned = u.pruned,
                    published_at = coalesce(m.published_at, m.claimed_at), peer_trail = u.merged,
                    trail = CASE WHEN octet_length(m.trail) < 1600 THEN m.trail ELSE {schema}.make_room(m.trail, 1 + (m.lease IS NOT NULL)::INT4) END
                        || CASE WHEN m.lease IS NULL THEN '' ELSE {schema}.entry(m.claimed_at, '{me}', 'published', NULL) END
                        || (SELECT rtrim({schema}.entry(now(), '{me}', 'settled', NULL), E'},\\n'))
                        || ',\"detail\":\"' || u.processing || E'\"},\\n'
                FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
                    AS u (id, peer, replays, seen, merged, processing, recall, digest, answer, reason, pruned)
                WHERE {same} AND m.processing = 'PENDING' AND m.digest = coalesce(u.digest, m.digest)
                    AND m.peer_trail = u.seen AND ", $when, "
                RETURNING m.id, m.peer, greatest(m.inception_datum, coalesce(m.not_before, m.inception_datum)), now(),
                    CASE WHEN m.replays > 0 AND m.replays = coalesce(u.replays, m.replays) AND m.commanded_replay IS NULL
                        THEN m.last_datum END,
                    m.turn IS NOT NULL,
                    CASE WHEN m.held_copy < m.replays AND m.replays = u.replays THEN m.deferred_at IS NOT NULL END"
            ),
        }
    };
}

static SETTLE: Statement = settle!(
    "{settled}, {confirmed}, lane = CASE WHEN {handles_results} THEN '' ELSE u.processing END",
    "{answers_command}"
);

/// The verdict is the consumer's, but its writes may have been lost since. A copy that is out may still carry a
/// deadline, which the verdict overrules, so only the answer to a new one will do.
static SETTLE_AND_REPLAY: Statement = settle!(
    "settled_at = now(), last_error = NULL, handling = CASE WHEN {handles_results} THEN 'PENDING' END, {commanded_again}",
    "NOT {answers_command}"
);

/// `PENDING` says that the posting waits in the consumer's inbox. It can come before the ack is stored. An answer to an
/// earlier copy counts too: in a congested broker, every answer may arrive after the next replay.
static NOTE: Statement = Statement {
    to: "store the consumer's audit entries",
    sql: "UPDATE {box} AS m SET peer_trail = u.merged,
              peer_cause = CASE WHEN u.processing IN ('PENDING', 'DEFERRED') THEN u.cause END, peer_error = u.error,
              held_copy = CASE WHEN {is_held} THEN m.replays ELSE m.held_copy END,
              deferred_at = coalesce(m.deferred_at, CASE WHEN u.processing = 'DEFERRED' THEN now() END),
              lane = CASE WHEN NOT coalesce({is_held} AND m.step = 'AWAIT', false) THEN m.lane
                  WHEN u.processing = 'DEFERRED' THEN m.peer || '/deferred' ELSE {held_lane} END
          FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9)
              AS u (id, peer, replays, seen, merged, processing, recall, cause, error)
          WHERE {same} AND m.peer_trail = u.seen
          RETURNING m.id, m.peer, m.inception_datum, now(),
              CASE WHEN m.replays > 0 AND m.replays = coalesce(u.replays, m.replays) THEN m.last_datum END, false,
              NULL::BOOLEAN",
};

/// A settled posting that was replayed on command has been answered. An answer can come before the ack is stored.
static CONFIRM: Statement = Statement {
    to: "store verdicts",
    sql: "UPDATE {box} AS m SET {settled_again}, {confirmed}
          FROM unnest($1, $2, $3) AS u (id, peer, replays)
          WHERE {same} AND m.processing <> 'PENDING' AND {answers_command} AND (
              {step} = 'AWAIT'
              OR {step} = 'PUBLISH' AND coalesce(u.replays >= coalesce(m.commanded_replay, m.replays), m.lease IS NOT NULL)
          )
          RETURNING m.id, m.peer, m.inception_datum, now(), NULL::TIMESTAMPTZ, m.turn IS NOT NULL, NULL::BOOLEAN",
};

/// A consumer that was still handling an earlier copy has answered the commanded one with `PENDING`, and its verdict
/// bears the earlier number. One more copy spares the wait until the answer is overdue.
static ASK_ONCE_MORE: Statement = Statement {
    to: "replay postings",
    sql: "UPDATE {box} AS m SET {replayed}, step = 'PUBLISH'
          FROM unnest($1, $2, $3) AS u (id, peer, replays)
          WHERE {same} AND m.processing <> 'PENDING' AND m.replays = m.commanded_replay AND u.replays < m.replays
              AND ({step} = 'AWAIT' OR {step} = 'PUBLISH' AND m.lease IS NOT NULL)
          RETURNING m.id, m.peer, m.inception_datum, now(), NULL::TIMESTAMPTZ, false, NULL::BOOLEAN",
};

/// Answers are read only for as many rows as fit the budget. The rest are found again at the next look.
static VERDICTS: Statement = Statement {
    to: "look for verdicts",
    sql: "SELECT id, processing, answer, reason, pruned FROM (
              SELECT id, processing, answer, reason, pruned,
                  sum(coalesce(octet_length(answer), 0)) OVER (ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS before
              FROM {box} WHERE id = ANY ($1) AND processing <> 'PENDING'
          ) AS settled WHERE coalesce(before, 0) < 8388608",
};

/// Its `processing`, or `DEFERRED`.
fn state_of(result: &Envelope) -> &'static str {
    match result.status.processing {
        Processing::Pending if result.deferred => "DEFERRED",
        processing => processing.as_str(),
    }
}

/// What a statement is given of each result.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Given {
    /// Which copy it answers.
    Copies,
    /// That, its audit entries, and why its posting waits.
    Causes,
    /// That, its audit entries, and its verdict.
    Verdicts,
}

impl<'a> Change<'a> {
    fn bare(result: &'a Envelope) -> Self {
        Self { result, seen: Trail::default(), merged: Trail::default() }
    }
}

impl Store {
    /// The postings that these results are for.
    pub async fn load_sent(&self, results: &[&Envelope]) -> Result<HashMap<MessageId, Sent>> {
        let rows = self.run(Side::Outbox, &LOAD, &[&column(results, |result| result.id.as_str())]).await?;
        let sent = read_all(&rows, |row| {
            let (key, content_digest, processing) = (row.key()?, row.get()?, row.parse()?);
            let verdict = row.verdict(processing)?;
            let held = Held { peer: key.peer, content_digest, verdict, was_deferred: row.get()? };
            Ok((
                key.id,
                Sent { held, peer_trail: row.trail()?, commanded_replay: Some(row.count()?).filter(|&copy| copy > 0) },
            ))
        })?;
        Ok(sent.into_iter().collect())
    }

    /// Stores the results' verdicts, where the posting is pending and is the one that they are for.
    pub async fn settle(&self, changes: Vec<Change<'_>>) -> Result<Vec<Changed>> {
        self.change(&SETTLE, Given::Verdicts, changes).await
    }

    /// The same for verdicts on an earlier copy than an operator asked for. Their postings are replayed once more.
    pub async fn settle_and_replay(&self, changes: Vec<Change<'_>>) -> Result<Vec<Changed>> {
        self.change(&SETTLE_AND_REPLAY, Given::Verdicts, changes).await
    }

    /// Stores the results' audit entries, and that the consumer holds a posting which it calls pending.
    pub async fn note_results(&self, changes: Vec<Change<'_>>) -> Result<Vec<Changed>> {
        self.change(&NOTE, Given::Causes, changes).await
    }

    /// Stops waiting for answers to postings that were settled before they were replayed.
    pub async fn confirm(&self, results: &[&Envelope]) -> Result<Vec<Changed>> {
        self.change(&CONFIRM, Given::Copies, results.iter().map(|result| Change::bare(result)).collect()).await
    }

    /// Replays the settled postings whose commanded copy these results fail to answer, once per command.
    pub async fn ask_once_more(&self, results: &[&Envelope]) -> Result<usize> {
        Ok(self
            .change(&ASK_ONCE_MORE, Given::Copies, results.iter().map(|result| Change::bare(result)).collect())
            .await?
            .len())
    }

    async fn change(
        &self,
        statement: &'static Statement,
        given: Given,
        mut batch: Vec<Change<'_>>,
    ) -> Result<Vec<Changed>> {
        if batch.is_empty() {
            return Ok(Vec::new());
        }
        batch.sort_by(|a, b| a.result.id.cmp(&b.result.id));
        let params: Params = &[
            &column(&batch, |change| change.result.id.as_str()),
            &column(&batch, |change| change.result.consumer.as_str()),
            &column(&batch, |change| change.result.answered_copy().map(big)),
            &column(&batch, |change| change.seen.as_str()),
            &column(&batch, |change| change.merged.as_str()),
            &column(&batch, |change| state_of(change.result)),
            &column(&batch, |change| change.result.recall),
            &column(&batch, |change| change.result.digest.as_deref()),
            &column(&batch, |change| change.result.payload.as_slice()),
            &column(&batch, |change| change.result.reason.as_ref().map(Reason::as_str)),
            &column(&batch, |change| change.result.result_pruned),
        ];
        let noted = batch.iter().filter(|_| given == Given::Causes);
        let (causes, errors): (Vec<_>, Vec<_>) = noted.map(|it| cause_at_consumer(it.result, &it.merged)).unzip();
        let params = match given {
            Given::Copies => params[..3].to_vec(),
            Given::Causes => [&params[..7], &[&causes, &errors]].concat(),
            Given::Verdicts => params.to_vec(),
        };
        read_all(&self.run(Side::Outbox, statement, &params).await?, |row| {
            Ok(Changed {
                id: row.parse()?,
                peer: row.parse()?,
                due_since: row.time()?,
                now: row.time()?,
                answered_replay: row.maybe_time()?,
                passed_turn: row.get()?,
                was_missed: row
                    .get::<Option<_>>()?
                    .map(|deferred| if deferred { Holding::Deferred } else { Holding::Queued }),
            })
        })
    }

    /// The verdicts of those of `ids` that have one.
    pub async fn verdicts(&self, ids: &[MessageId]) -> Result<Vec<(MessageId, Verdict)>> {
        let rows = self.run(Side::Outbox, &VERDICTS, &[&column(ids, MessageId::as_str)]).await?;
        let found = read_all(&rows, |row| {
            let (id, processing) = (row.parse()?, row.parse()?);
            Ok(row.verdict(processing)?.map(|verdict| (id, verdict)))
        })?;
        Ok(found.into_iter().flatten().collect())
    }
}
