//! From nothing, and from version 1. `scripts/check-upgrade` does the same with the first release running.

use std::process::Command;

use postack_tests::{binary, prelude::*};

use crate::restore_version_1;

/// All that a schema defines.
async fn definitions(party: &Party) -> Vec<String> {
    let sql = "SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'postack'::REGNAMESPACE
        UNION ALL SELECT indexdef || indisvalid FROM pg_indexes JOIN pg_index ON indexrelid = ('postack.' || indexname)::REGCLASS
            WHERE schemaname = 'postack'
        UNION ALL SELECT concat_ws(' ', table_name, column_name, data_type, column_default) FROM information_schema.columns
            WHERE table_schema = 'postack'
        UNION ALL SELECT participant || version FROM postack.migration ORDER BY 1";
    party.connect().await.query(sql, &[]).await.unwrap().iter().map(|row| row.get(0)).collect()
}

async fn psql(party: &Party, flags: &[&str], script: &str) -> binary::Ran {
    let mut psql = Command::new("psql");
    psql.args(["-X", "-q", "-v", "ON_ERROR_STOP=1", "-f", "-", "-d", &party.url]).args(flags);
    binary::run(psql, script.as_bytes()).await
}

#[tokio::test]
async fn the_printed_sql_makes_what_migrate_makes_from_nothing_and_from_version_1() {
    let world = World::new().await;
    let (migrated, printed, upgraded) = tokio::join!(world.party("shop"), world.party("shop"), world.party("shop"));
    migrated.admin().await;
    restore_version_1(&upgraded).await;
    let print = async |flags: &[&str]| {
        binary::run(binary::command(&[&["migrate", "--print", "--participant", "shop"], flags].concat()), b"")
            .await
            .ok()
    };

    psql(&printed, &["--single-transaction"], &print(&[]).await).await.ok();
    psql(&upgraded, &[], &print(&["--from", "1"]).await).await.ok();

    for party in [&printed, &upgraded] {
        assert_eq!(definitions(party).await, definitions(&migrated).await);
    }
    let bank = world.party("bank").await;
    bank.admin().await;
    assert!(psql(&bank, &[], &print(&["--from", "1"]).await).await.err.contains("is for the schema of shop"));
}

#[tokio::test]
async fn the_printed_sql_needs_no_right_on_the_database_and_outlasts_its_statement_timeout() {
    let world = World::new().await;
    let (mut new, old) = tokio::join!(world.party("shop"), world.party("shop"));
    let script = new.run(&["migrate", "--print"]).await.ok();
    new.execute("CREATE ROLE tenant LOGIN; CREATE SCHEMA postack AUTHORIZATION tenant").await;
    new.url = new.url.replace("//postgres@", "//tenant@");
    psql(&new, &["--single-transaction"], &script).await.ok();

    restore_version_1(&old).await;
    let script = old.run(&["migrate", "--print", "--from", "1"]).await.ok();
    let slow = script.replace(
        "UPDATE \"postack\".migration SET version",
        "PERFORM pg_sleep(1.1); UPDATE postack.migration SET version",
    );
    assert_ne!(slow, script);
    psql(&old, &[], &format!("SET statement_timeout = '1s';\n{slow}")).await.ok();
    assert_eq!(definitions(&old).await, definitions(&new).await);
}

#[tokio::test]
async fn an_upgrade_adopts_no_table_of_the_application() {
    let shop = World::new().await.party("shop").await;
    restore_version_1(&shop).await;
    shop.execute("CREATE TABLE postack.replies (body TEXT)").await;
    shop.run(&["migrate"]).await.fails_with("already holds replies");
    shop.execute("ALTER TABLE postack.replies SET SCHEMA public").await;
    shop.run(&["migrate"]).await.ok();
}

#[tokio::test]
async fn an_upgrade_that_stopped_after_any_statement_resumes() {
    let world = World::new().await;
    let (whole, shop) = tokio::join!(world.party("shop"), world.party("shop"));
    let (_, script) = tokio::join!(whole.admin(), shop.run(&["migrate", "--print", "--from", "1"]));
    let (script, wanted) = (script.ok(), definitions(&whole).await);
    let statements: Vec<_> = script.split_inclusive(";\n\n").collect();
    assert!(statements.len() > 15);
    for done in (1..statements.len()).filter(|done| !statements[done - 1].starts_with("SET ")) {
        shop.execute("DROP SCHEMA IF EXISTS postack CASCADE; DROP TABLE IF EXISTS effects").await;
        restore_version_1(&shop).await;
        psql(&shop, &[], &statements[..done].concat()).await.ok();
        shop.admin().await;
        assert_eq!(definitions(&shop).await, wanted, "after {}", statements[done - 1]);
    }
}

#[tokio::test]
async fn a_printed_upgrade_that_went_on_after_an_error_does_not_count_as_done() {
    let shop = World::new().await.party("shop").await;
    restore_version_1(&shop).await;
    let script = shop.run(&["migrate", "--print", "--from", "1"]).await.ok();
    for (step, failing) in [("EXISTS held_copy BIGINT", "EXISTS"), ("CONCURRENTLY sent_lanes ON", "")] {
        let ran = psql(&shop, &["-v", "ON_ERROR_STOP=0"], &script.replace(step, failing)).await;
        assert_eq!(shop.rows("SELECT version FROM postack.migration").await, ["1"], "{ran:?}");
    }
}

#[tokio::test]
async fn an_upgrade_waits_for_an_open_transaction_and_holds_up_no_post_meanwhile() {
    let shop = World::new().await.party("shop").await;
    restore_version_1(&shop).await;
    let open = shop.connect().await;
    open.batch_execute("BEGIN; SELECT postack.post('bank', 'x', 'open')").await.unwrap();

    let meanwhile = async {
        shop.until(
            "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted AND relation = 'postack.participant'::REGCLASS",
        )
        .await;
        within("a post", shop.execute("SELECT postack.post('bank', 'x', 'meanwhile')")).await;
        open.batch_execute("COMMIT").await.unwrap();
    };
    tokio::join!(shop.admin(), meanwhile);

    assert_eq!(shop.count("postack.outbox WHERE id IN ('open', 'meanwhile')").await, 2);
}
