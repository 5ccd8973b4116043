//! Judges a run from the databases alone: postack's public views, held against the users' own tables.

use std::{collections::BTreeMap, fmt};

use anyhow::Result;
use postack::tokio_postgres::Client;

use crate::database::{Database, Side};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Breach {
    Lost,
    Doubled,
    Invented,
    Altered,
    Differing,
    Unsettled,
    ResultUnhandled,
    ResultDoubled,
    Money,
    DeadLetter,
    Issue,
}

pub const BREACHES: [(Breach, &str); 11] = [
    (Breach::Lost, "lost"),
    (Breach::Doubled, "doubled"),
    (Breach::Invented, "never sent"),
    (Breach::Altered, "altered or misdelivered"),
    (Breach::Differing, "differing verdicts"),
    (Breach::Unsettled, "unsettled"),
    (Breach::ResultUnhandled, "results not handled"),
    (Breach::ResultDoubled, "results handled twice"),
    (Breach::Money, "books out of balance"),
    (Breach::DeadLetter, "dead letters"),
    (Breach::Issue, "consistency issues"),
];

#[derive(Default)]
pub struct Report {
    posted: u64,
    ok: u64,
    rejected: u64,
    replays: i64,
    paid: i64,
    received: i64,
    /// Each with its evidence.
    pub breaches: Vec<(Breach, String)>,
}

/// What one row says of a posting.
#[derive(Debug)]
struct Entry {
    consumer: String,
    payload: Option<String>,
    verdict: Option<String>,
    result: Option<String>,
    /// Only in postack's views.
    ack: Option<String>,
    dead: bool,
}

/// Every row about one posting. Each list should have exactly one.
#[derive(Debug, Default)]
struct Trace {
    transfers: Vec<Entry>,
    outbox: Vec<Entry>,
    inbox: Vec<Entry>,
    effects: Vec<Entry>,
    answers: Vec<Entry>,
}

/// A list of a trace, and the query that fills it: producer, id, then the fields of [`Entry`]. `$1` is the participant.
type Source = (fn(&mut Trace) -> &mut Vec<Entry>, &'static str);

const AT_PRODUCER: &[Source] = &[
    (
        |trace| &mut trace.transfers,
        "SELECT $1::TEXT, id, consumer, payload::TEXT, NULL, NULL, NULL, false FROM transfers",
    ),
    (
        |trace| &mut trace.outbox,
        "SELECT $1::TEXT, id, consumer, encode(payload, 'escape'), processing, encode(result, 'escape'), ack,
                (delivery = 'DEAD_LETTER' OR result_handler = 'DEAD_LETTER') IS TRUE FROM postack.outbox",
    ),
    (
        |trace| &mut trace.answers,
        "SELECT $1::TEXT, id, consumer, NULL, verdict, result::TEXT, NULL, false FROM answers",
    ),
];

const AT_CONSUMER: &[Source] = &[
    (
        |trace| &mut trace.inbox,
        "SELECT producer, id, $1::TEXT, encode(payload, 'escape'), processing, encode(result, 'escape'), ack,
                delivery = 'DEAD_LETTER' FROM postack.inbox",
    ),
    (
        |trace| &mut trace.effects,
        "SELECT producer, id, $1::TEXT, NULL, verdict, result::TEXT, NULL, false FROM effects",
    ),
];

/// `clients` are connected to `databases`, in the same order. `postings` is how many were committed.
pub async fn check(databases: &[Database], clients: &[Client], postings: u64) -> Result<Report> {
    let mut report = Report::default();
    let mut traces = BTreeMap::<(String, String), Trace>::new();
    for (database, client) in databases.iter().zip(clients) {
        let number = async |query| anyhow::Ok(client.query_one(query, &[]).await?.try_get::<_, i64>(0)?);
        let balance = number("SELECT coalesce(sum(amount), 0)::BIGINT FROM ledger").await?;
        let sources = match database.side {
            Side::Producer => {
                report.paid -= balance;
                report.replays += number("SELECT coalesce(sum(replays), 0)::BIGINT FROM postack.outbox").await?;
                AT_PRODUCER
            }
            Side::Consumer => {
                report.received += balance;
                AT_CONSUMER
            }
        };
        for (list, query) in sources {
            for row in client.query(*query, &[&database.name]).await? {
                list(traces.entry((row.try_get(0)?, row.try_get(1)?)).or_default()).push(Entry {
                    consumer: row.try_get(2)?,
                    payload: row.try_get(3)?,
                    verdict: row.try_get(4)?,
                    result: row.try_get(5)?,
                    ack: row.try_get(6)?,
                    dead: row.try_get(7)?,
                });
            }
        }
        for row in client.query("SELECT concat_ws(' ', kind, subject, detail) FROM postack.issues", &[]).await? {
            report.breaches.push((Breach::Issue, format!("at {}: {}", database.name, row.try_get::<_, &str>(0)?)));
        }
    }
    for ((producer, id), trace) in &traces {
        report.posted += trace.transfers.len() as u64;
        match trace.outbox.first().and_then(|entry| entry.verdict.as_deref()) {
            Some("OK") => report.ok += 1,
            Some("REJECTED") => report.rejected += 1,
            _ => {}
        }
        report.breaches.extend(trace.breaches().map(|breach| (breach, format!("{id} of {producer}: {trace:?}"))));
    }
    if report.posted != postings {
        let breach = if report.posted < postings { Breach::Lost } else { Breach::Invented };
        report.breaches.push((breach, format!("{postings} transfers were committed, {} are there", report.posted)));
    }
    if report.paid != report.received {
        report.breaches.push((Breach::Money, format!("off by {}", report.received - report.paid)));
    }
    Ok(report)
}

impl Trace {
    fn breaches(&self) -> impl Iterator<Item = Breach> {
        let Self { transfers, outbox, inbox, effects, answers } = self;
        let views = || outbox.iter().chain(inbox);
        let outcomes = || views().chain(effects).chain(answers);
        let altered = differ(transfers.iter().chain(views()).map(|entry| &entry.payload))
            || differ(transfers.iter().chain(outcomes()).map(|entry| &entry.consumer));
        let pending = |entry: &Entry| entry.verdict.as_deref() == Some("PENDING");
        let verdicts = outcomes().filter(|entry| !pending(entry)).map(|entry| (&entry.verdict, &entry.result));
        let unsettled = views().any(|entry| pending(entry) || entry.ack.as_deref() != Some("ACKED_RESULT"));
        let (sent, way) = (!transfers.is_empty(), [transfers, outbox, inbox, effects]);
        [
            (Breach::Lost, sent && way.iter().any(|entries| entries.is_empty())),
            (Breach::Doubled, way.iter().any(|entries| entries.len() > 1)),
            (Breach::Invented, !sent),
            (Breach::Altered, altered),
            (Breach::Differing, differ(verdicts)),
            (Breach::Unsettled, unsettled),
            (Breach::ResultUnhandled, sent && answers.is_empty()),
            (Breach::ResultDoubled, answers.len() > 1),
            (Breach::DeadLetter, views().any(|entry| entry.dead)),
        ]
        .into_iter()
        .filter_map(|(breach, found)| found.then_some(breach))
    }
}

fn differ<T: PartialEq>(mut values: impl Iterator<Item = T>) -> bool {
    values.next().is_some_and(|first| values.any(|value| value != first))
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { posted, ok, rejected, replays, paid, received, breaches } = self;
        writeln!(out, "{posted} postings: {ok} OK, {rejected} REJECTED, {replays} replays")?;
        writeln!(out, "{paid} paid, {received} received")?;
        for (breach, name) in BREACHES {
            let found = || breaches.iter().filter(|(found, _)| *found == breach);
            writeln!(out, "{:>8}  {name}", found().count())?;
            for (_, evidence) in found().take(3) {
                writeln!(out, "            {evidence}")?;
            }
        }
        Ok(())
    }
}
