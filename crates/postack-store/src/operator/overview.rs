//! The state of a participant at a glance. The cost follows what is unfinished or recent, not what is stored.

use std::time::Duration;

use postack_model::{Participant, Result, Scope, Side, Timestamp};
use serde::Serialize;

use super::{Limited, Paused, Problem};
use crate::{
    Store,
    agreement::Agreement,
    instances::LiveInstance,
    rows::{read_all, read_first},
    sql::big,
};

/// The state of a participant.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Overview {
    /// Its name.
    pub participant: Participant,
    /// When this was so, by its database.
    pub at: Timestamp,
    /// What is wrong now. It is empty if nothing is.
    pub problems: Vec<Problem>,
    /// Each side and peer with anything unfinished, an open issue, or one of the latest verdicts.
    pub peers: Vec<Backlog>,
    /// Issues that nobody has resolved.
    pub open_issues: u64,
    /// The instances that are running.
    pub instances: Vec<LiveInstance>,
    /// What is paused.
    pub pauses: Vec<Paused>,
    /// What is limited.
    pub limits: Vec<Limited>,
    /// How far each consumer is known to agree with the outbox, if it has answered a check.
    pub agreements: Vec<Agreement>,
}

/// What is unfinished with one peer on one side.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Backlog {
    /// Whether we post to it or it posts to us.
    pub side: Side,
    /// The peer.
    pub peer: Participant,
    /// Postings that are due and have no verdict, dead letters included.
    pub pending: u64,
    /// Postings whose `not_before` is still to come.
    pub scheduled: u64,
    /// Those of the pending postings that are deferred, and wait for their answer.
    pub deferred: u64,
    /// Messages that wait for a person. In the outbox, that includes those that are dead letters at the consumer.
    pub dead_letters: u64,
    /// Verdicts that wait for the result handler, or are in its hands.
    pub unhandled_results: u64,
    /// Settled postings that were replayed on command, and that it has yet to answer again.
    pub replaying: u64,
    /// Open issues with what came from it.
    pub open_issues: u64,
    /// Since when the oldest pending posting has been due, leaving out those that are deferred.
    pub oldest_pending: Option<Timestamp>,
}

/// The verdicts of one side in one stretch of time.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Activity {
    /// Which side stored them.
    pub side: Side,
    /// When the stretch began.
    pub at: Timestamp,
    /// How many were stored.
    pub settled: u64,
    /// How many of those were `REJECTED`.
    pub rejected: u64,
    /// How many of the messages that are now failing, or dead letters, last failed in it.
    pub failed: u64,
    /// The mean time from posting, or from `not_before`, to the verdict, over the latest 200 of each verdict, in milliseconds.
    pub round_trip_ms: Option<f64>,
}

const BACKLOG: &str = "
    SELECT peer, sum(pending)::BIGINT, sum(scheduled)::BIGINT, sum(deferred)::BIGINT, sum(dead)::BIGINT,
        sum(unhandled)::BIGINT, sum(replaying)::BIGINT, sum(issues)::BIGINT, min(oldest)
    FROM (
        SELECT peer,
            count(*) FILTER (WHERE processing = 'PENDING' AND coalesce(not_before <= now(), true)) AS pending,
            count(*) FILTER (WHERE processing = 'PENDING' AND not_before > now()) AS scheduled,
            count(*) FILTER (WHERE {is_deferred}) AS deferred,
            count(*) FILTER (WHERE {is_dead}) AS dead,
            count(*) FILTER (WHERE $2 AND step = 'HANDLE') AS unhandled,
            count(*) FILTER (WHERE $2 AND processing <> 'PENDING' AND step IN ('TURN', 'PUBLISH', 'AWAIT')) AS replaying,
            0 AS issues,
            min(greatest(inception_datum, coalesce(not_before, inception_datum)))
                FILTER (WHERE processing = 'PENDING' AND coalesce(not_before <= now(), true) AND NOT {is_deferred}) AS oldest
        FROM {box} AS m WHERE step IN ({unfinished}) GROUP BY peer
        UNION ALL
        (SELECT peer, 0, 0, 0, 0, 0, 0, 0, NULL FROM {box} WHERE step = 'DONE' AND lane = 'OK' ORDER BY due_at DESC LIMIT 1000)
        UNION ALL
        (SELECT peer, 0, 0, 0, 0, 0, 0, 0, NULL FROM {box} WHERE step = 'DONE' AND lane = 'REJECTED' ORDER BY due_at DESC LIMIT 1000)
        UNION ALL
        SELECT split_part(subject, '.', 3), 0, 0, 0, 0, 0, 0, count(*), NULL FROM {schema}.raised
        WHERE resolved_at IS NULL AND split_part(subject, '.', 1) = $1 AND split_part(subject, '.', 3) ~ '^[a-z0-9_-]{1,63}$'
        GROUP BY 1
    ) AS parts GROUP BY peer ORDER BY peer LIMIT 1000";

/// It rounds down with `%`, because on CockroachDB a quotient of integers keeps its fraction.
const ACTIVITY: &str = "
    WITH stretches AS (
        SELECT to_timestamp((clock.seconds - clock.seconds % $1 - n * $1)::FLOAT8) AS began
        FROM (SELECT floor(extract(epoch FROM now()))::BIGINT AS seconds) AS clock,
            generate_series(1::BIGINT, $2) AS back (n)
    ), failures AS MATERIALIZED (
        SELECT to_timestamp((seconds - seconds % $1)::FLOAT8) AS began, count(*) AS failed FROM (
            SELECT floor(extract(epoch FROM {failed_at}))::BIGINT AS seconds FROM {box} AS m
            WHERE m.step IN ({unfinished}) AND {error} IS NOT NULL
        ) AS each_failure GROUP BY 1
    )
    SELECT s.began, sum(c.settled)::BIGINT, (sum(c.settled) FILTER (WHERE v.verdict = 'REJECTED'))::BIGINT,
        (SELECT f.failed FROM failures AS f WHERE f.began = s.began), (sum(t.mean * c.settled::FLOAT8) / nullif(sum(c.settled)::FLOAT8, 0))::FLOAT8
    FROM stretches AS s, (VALUES ('OK'), ('REJECTED')) AS v (verdict),
    LATERAL (
        SELECT count(*) AS settled FROM {box}
        WHERE step = 'DONE' AND lane = v.verdict AND due_at >= s.began AND due_at < s.began + $1 * INTERVAL '1 second'
    ) AS c,
    LATERAL (
        SELECT avg(millis) AS mean FROM (
            SELECT extract(epoch FROM settled_at - least(
                greatest(inception_datum, coalesce(not_before, inception_datum)), settled_at
            ))::FLOAT8 * 1000 AS millis FROM {box}
            WHERE step = 'DONE' AND lane = v.verdict AND due_at >= s.began AND due_at < s.began + $1 * INTERVAL '1 second'
            ORDER BY due_at DESC LIMIT 200
        ) AS latest
    ) AS t
    GROUP BY s.began ORDER BY s.began";

impl Store {
    /// The state of the participant.
    pub async fn overview(&self) -> Result<Overview> {
        let figures = self.figures().await?;
        Ok(Overview { problems: self.problems(figures.open_issues).await?, ..figures })
    }

    /// The same without its problems, which take a second pass.
    pub async fn figures(&self) -> Result<Overview> {
        let mut peers = Vec::new();
        for side in [Side::Outbox, Side::Inbox] {
            let stream = postack_model::Kind::read_by(side).stream();
            peers.extend(read_all(
                &self.run_slow(side, "sum up the backlog", BACKLOG, &[&stream, &(side == Side::Outbox)]).await?,
                |row| {
                    Ok(Backlog {
                        side,
                        peer: row.parse()?,
                        pending: row.count()?,
                        scheduled: row.count()?,
                        deferred: row.count()?,
                        dead_letters: row.count()?,
                        unhandled_results: row.count()?,
                        replaying: row.count()?,
                        open_issues: row.count()?,
                        oldest_pending: row.maybe_time()?,
                    })
                },
            )?);
        }
        let sql = "SELECT now(), count(*) FROM {schema}.raised WHERE resolved_at IS NULL";
        let rows = self.run_slow(Side::Outbox, "count the issues", sql, &[]).await?;
        let (at, open_issues) =
            read_first(&rows, |row| Ok((row.time()?, row.count()?)))?.unwrap_or((Timestamp::MIN, 0));
        let (instances, all) = (self.live_instances().await?, Scope::all());
        let (pauses, limits) = (self.pauses(&all).await?, self.limits(&all).await?);
        let (participant, agreements) = (self.me().clone(), self.agreements().await?);
        let problems = Vec::new();
        Ok(Overview { participant, at, problems, peers, open_issues, instances, pauses, limits, agreements })
    }

    /// The last `stretches` whole stretches of `length` on both sides, oldest first.
    pub async fn activity(&self, length: Duration, stretches: usize) -> Result<Vec<Activity>> {
        let (mut found, seconds) = (Vec::new(), big(length.as_secs().clamp(1, 86_400)));
        for side in [Side::Outbox, Side::Inbox] {
            let rows =
                self.run_slow(side, "sum up the activity", ACTIVITY, &[&seconds, &big(stretches.min(1000))]).await?;
            found.extend(read_all(&rows, |row| {
                let (at, settled, rejected, failed) = (row.time()?, row.count()?, row.count()?, row.count()?);
                Ok(Activity { side, at, settled, rejected, failed, round_trip_ms: row.get()? })
            })?);
        }
        Ok(found)
    }
}
