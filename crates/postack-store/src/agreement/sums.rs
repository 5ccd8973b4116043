//! The fingerprints of slices, and the postings in them. Both sides compute them with the same statements.

use std::time::{Duration, SystemTime};

use postack_model::{
    MessageId, Participant, Result, Side, Timestamp,
    agreement::{Entry, Slice, Sum},
};

use crate::{
    Store,
    rows::{Columns, read_all},
    sql::{Params, big, column},
    store::Statement,
};

/// Its first 8 digits place a posting in a part, and the next 13 go into the sum.
macro_rules! hash {
    () => {
        "{schema}.sha256_hex(convert_to(
            m.id || E'\\n' || coalesce(m.digest, '') || E'\\n' || m.processing || E'\\n' || coalesce(m.reason, ''), 'UTF8'))"
    };
}

/// Reading all of every large answer would take too long, so its length and its start stand for it.
macro_rules! answer_hash {
    () => {
        "CASE WHEN NOT m.pruned THEN ('x' || left({schema}.sha256_hex(
            convert_to(m.id || E'\\n' || octet_length(m.answer)::TEXT || E'\\n', 'UTF8') || substring(m.answer, 1, 1024)
        ), 13))::BIT(52)::BIGINT END"
    };
}

macro_rules! entry {
    () => {
        concat!(
            "m.id, m.inception_datum, coalesce(m.digest, ''),
             CASE WHEN m.step IN ('DEFERRED', 'DEAD_DEFERRED') THEN 'DEFERRED' ELSE m.processing END, m.reason, ",
            answer_hash!()
        )
    };
}

/// `$6` says whether the slices are split.
static SUMS: Statement = Statement {
    to: "sum up postings",
    sql: concat!(
        "SELECT s.place - 1, g.digit, g.count, g.verdicts, g.answers
         FROM unnest($2, $3, $4, $5) WITH ORDINALITY AS s (from_time, to_time, prefix, most, place), LATERAL (
             SELECT CASE WHEN $6 THEN substr(r.hash, length(s.prefix) + 1, 1) ELSE '' END AS digit, count(*) AS count,
                 (sum(('x' || substr(r.hash, 9, 13))::BIT(52)::BIGINT) % 4503599627370496)::BIGINT AS verdicts,
                 CASE WHEN count(r.answer) = count(*) THEN (sum(r.answer) % 4503599627370496)::BIGINT END AS answers
             FROM (
                 SELECT ",
        hash!(),
        " AS hash, ",
        answer_hash!(),
        " AS answer FROM {box} AS m
                 WHERE {settled_with_peer} AND m.inception_datum >= s.from_time AND m.inception_datum < s.to_time
                 ORDER BY m.inception_datum LIMIT s.most
             ) AS r WHERE left(r.hash, length(s.prefix)) = s.prefix GROUP BY 1
         ) AS g"
    ),
};

static LIST: Statement = Statement {
    to: "list postings",
    sql: concat!(
        "SELECT ",
        entry!(),
        " FROM {box} AS m
         WHERE {settled_with_peer} AND m.inception_datum >= $2 AND m.inception_datum < $3
             AND (m.inception_datum > $2 OR m.id || '' > $4) AND ('' = ANY ($5) OR left(",
        hash!(),
        ", $6::INT4) = ANY ($5))
         ORDER BY m.inception_datum, m.id LIMIT $7"
    ),
};

static FIND: Statement = Statement {
    to: "look for postings",
    sql: concat!(
        "SELECT ",
        entry!(),
        " FROM unnest($2) AS u (id) JOIN {box} AS m ON {same_id} WHERE m.peer || '' = $1"
    ),
};

static CUTS: Statement = Statement {
    to: "divide the outbox",
    sql: "SELECT inception_datum FROM (
              SELECT inception_datum, row_number() OVER (ORDER BY inception_datum) AS number FROM (
                  SELECT m.inception_datum FROM {box} AS m
                  WHERE {settled_with_peer} AND m.inception_datum >= $2 AND m.inception_datum < $3
                  ORDER BY m.inception_datum LIMIT $4 * $5
              ) AS page
          ) AS numbered WHERE number % $4 = 0 ORDER BY number",
};

/// A posting that waits for its result handler is due no earlier than it was settled. One that was replayed on command
/// may have been handled anew.
const SETTLED_LATE: &str = "
    SELECT min(inception_datum), max(inception_datum) FROM (
        SELECT m.inception_datum FROM {box} AS m
        WHERE m.step IN ('DONE', 'HANDLE', 'DEAD_HANDLE') AND m.lane IN ('OK', 'REJECTED', '', 'new') AND m.due_at >= $2
            AND m.settled_at >= $2 AND m.peer || '' = $1
        UNION ALL
        SELECT m.inception_datum FROM {box} AS m WHERE m.confirmed_at >= $2 AND m.peer || '' = $1
    ) AS settled WHERE inception_datum < $2 GROUP BY date_trunc('second', inception_datum) ORDER BY 1 LIMIT $3";

static RECENTLY_SETTLED_LATE: Statement = Statement { to: "divide the outbox", sql: SETTLED_LATE };

const MICROSECOND: Duration = Duration::from_micros(1);

impl Store {
    /// The sums of `slices`, or of their parts if they are `split`. Those that are empty have none.
    pub async fn sums(&self, side: Side, peer: &Participant, slices: &[Slice], split: bool) -> Result<Vec<Sum>> {
        let params: Params = &[
            &peer.as_str(),
            &column(slices, |slice| SystemTime::from(slice.from)),
            &column(slices, |slice| SystemTime::from(slice.to)),
            &column(slices, |slice| slice.prefix.as_str()),
            &column(slices, |slice| big(slice.most)),
            &split,
        ];
        read_all(&self.run(side, &SUMS, params).await?, |row| {
            let (place, digit): (u32, _) = (row.count()?, u32::from_str_radix(row.get()?, 16).ok());
            let place = digit.map_or(place, |digit| place * Slice::PARTS as u32 + digit);
            let (count, verdicts) = (row.count()?, row.count()?);
            Ok(Sum { place, count, verdicts, answers: row.get::<Option<i64>>()?.map(i64::unsigned_abs) })
        })
    }

    /// Up to `rows` of the postings in `slices` that come after `after`, by time and id. The slices must be in order of
    /// time, and those of one stretch must have prefixes of one length.
    pub async fn list_entries(
        &self,
        side: Side,
        peer: &Participant,
        slices: &[Slice],
        after: Option<&(Timestamp, MessageId)>,
        rows: usize,
    ) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for alike in slices.chunk_by(|a, b| (a.from, a.to) == (b.from, b.to)) {
            let Slice { from, to, prefix, .. } = &alike[0];
            let (from, id) = after.filter(|(at, _)| at >= from).map_or((from, ""), |(at, id)| (at, id.as_str()));
            if from < to && entries.len() < rows {
                let params: Params = &[
                    &peer.as_str(),
                    &SystemTime::from(*from),
                    &SystemTime::from(*to),
                    &id,
                    &column(alike, |slice| slice.prefix.as_str()),
                    &big(prefix.len()),
                    &big(rows - entries.len()),
                ];
                entries.extend(read_all(&self.run(side, &LIST, params).await?, read_entry)?);
            }
        }
        Ok(entries)
    }

    /// Those of the postings `ids` that this side holds for `peer`, settled or not, by id.
    pub async fn find_entries(&self, side: Side, peer: &Participant, ids: &[MessageId]) -> Result<Vec<Entry>> {
        let rows = self.run(side, &FIND, &[&peer.as_str(), &column(ids, MessageId::as_str)]).await?;
        let mut entries = read_all(&rows, read_entry)?;
        entries.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(entries)
    }

    /// The ends of up to `most` stretches from `from` on, which each hold `each` of the outbox's settled postings to `peer`.
    /// A stretch is larger if its last instant has more. If fewer are full before `to`, the last end is `to`.
    pub async fn cuts(
        &self,
        peer: &Participant,
        (from, to): (Timestamp, Timestamp),
        each: usize,
        most: usize,
    ) -> Result<Vec<Timestamp>> {
        let params: Params = &[&peer.as_str(), &SystemTime::from(from), &SystemTime::from(to), &big(each), &big(most)];
        let mut cuts = read_all(&self.run(Side::Outbox, &CUTS, params).await?, |row| Ok(row.time()? + MICROSECOND))?;
        cuts.extend((cuts.len() < most).then_some(to));
        cuts.dedup();
        Ok(cuts)
    }

    /// Stretches of time before `since`, in order, that hold every posting to `peer` which was settled after it.
    pub async fn settled_late(
        &self,
        peer: &Participant,
        since: Timestamp,
        now: Timestamp,
    ) -> Result<Vec<(Timestamp, Timestamp)>> {
        const MOST: usize = 10_000;
        let params: Params = &[&peer.as_str(), &SystemTime::from(since), &big(MOST)];
        let rows = match now.since(since) < Duration::from_secs(120) {
            true => self.run(Side::Outbox, &RECENTLY_SETTLED_LATE, params).await?,
            false => self.run_slow(Side::Outbox, RECENTLY_SETTLED_LATE.to, SETTLED_LATE, params).await?,
        };
        let mut stretches = read_all(&rows, |row| Ok((row.time()?, row.time()? + MICROSECOND)))?;
        if let Some((_, to)) = stretches.get_mut(MOST - 1) {
            *to = since;
        }
        Ok(stretches)
    }
}

fn read_entry(row: &mut Columns) -> Result<Entry> {
    Ok(Entry {
        id: row.parse()?,
        inception_datum: row.time()?,
        digest: row.get()?,
        state: row.get()?,
        reason: row.get()?,
        answer: row.get::<Option<i64>>()?.map(i64::unsigned_abs),
    })
}
