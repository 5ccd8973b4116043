//! Why messages wait, one by one and summed up. The SQL function `explanation` works it out.

use postack_model::{Delivery, MessageId, Participant, Processing, Result, Side};
use serde::Serialize;

use super::Summary;
use crate::{
    Store,
    rows::{Columns, read_all},
    sql::column,
};

/// Why a message is not finished, and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Waiting {
    /// A word for programs, such as `no_consumer`. It is stable, and later versions may add others.
    pub code: String,
    /// Whether it needs a person.
    pub is_fault: bool,
    /// The reason in words, which may change.
    pub sentence: String,
    /// What to do next.
    pub remedy: String,
    /// The posting that has its key, if it waits for that.
    pub behind: Option<MessageId>,
}

/// Something that is wrong now.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// What it is. Where it holds up messages, the words are those for the `example`.
    #[serde(flatten)]
    pub why: Waiting,
    /// How many messages it holds up.
    pub count: u64,
    /// Their side.
    pub side: Option<Side>,
    /// Their other party.
    pub peer: Option<Participant>,
    /// One of them.
    pub example: Option<MessageId>,
}

/// The messages of one side that are failing, or are dead letters, with the same error but for its numbers.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// Names the cause for [`Filter::failure`](super::Filter::failure).
    pub id: String,
    /// Their side.
    pub side: Side,
    /// The error of one of them.
    pub error: String,
    /// How many are dead letters here.
    pub dead_letters: u64,
    /// How many wait for a retry here.
    pub retrying: u64,
    /// How many are failing or dead at their consumer, where they must be mended.
    pub at_consumer: u64,
}

const EXPLAIN: &str = "
    SELECT u.place, e.* FROM unnest($1, $2) WITH ORDINALITY AS u (id, peer, place),
    LATERAL {schema}.explanation({side}, u.id, u.peer) AS e";

/// One of each group of alike messages is explained. Postings in line for a key are counted with the posting that holds it.
const PROBLEMS: &str = "
    WITH alike AS MATERIALIZED (
        SELECT min(m.id) AS id, m.peer, count(*) + sum(CASE WHEN {turn} IN ('HELD', 'RETAKEN') THEN (
            SELECT count(*) FROM {schema}.sent AS w WHERE w.peer = m.peer AND w.order_key = m.order_key AND w.turn IN ('ASKED', 'WAITING')
        ) ELSE 0 END)::BIGINT AS count
        FROM {box} AS m WHERE m.step IN ({unfinished}) AND CASE WHEN {turn} IN ('ASKED', 'WAITING') THEN NOT EXISTS (
            SELECT 1 FROM {schema}.sent AS h WHERE h.peer = m.peer AND h.order_key = m.order_key AND h.turn IN ('HELD', 'RETAKEN')
        ) ELSE true END
        GROUP BY {alike}, {peer_cause}
        ORDER BY bool_or(m.step IN ({dead}) OR m.last_error IS NOT NULL OR {peer_cause} IS NOT NULL) DESC, count(*) DESC LIMIT 1000
    )
    SELECT e.*, a.count, a.peer, a.id FROM alike AS a, LATERAL {schema}.explanation({side}, a.id, a.peer) AS e
    WHERE e.is_fault ORDER BY a.count DESC, a.id";

const IDLE_TROUBLE: &str = "
    SELECT w.*, NULL::TEXT FROM (VALUES ('producer'), ('consumer')) AS r (role),
    LATERAL {schema}.wording({schema}.instances_cause(r.role)) AS w WHERE w.code IN ('broker_away', 'broker_refuses')";

const FAILURES: &str = "
    SELECT {failure_id}, min({error}), count(*) FILTER (WHERE m.step IN ({dead})),
        count(*) FILTER (WHERE m.last_error IS NOT NULL AND m.step NOT IN ({dead})), count(*) FILTER (WHERE m.last_error IS NULL)
    FROM {box} AS m WHERE m.step IN ({unfinished}) AND {error} IS NOT NULL GROUP BY 1 ORDER BY count(*) DESC, 1 LIMIT 100";

impl Waiting {
    fn read(row: &mut Columns) -> Result<Self> {
        let (code, is_fault, sentence, remedy) = (row.get()?, row.get()?, row.get()?, row.get()?);
        Ok(Self { code, is_fault, sentence, remedy, behind: row.get()? })
    }
}

impl Problem {
    fn without_messages(why: Waiting) -> Self {
        Self { why, count: 0, side: None, peer: None, example: None }
    }
}

impl Store {
    /// Says of each message that is not finished why it waits.
    pub async fn explain(&self, messages: impl Iterator<Item = &mut Summary>) -> Result<()> {
        let may_wait = |it: &&mut Summary| it.status.processing == Processing::Pending || it.delivery != Delivery::Sent;
        let (outbox, inbox): (Vec<_>, Vec<_>) = messages.filter(may_wait).partition(|it| it.side == Side::Outbox);
        for (side, mut messages) in
            [(Side::Outbox, outbox), (Side::Inbox, inbox)].into_iter().filter(|it| !it.1.is_empty())
        {
            let (ids, peers) =
                (column(&messages, |it| it.id.to_string()), column(&messages, |it| it.peer().to_string()));
            let rows = self.run_slow(side, "find out why messages wait", EXPLAIN, &[&ids, &peers]).await?;
            for (place, waiting) in read_all(&rows, |row| Ok((row.count::<usize>()?, Waiting::read(row)?)))? {
                messages.get_mut(place.wrapping_sub(1)).into_iter().for_each(|it| it.waiting = Some(waiting.clone()));
            }
        }
        Ok(())
    }

    /// What is wrong now: one entry for each side, peer and cause, and one for the open issues.
    pub(super) async fn problems(&self, open_issues: u64) -> Result<Vec<Problem>> {
        let (to, mut problems) = ("find out what is wrong", Vec::<Problem>::new());
        for side in [Side::Outbox, Side::Inbox] {
            for found in read_all(&self.run_slow(side, to, PROBLEMS, &[]).await?, |row| {
                let (why, count) = (Waiting::read(row)?, row.count()?);
                Ok(Problem { why, count, side: Some(side), peer: row.get()?, example: row.get()? })
            })? {
                let is_same =
                    |it: &&mut Problem| (it.side, &it.peer, &it.why.code) == (found.side, &found.peer, &found.why.code);
                match problems.iter_mut().find(is_same) {
                    Some(same) => same.count += found.count,
                    None => problems.push(found),
                }
            }
        }
        for why in read_all(&self.run_slow(Side::Outbox, to, IDLE_TROUBLE, &[]).await?, Waiting::read)? {
            if problems.iter().all(|it| it.why.code != why.code) {
                problems.push(Problem::without_messages(why));
            }
        }
        if open_issues > 0 {
            problems.push(Problem::without_messages(Waiting {
                code: "open_issues".into(),
                is_fault: true,
                sentence: format!("Issues that nobody has resolved: {open_issues}."),
                remedy: "Read them with `postack issues`. Each says what to do.".into(),
                behind: None,
            }));
        }
        Ok(problems)
    }

    /// The 100 most frequent causes of failure on each side.
    pub async fn failures(&self) -> Result<Vec<Failure>> {
        let mut failures = Vec::new();
        for side in [Side::Outbox, Side::Inbox] {
            failures.extend(read_all(&self.run_slow(side, "group the failures", FAILURES, &[]).await?, |row| {
                let (id, error, dead_letters, retrying) = (row.get()?, row.get()?, row.count()?, row.count()?);
                Ok(Failure { id, side, error, dead_letters, retrying, at_consumer: row.count()? })
            })?);
        }
        Ok(failures)
    }
}
