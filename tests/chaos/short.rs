//! A short chaos run, and proof that its checker can fail.

mod broker;
mod callback;
mod cast;
mod check;
mod database;
mod endpoint;
mod failover;
mod flow;
mod inflict;
mod instance;
mod later_rules;
mod later_spoils;
mod load;
mod operator;
mod read_only;
mod report;
mod rules;
mod run;
mod schedule;
mod server;
mod spoils;
mod stage;
mod tally;
mod trace;

use std::process::Command;

use anyhow::Result;
use futures_util::future::try_join_all;

use crate::{
    broker::Layout,
    check::check,
    database::Database,
    later_spoils::LATER_SPOILS,
    operator::Repair,
    report::{ANSWER_FORGOTTEN, BREACHES, Breach, CASES, FROM_TOMBSTONE, Report},
    spoils::{FAILOVER_SPOILS, SPOILS, STRAY},
    stage::Stage,
};

#[test]
fn the_promise_holds_through_every_kind_of_fault() -> Result<()> {
    let arguments = ["--seed", "1", "--postings", "1500", "--faults", "16"];
    let output = Command::new(env!("CARGO_BIN_EXE_chaos")).args(arguments).output()?;
    let (out, err) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{out}\n{err}");
    println!("{out}");
    assert!(out.contains("\n1500 postings: "), "{out}");
    assert!(out.contains("\n16 faults inflicted:"), "{out}");
    assert!(out.contains(" 0  repairs by an operator\n"), "{out}");
    let done = ["lossy failovers", "redrive", "recall"];
    let cases =
        CASES.into_iter().map(|(name, _)| name).filter(|name| ![FROM_TOMBSTONE, ANSWER_FORGOTTEN].contains(name));
    for name in schedule::kinds(Layout::Single).into_iter().map(|(_, name, _)| name).chain(done).chain(cases) {
        assert!(out.contains(&format!("  {name}\n")) && !out.contains(&format!(" 0  {name}\n")), "no {name}:\n{out}");
    }
    Ok(())
}

#[test]
fn the_seed_decides_the_schedule() {
    let drawn = |seed| format!("{:?}", schedule::draw(seed, 50, Layout::Single));
    assert_eq!(drawn(1), drawn(1));
    assert_ne!(drawn(1), drawn(2));
}

#[test]
fn a_run_must_see_a_deferral_a_late_answer_and_a_recall() {
    assert_eq!(Report::default().unmet(), ["deferred", "answered as a dead letter", "recalled"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_checker_names_each_way_of_spoiling_the_databases() -> Result<()> {
    const POSTINGS: u64 = 600;
    for (breach, name) in BREACHES {
        let alone = LATER_SPOILS.iter().any(|&(_, spoiled)| spoiled == [breach]);
        assert!(alone || SPOILS.iter().any(|&(.., spoiled)| spoiled == breach), "nothing spoils for {name}");
    }
    let stage = Stage::set(Layout::Single, Repair::Automatic).await?;
    println!("{}", stage.versions().await?);
    run::run(&stage, POSTINGS, 7, &[]).await?;
    let clients = try_join_all(stage.databases.iter().map(Database::connect)).await?;
    for client in &clients {
        // Copies take the views' place, because they accept any change.
        for view in ["outbox", "inbox", "issues"] {
            let copy = format!(
                "ALTER VIEW postack.{view} RENAME TO true_{view};
                 CREATE TABLE postack.{view} AS TABLE postack.true_{view}"
            );
            client.batch_execute(&copy).await?;
        }
    }
    let report = check(&stage.databases, &clients, POSTINGS).await?;
    assert!(report.breaches.is_empty(), "{report}");
    let report = check(&stage.databases, &clients, POSTINGS + 1).await?;
    assert!(matches!(report.breaches[..], [(Breach::Lost, _)]), "{report}");

    let place_of = |name| stage.databases.iter().position(|database| database.part.name == name).expect("a database");
    clients[place_of("kiosk")].batch_execute(STRAY).await?;
    let report = check(&stage.databases, &clients, POSTINGS).await?;
    assert!(report.breaches.is_empty() && report.strays > 0, "{report}");

    for &(participant, spoil, expected) in SPOILS {
        let place = place_of(participant);
        clients[place].batch_execute(&format!("BEGIN; {spoil}")).await?;
        let report = check(&stage.databases, &clients, POSTINGS).await?;
        let named = !report.breaches.is_empty() && report.breaches.iter().all(|(breach, _)| *breach == expected);
        assert!(named, "after {spoil}, wanted {expected:?} alone:\n{report}");
        clients[place].batch_execute("ROLLBACK").await?;
    }

    for &(changes, expected) in FAILOVER_SPOILS.iter().chain(LATER_SPOILS) {
        try_join_all(clients.iter().map(|client| client.batch_execute("BEGIN"))).await?;
        for &(participant, change) in changes {
            clients[place_of(participant)].batch_execute(change).await?;
        }
        let report = check(&stage.databases, &clients, POSTINGS).await?;
        let kinds = BREACHES.into_iter().map(|(breach, _)| breach);
        let found: Vec<_> = kinds.filter(|kind| report.breaches.iter().any(|(breach, _)| breach == kind)).collect();
        assert_eq!(found, expected, "after {changes:?}:\n{report}");
        try_join_all(clients.iter().map(|client| client.batch_execute("ROLLBACK"))).await?;
    }
    Ok(())
}
