//! `postack reconcile`.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::Result;
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use postack::internal::text::in_reading_order;
use postack::{
    Admin, Difference, DifferenceKind, Outcome, Participant, Progress, Reconcile, Reconciliation, Timestamp,
};
use serde_json::{Value, json};

use crate::{
    output::{self, Unwritable, remark, say},
    settings::{Common, values},
};

#[derive(Args)]
#[command(after_help = "Examples:
  postack reconcile
  postack reconcile --peer bank --since 2026-03-01T02:00:00Z --repair

Run it against the producer's database, with the producer's settings for the broker.
The exit code is 0 if the two sides agree, 3 if they differ, and 1 if it could not tell.")]
pub(crate) struct ReconcileCommand {
    /// Only with this consumer
    #[arg(long, value_name = "NAME")]
    pub(crate) peer: Option<Participant>,
    /// Only what was posted or settled since this time, or this long ago
    #[arg(long, value_name = "TIME", value_parser = values::time_ago)]
    pub(crate) since: Option<Timestamp>,
    /// Replay what a consumer has forgotten, wait for its answers, and compare again
    #[arg(long)]
    pub(crate) repair: bool,
}

const DIFFER: u8 = 3;

impl ReconcileCommand {
    pub(crate) fn what(&self) -> Reconcile {
        let what = self.peer.clone().into_iter().fold(Reconcile::all(), Reconcile::peer);
        self.since.into_iter().fold(what, Reconcile::since).repair(self.repair)
    }

    pub(crate) async fn run(self, common: &Common) -> Result<ExitCode> {
        let admin = Admin::connect(common.with_nats(common.config()?.migrate(false))?).await?;
        let bar = ProgressBar::new_spinner().with_style(ProgressStyle::with_template("{spinner} {msg}")?);
        // Differences are printed as they are found, because there may be more than memory holds.
        let (mut printer, mut printed) = (Printer { json: common.json, count: 0 }, Ok(()));
        let mut shown_at = std::time::Instant::now();
        let tell = |Progress { peer, compared, found, .. }: Progress<'_>| {
            let news = format!("{compared} postings compared with {peer}");
            if bar.is_hidden() && shown_at.elapsed().as_secs() >= 2 {
                remark(&news);
                shown_at = std::time::Instant::now();
            }
            bar.set_message(news);
            if printed.is_ok() && !found.is_empty() {
                printed = bar.suspend(|| found.iter().try_for_each(|difference| printer.print(difference)));
            }
        };
        let reports = admin.reconcile_with(&self.what(), tell).await;
        bar.finish_and_clear();
        let reports = reports?;
        printed?;
        printer.end(&reports)?;
        for error in reports.iter().filter_map(|report| report.error.as_ref()) {
            remark(format_args!("error: {error}"));
        }
        Ok(match outcome(&reports) {
            Outcome::Agree => ExitCode::SUCCESS,
            Outcome::Differ => DIFFER.into(),
            _ => ExitCode::FAILURE,
        })
    }
}

/// A difference with one consumer outweighs not knowing about another.
fn outcome(reports: &[Reconciliation]) -> Outcome {
    let is_met = |outcome: &Outcome| reports.iter().any(|report| report.outcome == *outcome);
    [Outcome::Differ, Outcome::Unknown].into_iter().find(is_met).unwrap_or(Outcome::Agree)
}

/// All but the differences, which stand in one list for all consumers.
fn summary(reports: &[Reconciliation]) -> Value {
    let mut peers = json!(reports);
    peers
        .as_array_mut()
        .into_iter()
        .flatten()
        .filter_map(Value::as_object_mut)
        .for_each(|it| drop(it.remove("differences")));
    json!({ "outcome": outcome(reports), "peers": peers })
}

/// What the command prints as JSON, but with only as many differences as the reports hold.
pub(crate) fn document(reports: &[Reconciliation]) -> Value {
    let mut document = summary(reports);
    document["differences"] = json!(reports.iter().flat_map(|report| &report.differences).collect::<Vec<_>>());
    document
}

struct Printer {
    json: bool,
    count: u64,
}

impl Printer {
    const OPENING: &str = r#"{"differences":["#;

    fn print(&mut self, difference: &Difference) -> Result<()> {
        self.count += 1;
        if self.json {
            let before = if self.count == 1 { Self::OPENING } else { "," };
            return Ok(write!(io::stdout(), "{before}{}", in_reading_order(&json!(difference).to_string()))
                .map_err(Unwritable)?);
        }
        print_difference(difference)
    }

    fn end(&self, reports: &[Reconciliation]) -> Result<()> {
        if self.json {
            let rest = summary(reports).to_string();
            return Ok(say!("{}],{}", if self.count == 0 { Self::OPENING } else { "" }, &rest[1..])?);
        }
        reports.iter().try_for_each(print)
    }
}

fn print_difference(
    Difference { peer, id, kind, inception_datum, at_producer, at_consumer, .. }: &Difference,
) -> Result<()> {
    let [here, there] = [at_producer, at_consumer].map(|held| held.as_deref().unwrap_or("nothing"));
    let answer = if *kind == DifferenceKind::VerdictDiffers && here == there { " with another answer" } else { "" };
    Ok(say!("{kind}  {id}  posted {}, {here} here, {there}{answer} at {peer}", output::second(*inception_datum))?)
}

pub(crate) fn print(report: &Reconciliation) -> Result<()> {
    let Reconciliation { peer, compared, until, replayed, .. } = report;
    let since = report.since.map_or("the beginning".into(), output::second);
    let range = format!("{compared} settled postings from {since} to {}", output::second(*until));
    let found = [
        (report.consumer_forgot, "forgotten by the consumer"),
        (report.producer_forgot, "forgotten by the producer"),
        (report.content_differs, "with other content"),
        (report.verdict_differs, "with another verdict"),
        (*replayed, "replayed"),
    ];
    let found: Vec<_> =
        found.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}")).collect();
    match report.outcome {
        Outcome::Agree if found.is_empty() => say!("{peer} agrees on {range}.")?,
        Outcome::Agree => say!("{peer} now agrees on {range}: {}.", found.join(", "))?,
        Outcome::Differ => say!("{peer} differs, among {range}: {}.", found.join(", "))?,
        _ => return Ok(say!("Cannot tell whether {peer} agrees.")?),
    }
    if let Some(time) = report.pruned_until.filter(|&until| report.since <= Some(until)).map(output::second) {
        say!("The outbox may be pruned up to {time}, so up to then only the postings that it holds were compared.")?;
    }
    if !report.left.is_empty() {
        say!("These still differ after the repair, and `postack issues` says what to do:")?;
        report.left.iter().try_for_each(print_difference)?;
    } else if report.outcome == Outcome::Differ && report.differences.iter().any(|difference| difference.repairable) {
        say!("With --repair, {peer} handles again what it has forgotten.")?;
    }
    Ok(())
}
