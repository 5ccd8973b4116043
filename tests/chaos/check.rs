//! Judges a run from the databases alone: postack's public views, held against the users' own tables.

use anyhow::Result;
use postack::tokio_postgres::Client;
use serde_json::Value;

use crate::{
    database::{Database, Side},
    report::{Breach, CASES, Report},
    rules,
    trace::{self, Traces},
};

/// `clients` are connected to `databases`, in the same order. `postings` is how many were committed.
pub async fn check(databases: &[Database], clients: &[Client], postings: u64) -> Result<Report> {
    let mut report = Report::default();
    let traces = trace::gather(databases, clients).await?;
    for (database, client) in databases.iter().zip(clients) {
        let number = async |query| anyhow::Ok(client.query_one(query, &[]).await?.try_get::<_, i64>(0)?);
        let balance = number("SELECT coalesce(sum(amount), 0)::BIGINT FROM ledger").await?;
        match database.side {
            Side::Producer => {
                report.paid -= balance;
                report.replays += number("SELECT coalesce(sum(replays), 0)::BIGINT FROM answers").await?;
            }
            Side::Consumer => report.received += balance,
        }
        let issues = "SELECT concat_ws(' ', kind, subject, detail), kind, coalesce(body, '') FROM postack.issues";
        for row in client.query(issues, &[]).await? {
            if row.try_get::<_, &str>(1)? == "unknown_posting" && is_stray(&traces, &database.name, row.try_get(2)?) {
                report.strays += 1;
            } else {
                report.breaches.push((Breach::Issue, format!("at {}: {}", database.name, row.try_get::<_, &str>(0)?)));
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
        let breaches = rules::of_posting(producer, trace);
        report.breaches.extend(breaches.map(|breach| (breach, format!("{id} of {producer}: {trace:?}"))));
    }
    report.breaches.extend(rules::of_keys(&traces));
    if report.posted != postings {
        let breach = if report.posted < postings { Breach::Lost } else { Breach::Invented };
        report.breaches.push((breach, format!("{postings} transfers were committed, {} are there", report.posted)));
    }
    if report.paid != report.received {
        report.breaches.push((Breach::Money, format!("off by {}", report.received - report.paid)));
    }
    Ok(report)
}

/// Whether `envelope` is about a posting that its consumer had answered, and that `producer` has since pruned.
fn is_stray(traces: &Traces, producer: &str, envelope: &[u8]) -> bool {
    let envelope: Value = serde_json::from_slice(envelope).unwrap_or_default();
    let trace = envelope["id"].as_str().and_then(|id| traces.get(&(producer.into(), id.into())));
    trace.is_some_and(|trace| {
        rules::left_outbox(producer, trace)
            && trace.answers.iter().all(|answer| envelope["header"]["consumer"] == answer.consumer)
    })
}
