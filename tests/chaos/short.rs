//! A short chaos run, and proof that its checker can fail.

mod check;
mod database;
mod inflict;
mod instance;
mod load;
mod run;
mod schedule;
mod stage;

use std::process::Command;

use anyhow::Result;
use futures_util::future::try_join_all;

use crate::{
    check::{BREACHES, Breach, check},
    database::{Database, Side},
    schedule::KINDS,
    stage::Stage,
};

#[test]
fn the_promise_holds_through_every_kind_of_fault() -> Result<()> {
    let arguments = ["--seed", "1", "--postings", "4000", "--faults", "16"];
    let output = Command::new(env!("CARGO_BIN_EXE_chaos")).args(arguments).output()?;
    let (out, err) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{out}\n{err}");
    assert!(out.contains("\n4000 postings: "), "{out}");
    for (_, name, _) in KINDS {
        assert!(out.contains(name) && !out.contains(&format!(" 0  {name}")), "no {name}:\n{out}");
    }
    Ok(())
}

#[test]
fn the_seed_decides_the_schedule() {
    let drawn = |seed| format!("{:?}", schedule::draw(seed, 50));
    assert_eq!(drawn(1), drawn(1));
    assert_ne!(drawn(1), drawn(2));
}

const SPOILS: &[(Side, &str, Breach)] = &[
    (Side::Consumer, "DELETE FROM effects", Breach::Lost),
    (Side::Consumer, "DELETE FROM postack.inbox", Breach::Lost),
    (Side::Producer, "DELETE FROM postack.outbox", Breach::Lost),
    (Side::Consumer, "INSERT INTO effects SELECT * FROM effects LIMIT 1", Breach::Doubled),
    (Side::Consumer, "INSERT INTO effects VALUES ('shop', 'stray', 'OK', '{}')", Breach::Invented),
    (Side::Consumer, "UPDATE postack.inbox SET payload = 'other'", Breach::Altered),
    (Side::Producer, "UPDATE transfers SET consumer = 'other'", Breach::Altered),
    (Side::Producer, "UPDATE postack.outbox SET processing = 'REJECTED'", Breach::Differing),
    (Side::Consumer, "UPDATE postack.inbox SET result = 'other'", Breach::Differing),
    (Side::Consumer, "UPDATE effects SET verdict = 'REJECTED'", Breach::Differing),
    (Side::Producer, "UPDATE answers SET result = '{}'", Breach::Differing),
    (Side::Producer, "UPDATE postack.outbox SET processing = 'PENDING'", Breach::Unsettled),
    (Side::Consumer, "UPDATE postack.inbox SET ack = 'ACKED_POSTING'", Breach::Unsettled),
    (Side::Producer, "DELETE FROM answers", Breach::ResultUnhandled),
    (Side::Producer, "INSERT INTO answers SELECT * FROM answers LIMIT 1", Breach::ResultDoubled),
    (Side::Producer, "INSERT INTO ledger VALUES (1)", Breach::Money),
    (Side::Consumer, "INSERT INTO ledger VALUES (1)", Breach::Money),
    (Side::Producer, "UPDATE postack.outbox SET delivery = 'DEAD_LETTER'", Breach::DeadLetter),
    (Side::Producer, "UPDATE postack.outbox SET result_handler = 'DEAD_LETTER'", Breach::DeadLetter),
    (Side::Consumer, "UPDATE postack.inbox SET delivery = 'DEAD_LETTER'", Breach::DeadLetter),
    (Side::Producer, "INSERT INTO postack.issues (kind) VALUES ('any')", Breach::Issue),
    (Side::Consumer, "INSERT INTO postack.issues (kind) VALUES ('any')", Breach::Issue),
];

#[tokio::test(flavor = "multi_thread")]
async fn the_checker_names_each_way_of_spoiling_the_databases() -> Result<()> {
    const POSTINGS: u64 = 100;
    assert!(BREACHES.iter().all(|(breach, _)| SPOILS.iter().any(|(.., spoiled)| spoiled == breach)));
    let stage = Stage::set().await?;
    println!("{}", stage.versions().await?);
    run::run(&stage, POSTINGS, &[]).await?;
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

    for &(side, spoil, expected) in SPOILS {
        let place = stage.databases.iter().position(|database| database.side == side).expect("a database");
        clients[place].batch_execute(&format!("BEGIN; {spoil}")).await?;
        let report = check(&stage.databases, &clients, POSTINGS).await?;
        let named = !report.breaches.is_empty() && report.breaches.iter().all(|(breach, _)| *breach == expected);
        assert!(named, "after {spoil}, wanted {expected:?} alone:\n{report}");
        clients[place].batch_execute("ROLLBACK").await?;
    }
    Ok(())
}
