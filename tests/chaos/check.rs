//! Judges a run from the databases alone: postack's public views, held against the users' own tables.

use anyhow::Result;
use postack::tokio_postgres::Client;
use serde_json::Value;

use crate::{
    cast::Side,
    database::Database,
    later_rules,
    report::{Breach, CASES, Report},
    rules,
    trace::{self, Entry, Trace, Traces},
};

/// `clients` are connected to `databases`, in the same order. `postings` is how many were committed.
pub async fn check(databases: &[Database], clients: &[Client], postings: u64) -> Result<Report> {
    let mut report = Report::default();
    let traces = trace::gather(databases, clients).await?;
    for (database, client) in databases.iter().zip(clients) {
        let number = async |query| anyhow::Ok(client.query_one(query, &[]).await?.try_get::<_, i64>(0)?);
        let balance = number("SELECT coalesce(sum(amount), 0)::BIGINT FROM ledger").await?;
        match database.part.side {
            Side::Producer => {
                report.paid -= balance;
                report.replays += number("SELECT coalesce(sum(replays), 0)::BIGINT FROM answers").await?;
            }
            Side::Consumer => {
                report.received += balance;
                report.repeated_calls += number("SELECT coalesce(sum(times - 1), 0)::BIGINT FROM calls").await?;
            }
        }
        let issues =
            "SELECT concat_ws(' ', kind, subject, detail), kind, coalesce(body, ''), split_part(subject, '.', 3),
                      resolved_at IS NULL FROM postack.issues";
        for row in client.query(issues, &[]).await? {
            let name = database.part.name;
            let envelope: Value = serde_json::from_slice(row.try_get(2)?).unwrap_or_default();
            let trace = envelope["id"].as_str().and_then(|id| traces.get(&(name.into(), id.into())));
            match (row.try_get(1)?, trace) {
                ("unknown_posting", Some(trace)) if is_stray(name, trace, &envelope) => report.strays += 1,
                ("verdict_conflict", Some(trace)) if rules::may_conflict(trace) => report.conflicts += 1,
                ("verdict_conflict", Some(trace)) if later_rules::may_conflict(trace, &envelope) => {
                    report.conflicts += 1
                }
                ("disagreement", _) if explains_alarm(&traces, (name, row.try_get(3)?), row.try_get(4)?) => {
                    report.alarms += 1
                }
                _ => report.breaches.push((Breach::Issue, format!("at {name}: {}", row.try_get::<_, &str>(0)?))),
            }
        }
    }
    for ((producer, id), trace) in &traces {
        report.posted += trace.transfers.len() as u64;
        match trace.told().next().and_then(|entry| entry.verdict.as_deref()) {
            Some("OK") => report.ok += 1,
            Some("REJECTED") => report.rejected += 1,
            _ => {}
        }
        for (count, (_, met)) in report.cases.iter_mut().zip(CASES) {
            *count += u64::from(met(producer, trace));
        }
        report.forgotten += u64::from(!trace.forgotten.is_empty());
        if rules::rejudged(trace) {
            report.rejudged += 1;
            report.disputed += disputed(trace);
        }
        let breaches = rules::of_posting(producer, trace).chain(later_rules::of_posting(trace));
        report.breaches.extend(breaches.map(|breach| (breach, format!("{id} of {producer}: {trace:?}"))));
    }
    // A forgotten posting takes effect again when its key has moved on. The others keep their order among themselves.
    let unordered = rules::of_keys(traces.iter().filter(|(_, trace)| trace.forgotten.is_empty()));
    report.out_of_turn = rules::of_keys(traces.iter()).len().saturating_sub(unordered.len());
    report.breaches.extend(unordered);
    if report.posted != postings {
        let breach = if report.posted < postings { Breach::Lost } else { Breach::Invented };
        report.breaches.push((breach, format!("{postings} transfers were committed, {} are there", report.posted)));
    }
    let surplus = report.received + report.disputed - report.paid;
    if surplus != 0 {
        report.breaches.push((Breach::Money, format!("off by {surplus}")));
    }
    Ok(report)
}

/// Whether `consumer` has forgotten a posting of `producer`. An alarm that `is_open` needs one that no repair could mend.
fn explains_alarm(traces: &Traces, (producer, consumer): (&str, Option<&str>), is_open: bool) -> bool {
    let mut theirs = traces.iter().filter(|((name, _), _)| name == producer).map(|(_, trace)| trace);
    theirs.any(|trace| {
        trace.forgotten.iter().any(|lost| Some(&*lost.consumer) == consumer) && (!is_open || rules::rejudged(trace))
    })
}

/// Whether `envelope` is about a posting that its consumer had answered, and that `producer` has since pruned.
fn is_stray(producer: &str, trace: &Trace, envelope: &Value) -> bool {
    rules::left_outbox(producer, trace)
        && trace.answers.iter().all(|answer| envelope["header"]["consumer"] == answer.consumer)
}

/// How much more the producer has paid for a posting than its consumer has received, going by their verdicts.
fn disputed(trace: &Trace) -> i64 {
    let payload = trace.transfers.first().and_then(|entry| entry.payload.as_deref()).unwrap_or_default();
    let amount = serde_json::from_str::<Value>(payload).unwrap_or_default()["amount"].as_i64().unwrap_or_default();
    amount * (i64::from(trace.outbox.iter().any(Entry::is_ok)) - i64::from(trace.inbox.iter().any(Entry::is_ok)))
}
