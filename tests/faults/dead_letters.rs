//! Dead letters are kept, logged once, and wait for an operator.

use postack::{Action, Filter};
use postack_testkit::Process;
use postack_tests::prelude::*;

use crate::{DEAD, assert_others_settled_once, order, shop_and_bank, spawn_consumer, spawn_producer, terminated};

const SETTINGS: &[&str] = &["--max-attempts", "2"];
const BREAK: &str = "INSERT INTO broken VALUES ('mended'), ('ended')";

fn postings() -> [Posting; 3] {
    ["mended", "ended", "fine"].map(|id| order(id, id))
}

/// Stops the processes, and checks that between them they logged one error for each dead letter, and no other.
async fn assert_logged_once(processes: [Process; 2], cause: &str) {
    let mut log = String::new();
    for process in processes {
        log += &terminated(process).await;
    }
    let errors: Vec<_> = log.lines().filter(|line| line.split_whitespace().nth(1) == Some("ERROR")).collect();
    assert_eq!(errors.len(), 2, "{log}");
    for id in ["mended", "ended"] {
        let tells = |line: &&str| line.contains("dead letter") && line.contains(&format!("{cause} {id}"));
        assert!(errors.iter().any(tells), "{log}");
    }
}

async fn mend_one_and_end_the_other(party: &Party) {
    party.execute("DELETE FROM broken").await;
    let admin = party.admin().await;
    for (action, id, note) in [(Action::Redrive, "mended", "opened it"), (Action::Reject, "ended", "gave up")] {
        assert_eq!(admin.act(action, &Filter::all().id(id.parse().unwrap()), note).await.unwrap(), 1);
    }
}

async fn assert_audited(party: &Party, view: &str, id: &str, entry: Value) {
    let query = format!("SELECT audit::TEXT FROM postack.{view} WHERE id = '{id}' AND audit @> '[{entry}]'");
    assert_eq!(party.rows(&query).await.len(), 1, "{}: {id} has no {entry}", party.name);
}

#[tokio::test]
async fn consumers_dead_letters_are_kept_logged_once_and_redriven_or_ended() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world).await;
    bank.execute(BREAK).await;
    let (producer, _relay) = shop.produce().await;
    let first = [spawn_consumer(&bank, SETTINGS).await, spawn_consumer(&bank, SETTINGS).await];
    producer.send_many(postings()).await.unwrap();
    let kept = format!(
        "SELECT convert_from(payload, 'UTF8'), processing, attempts FROM {DEAD}
         AND last_error LIKE '%no account for ' || id || '%' ORDER BY id"
    );
    bank.until_rows(&kept, &["ended|PENDING|2", "mended|PENDING|2"]).await;
    assert_others_settled_once(&shop, &bank, 1).await;
    assert_logged_once(first, "no account for").await;

    let later = spawn_consumer(&bank, SETTINGS).await;
    shop.until_count("postack.outbox WHERE delivery = 'SENT'", 3).await;
    assert_eq!(shop.admin().await.act(Action::Replay, &Filter::all(), "").await.unwrap(), 2);
    shop.until_count("postack.outbox WHERE processing = 'PENDING' AND audit::TEXT LIKE '%no account for%'", 2).await;
    assert_eq!(bank.rows(&kept).await, ["ended|PENDING|2", "mended|PENDING|2"]);

    mend_one_and_end_the_other(&bank).await;
    assert_eq!(shop.verdict(&producer, "mended").await, Verdict::ok("mended"));
    assert_eq!(shop.verdict(&producer, "ended").await.reason(), Some(&Reason::Abandoned));
    shop.assert_settled_once(&bank, 3).await;
    for (party, view) in [(&bank, "inbox"), (&shop, "outbox")] {
        assert_audited(party, view, "mended", json!({"by": "bank", "action": "redriven", "detail": "opened it"})).await;
        assert_audited(party, view, "ended", json!({"by": "bank", "action": "abandoned", "detail": "gave up"})).await;
    }
    let log = terminated(later).await;
    assert!(!log.contains("dead letter"), "{log}");
}

#[tokio::test]
async fn result_handlers_dead_letters_are_kept_logged_once_and_redriven_or_ended() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world).await;
    shop.execute(BREAK).await;
    let _consumer = bank.consume(apply).await;
    let first = [spawn_producer(&shop, SETTINGS).await, spawn_producer(&shop, SETTINGS).await];
    shop.producer().await.send_many(postings()).await.unwrap();
    let kept = "SELECT convert_from(result, 'UTF8'), processing, result_handler_attempts FROM postack.outbox
                WHERE result_handler = 'DEAD_LETTER' AND last_error LIKE '%no order for ' || id || '%' ORDER BY id";
    shop.until_rows(kept, &["ended|OK|2", "mended|OK|2"]).await;
    assert_logged_once(first, "no order for").await;

    let later = spawn_producer(&shop, SETTINGS).await;
    mend_one_and_end_the_other(&shop).await;
    let states = "SELECT id, processing, result_handler FROM postack.outbox ORDER BY id";
    shop.until_rows(states, &["ended|OK|ABANDONED", "fine|OK|DONE", "mended|OK|DONE"]).await;
    assert_eq!(shop.rows("SELECT id FROM effects ORDER BY id").await, ["fine", "mended"]);
    shop.assert_settled_once(&bank, 3).await;
    assert_audited(&shop, "outbox", "mended", json!({"action": "redriven", "detail": "opened it"})).await;
    assert_audited(&shop, "outbox", "ended", json!({"action": "result_abandoned", "detail": "gave up"})).await;
    let log = terminated(later).await;
    assert!(!log.contains("dead letter"), "{log}");
}
