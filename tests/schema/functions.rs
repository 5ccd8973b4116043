//! `post`, `settle` and `cancel`, and who may call them.

use postack::{IssueFilter, tokio_postgres::types::Type};
use postack_tests::prelude::*;

use crate::restore_version_1;

#[tokio::test]
async fn post_and_settle_take_json_under_the_released_grants_and_no_released_call_is_ambiguous() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce(), async { bank.ready(Consumer::start_for_workers(bank.config()).await).await });
    shop.execute(
        "CREATE ROLE json_poster; GRANT USAGE ON SCHEMA postack TO json_poster;
         GRANT EXECUTE ON FUNCTION postack.post(text, text, text, text, jsonb, text, timestamptz, timestamptz) TO json_poster",
    )
    .await;
    shop.execute(r#"SET LOCAL ROLE json_poster; SELECT postack.post('bank', '{"b": 1,"a":2}'::JSON, 'json')"#).await;
    shop.execute("SELECT postack.post('bank', 'x'), postack.post('bank', NULL), postack.post('bank', 'x'::VARCHAR)")
        .await;
    shop.connect().await.query_typed("SELECT postack.post('bank', $1)", &[(&"x", Type::UNKNOWN)]).await.unwrap();
    bank.until_count("postack.inbox", 5).await;

    for answer in [", 'x'", ", NULL", "", ", json_build_object('a', 1)", ", result => 'x'"] {
        bank.execute(&format!("SELECT postack.settle(receipt, true{answer}) FROM postack.take(1)")).await;
    }
    assert!(shop.verdict(&producer, "json").await.is_ok());
    assert_eq!(
        bank.rows("SELECT convert_from(payload, 'UTF8') FROM postack.inbox WHERE id = 'json'").await,
        [r#"{"b": 1,"a":2}"#]
    );
    assert_eq!(bank.count(r#"postack.inbox WHERE result = '{"a" : 1}'"#).await, 1);
}

#[tokio::test]
async fn a_cancel_that_waits_for_a_claim_and_loses_leaves_the_row_unlocked() {
    let shop = World::new().await.party("shop").await;
    shop.producer().await.send(Posting::to("bank").id("a")).await.unwrap();
    let (relay, application) = (shop.connect().await, shop.connect().await);
    relay.batch_execute("BEGIN; UPDATE postack.sent SET claimed_at = now()").await.unwrap();
    application.batch_execute("BEGIN").await.unwrap();

    let claim_commits = async {
        shop.until(
            "SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'",
        )
        .await;
        relay.batch_execute("COMMIT").await.unwrap();
    };
    let (cancelled, ()) =
        tokio::join!(application.query_one_scalar::<bool, _>("SELECT postack.cancel('a')", &[]), claim_commits);

    assert!(!cancelled.unwrap());
    assert_eq!(shop.rows("SELECT id FROM postack.sent FOR UPDATE NOWAIT").await, ["a"]);
}

#[tokio::test]
async fn migrate_closes_the_functions_after_a_restore_without_grants_and_respects_a_grant_to_all() {
    let open = "pg_proc WHERE pronamespace = 'postack'::REGNAMESPACE AND prosecdef AND has_function_privilege('public', oid, 'EXECUTE')";
    let forget_grants = "UPDATE pg_proc SET proacl = NULL WHERE pronamespace = 'postack'::REGNAMESPACE";
    let shop = World::new().await.party("shop").await;
    restore_version_1(&shop).await;
    // Version 1 has ten such functions, and version 2 has 24.
    for privileged in [10, 24] {
        shop.execute(forget_grants).await;
        assert_eq!(shop.count(open).await, privileged);
        shop.run(&["migrate"]).await.ok();
        assert_eq!(shop.count(open).await, 0);
    }

    shop.execute("GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA postack TO PUBLIC").await;
    shop.run(&["migrate"]).await.ok();
    assert_eq!(shop.count(open).await, 24);
}

#[tokio::test]
async fn the_upgrade_tells_version_1_restored_and_granted_again_from_one_opened_on_purpose() {
    let restored = "UPDATE pg_proc SET proacl = NULL WHERE pronamespace = 'postack'::REGNAMESPACE;
                    GRANT EXECUTE ON FUNCTION postack.renew(TEXT) TO pg_monitor";
    let opened = "GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA postack TO PUBLIC";
    for (history, stays_open) in [(restored, false), (opened, true)] {
        let shop = World::new().await.party("shop").await;
        restore_version_1(&shop).await;
        shop.execute(history).await;
        shop.run(&["migrate"]).await.ok();
        let is_open = "SELECT has_function_privilege('public', 'postack.cancel(TEXT)', 'EXECUTE')";
        assert_eq!(shop.scalar::<bool>(is_open).await, stays_open, "{history}");
    }
}

#[tokio::test]
async fn resolved_issues_are_pruned_by_command_and_by_retention_and_open_ones_stay() {
    let bank = World::new().await.party("bank").await;
    let admin = bank.admin().await;
    bank.execute(
        "INSERT INTO postack.raised (id, kind, subject, detail, body, resolved_at)
         SELECT n, 'malformed', '', '', '', now() - (ARRAY[NULL, '1 minute', '2 hours', '2 days'])[n]::INTERVAL
         FROM generate_series(1, 4) AS n",
    )
    .await;
    assert_eq!(bank.run(&["issues", "prune", "--older-than", "1d"]).await.ok(), "1 pruned.\n");
    let world = World::new().await;
    let _consumer =
        bank.consume_with(bank.config().nats(world.nats.url()).retention(Duration::from_secs(3600)), apply).await;

    bank.until_rows("SELECT id FROM postack.issues ORDER BY id", &["1", "2"]).await;
    assert_eq!(admin.issues(&IssueFilter::all(), 10).await.unwrap().len(), 2);
}
