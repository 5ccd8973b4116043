//! Gathers what the databases say of each posting.

use std::{collections::BTreeMap, time::SystemTime};

use anyhow::Result;
use futures_util::future::try_join_all;
use postack::tokio_postgres::{Client, Row, types::Type};

use crate::{cast::Side, database::Database};

/// By producer and id.
pub type Traces = BTreeMap<(String, String), Trace>;

/// Every row about one posting. No list should have more than one.
#[derive(Debug, Default)]
pub struct Trace {
    pub transfers: Vec<Entry>,
    pub outbox: Vec<Entry>,
    pub inbox: Vec<Entry>,
    pub effects: Vec<Entry>,
    pub answers: Vec<Entry>,
    pub terms: Option<Terms>,
    pub runs: Vec<Run>,
    /// What `cancel` said, if it was called.
    pub cancelled: Option<bool>,
    /// The verdicts that its consumer gave and then lost in a failover. There may be several.
    pub forgotten: Vec<Entry>,
    /// Whether its producer raised `verdict_conflict` about it.
    pub conflict: bool,
    /// Whether an operator redrove it at its consumer.
    pub redriven: bool,
    /// The kind of handler whose effect left it deferred.
    pub deferred_by: Option<String>,
    /// The writes that the callback made with its answer. `dead` marks a dead letter that came before the limit.
    pub callbacks: Vec<Entry>,
    /// Whether the callback answered it as a dead letter.
    pub answered_late: bool,
    /// Every try of the callback. There may be several.
    pub tries: Vec<Try>,
    pub recall: Option<Recall>,
    /// Whether a request for it reached a URL, even one that failed.
    pub visited: bool,
}

/// As in the table `tries`.
#[derive(Debug)]
pub struct Try {
    pub kind: String,
    pub outcome: String,
}

/// What `postack.recall` said.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recall {
    Cancelled,
    Asked,
    Settled,
    /// The command takes postings by their type, and does not say what became of each.
    ByCommand,
}

/// What one row says of a posting.
#[derive(Debug)]
pub struct Entry {
    pub consumer: String,
    pub key: Option<String>,
    pub payload: Option<String>,
    pub verdict: Option<String>,
    /// None if it is empty.
    pub result: Option<String>,
    pub reason: Option<String>,
    pub result_pruned: bool,
    /// Only in postack's views.
    pub ack: Option<String>,
    pub dead: bool,
}

/// When the producer posted it, and what times it asked for.
#[derive(Debug)]
pub struct Terms {
    pub poster: i64,
    pub place: i64,
    pub posted_at: SystemTime,
    pub not_before: Option<SystemTime>,
    pub expires_at: Option<SystemTime>,
}

/// When the consumer's handler made an effect. A deferred posting keeps its key, so its run ends with the answer.
#[derive(Debug)]
pub struct Run {
    pub place: i64,
    pub began_at: SystemTime,
    pub ended_at: SystemTime,
}

/// How to add a row to a trace, and the query for the rows, which begin with producer and id. `$1` is the participant.
type Source = (fn(&mut Trace, &Row), &'static str);

const AT_PRODUCER: &[Source] = &[
    (
        |trace, row| {
            trace.transfers.push(entry(row));
            let (place, posted_at) = (row.get("place"), row.get("posted_at"));
            let (not_before, expires_at) = (row.get("not_before"), row.get("expires_at"));
            trace.terms = Some(Terms { poster: row.get("poster"), place, posted_at, not_before, expires_at });
        },
        "SELECT $1::TEXT, id, consumer, key, payload::TEXT, NULL, NULL, NULL, false, NULL, false,
                poster, place, posted_at, not_before, expires_at FROM transfers",
    ),
    (
        |trace, row| trace.outbox.push(entry(row)),
        "SELECT $1::TEXT, id, consumer, key, encode(payload, 'escape'), processing,
                nullif(encode(result, 'escape'), ''), reason, result_pruned, ack,
                (delivery = 'DEAD_LETTER' OR result_handler = 'DEAD_LETTER') IS TRUE FROM postack.outbox",
    ),
    (
        |trace, row| trace.answers.push(entry(row)),
        "SELECT $1::TEXT, id, consumer, key, NULL, verdict, result::TEXT, reason, pruned, NULL, false FROM answers",
    ),
    (|trace, row| trace.cancelled = row.get("cancelled"), "SELECT $1::TEXT, id, cancelled FROM cancels"),
    (
        |trace, row| {
            trace.recall = Some(match row.get("said") {
                Some("CANCELLED") => Recall::Cancelled,
                Some("ASKED") => Recall::Asked,
                Some(_) => Recall::Settled,
                None => Recall::ByCommand,
            });
        },
        "SELECT $1::TEXT, id, said FROM recalls",
    ),
    (
        |trace, row| trace.forgotten.push(entry(row)),
        "SELECT $1::TEXT, id, consumer, NULL, NULL, verdict, result, reason, false, NULL, false FROM forgotten",
    ),
    (
        |trace, _| trace.conflict = true,
        "SELECT $1::TEXT, convert_from(body, 'UTF8')::JSONB ->> 'id' FROM postack.issues WHERE kind = 'verdict_conflict'",
    ),
];

const AT_CONSUMER: &[Source] = &[
    (
        |trace, row| trace.inbox.push(entry(row)),
        "SELECT producer, id, $1::TEXT, key, encode(payload, 'escape'), processing,
                nullif(encode(result, 'escape'), ''), reason, false, ack, delivery = 'DEAD_LETTER' FROM postack.inbox",
    ),
    (
        |trace, row| {
            trace.effects.push(entry(row));
            let (place, began_at, ended_at) = (row.get("place"), row.get("began_at"), row.get("ended_at"));
            trace.runs.push(Run { place, began_at, ended_at });
            trace.deferred_by = row.get("deferred_by");
        },
        "SELECT producer, id, $1::TEXT, key, payload::TEXT, verdict, result::TEXT, NULL, false, NULL, false,
                place, began_at, deferred_by, greatest(
                    ended_at, (SELECT max(c.at) FROM callbacks AS c WHERE c.producer = e.producer AND c.id = e.id)
                ) AS ended_at FROM effects AS e",
    ),
    (
        |trace, row| {
            trace.callbacks.push(entry(row));
            trace.answered_late = row.get("was_dead");
        },
        "SELECT producer, id, $1::TEXT, NULL, NULL, verdict, result::TEXT, NULL, false, NULL,
                (was_dead AND at < defer_until) IS TRUE, was_dead FROM callbacks",
    ),
    (
        |trace, row| trace.tries.push(Try { kind: row.get("kind"), outcome: row.get("outcome") }),
        "SELECT DISTINCT producer, id, $1::TEXT, kind, outcome FROM tries",
    ),
    (|trace, _| trace.visited = true, "SELECT producer, id, $1::TEXT FROM visits"),
    (
        |trace, _| trace.redriven = true,
        r#"SELECT producer, id, $1::TEXT FROM postack.inbox WHERE type = 'stubborn' AND audit @> '[{"action": "redriven"}]'"#,
    ),
];

fn entry(row: &Row) -> Entry {
    Entry {
        consumer: row.get(2),
        key: row.get(3),
        payload: row.get(4),
        verdict: row.get(5),
        result: row.get(6),
        reason: row.get(7),
        result_pruned: row.get(8),
        ack: row.get(9),
        dead: row.get(10),
    }
}

/// `clients` are connected to `databases`, in the same order.
pub async fn gather(databases: &[Database], clients: &[Client]) -> Result<Traces> {
    // All at once, because the test of the checker gathers a hundred times.
    let reads = databases.iter().zip(clients).flat_map(|(database, client)| {
        let sources = if database.part.side == Side::Producer { AT_PRODUCER } else { AT_CONSUMER };
        sources.iter().map(move |&(add, query)| async move {
            anyhow::Ok((add, client.query_typed(query, &[(&database.part.name, Type::TEXT)]).await?))
        })
    });
    let mut traces = Traces::new();
    for (add, rows) in try_join_all(reads).await? {
        for row in rows {
            add(traces.entry((row.try_get(0)?, row.try_get(1)?)).or_default(), &row);
        }
    }
    Ok(traces)
}

impl Entry {
    pub fn is_ok(&self) -> bool {
        self.verdict.as_deref() == Some("OK")
    }

    /// Whether both give the same verdict, answer and reason.
    pub fn agrees_with(&self, other: &Self) -> bool {
        (&self.verdict, &self.result, &self.reason) == (&other.verdict, &other.result, &other.reason)
    }
}

impl Trace {
    /// The rows in postack's views.
    pub fn views(&self) -> impl Iterator<Item = &Entry> {
        self.outbox.iter().chain(&self.inbox)
    }

    /// The rows in which postack gives its verdict.
    pub fn told(&self) -> impl Iterator<Item = &Entry> {
        self.views().chain(&self.answers)
    }

    /// The rows at the producer that give a verdict.
    pub fn at_producer(&self) -> impl Iterator<Item = &Entry> {
        self.outbox.iter().chain(&self.answers)
    }

    /// The rows at the consumer that give a verdict.
    pub fn at_consumer(&self) -> impl Iterator<Item = &Entry> {
        let judged = self.effects.iter().filter(|effect| effect.verdict.as_deref() != Some("PENDING"));
        self.inbox.iter().chain(judged).chain(&self.callbacks)
    }

    /// Whether a handler or the callback has written for it, or a URL was called.
    pub fn was_acted_on(&self) -> bool {
        !self.effects.is_empty() || !self.callbacks.is_empty() || self.visited
    }

    /// Whether such a try of the callback had this outcome.
    pub fn was_tried(&self, kind: &str, outcome: &str) -> bool {
        self.tries.iter().any(|it| it.kind == kind && it.outcome == outcome)
    }

    /// Whether postack gives this reason anywhere.
    pub fn refused_as(&self, reason: &str) -> bool {
        self.told().any(|entry| entry.reason.as_deref() == Some(reason))
    }
}
