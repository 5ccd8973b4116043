//! The grants of docs/sql.md, as that page gives them.

use postack_tests::prelude::*;

use crate::{Pulling, document};

const POSTING: &[&str] = &[
    "SELECT postack.post('bank', 'x')",
    "SELECT postack.post('bank', '1'::JSONB, key => 'k')",
    "SELECT postack.post('bank', 'x'::BYTEA)",
    "SELECT postack.post('bank', '1'::JSON)",
    "SELECT postack.recall(postack.post('bank', 'x'))",
    "SELECT count(*) FROM postack.verdict('a')",
];
const ANSWERING: &[&str] = &[
    "SELECT postack.answer('shop', 'a', true, 'x')",
    "SELECT postack.answer('shop', 'b', true, '1'::JSONB)",
    "SELECT postack.answer('shop', 'b', true, '1'::JSON)",
    "SELECT postack.answer('shop', 'c', true, 'x'::BYTEA)",
];
const WORKING: &[&str] = &[
    "SELECT postack.renew(receipt), postack.settle(receipt, true, 'x') FROM postack.take()",
    "SELECT postack.settle(receipt, true, '1'::JSONB) FROM postack.take()",
    "SELECT postack.settle(receipt, true, 'x'::BYTEA) FROM postack.take()",
    "SELECT postack.fail(receipt, 'x') FROM postack.take()",
    "SELECT count(*) FROM postack.take(1, '{none}')",
    "SELECT count(*) FROM postack.take_results()",
    "SELECT postack.fail_result('', '')",
    "SELECT postack.reject_payload('', '')",
];
const READING: &[&str] = &[
    "SELECT count(audit) FROM postack.outbox",
    "SELECT max(delivery), count(audit) FROM postack.inbox",
    "SELECT count(*) FROM postack.issues",
];
/// Each on its own, so that the refusal of `take` cannot stand in for theirs.
const WITH_A_RECEIPT: &[&str] = &[
    "SELECT postack.renew('')",
    "SELECT postack.defer('')",
    "SELECT postack.finish_result('')",
    "SELECT postack.fail('', '')",
    "SELECT postack.snooze('', '1s')",
    "SELECT postack.give_up('', '')",
    "SELECT postack.settle('', true, '')",
    "SELECT postack.settle('', true, '1'::JSONB)",
    "SELECT postack.settle('', true, ''::BYTEA)",
];
const PRIVATE: &[&str] = &[
    "SELECT postack.record_posting('bank', '', NULL, NULL, NULL, NULL, NULL, NULL)",
    "SELECT postack.record_verdict('', true, '')",
    "SELECT postack.record_answer('shop', 'a', true, '')",
    "SELECT postack.record_result_failure('', '', true)",
    "SELECT postack.answer_in_test('a', true)",
    "SELECT postack.grant_to('stranger', 'poster')",
    "SELECT postack.pick(1, NULL)",
    "SELECT postack.hand_out('{}')",
    "SELECT nextval('postack.counter')",
    "UPDATE postack.participant SET max_payload = 1",
    "DELETE FROM postack.outbox",
    "DELETE FROM postack.inbox",
    "DELETE FROM postack.issues",
];

#[tokio::test]
async fn each_role_can_do_what_it_was_granted_and_nothing_else() {
    let it = Pulling::start(&["--lease", "10m"]).await;
    let bank = &it.bank;
    for id in ["a", "b", "c", "d"] {
        it.deliver(id).await;
    }
    let page = document("sql.md");
    let grants =
        page.split("```").find(|block| block.starts_with("sql") && block.contains("grant_to")).expect("grants");
    for role in ["poster", "worker", "reader", "visitor", "stranger"] {
        bank.execute(&format!("CREATE ROLE {role}")).await;
    }
    bank.execute(grants.trim_start_matches("sql")).await;
    assert_eq!(bank.refusal("SELECT postack.grant_to('stranger', 'poster', 'admin')").await, "22023");
    bank.execute("GRANT USAGE ON SCHEMA postack TO visitor").await;
    let tables = bank.rows("SELECT tablename FROM pg_catalog.pg_tables WHERE schemaname = 'postack'").await;
    assert!(tables.contains(&"received".to_owned()));

    for role in ["poster", "worker", "reader", "visitor", "stranger"] {
        bank.execute(&format!("SET ROLE {role}")).await;
        let denied = async |sql: &str| assert_eq!(bank.refusal(sql).await, "42501", "{role}: {sql}");
        for (grantee, statements) in
            [("poster", POSTING), ("worker", WORKING), ("worker", ANSWERING), ("reader", READING), ("", PRIVATE)]
        {
            for sql in statements {
                if role == grantee {
                    assert_eq!(bank.rows(sql).await.len(), 1, "{role}: {sql}");
                } else {
                    denied(sql).await;
                }
            }
        }
        for sql in WITH_A_RECEIPT.iter().filter(|_| role != "worker") {
            denied(sql).await;
        }
        for table in &tables {
            denied(&format!("SELECT * FROM postack.{table}")).await;
            denied(&format!("INSERT INTO postack.{table} DEFAULT VALUES")).await;
            denied(&format!("DELETE FROM postack.{table}")).await;
        }
        bank.execute("RESET ROLE").await;
    }
    assert_eq!(bank.count("postack.outbox").await, 5);
    it.shop.until_count("postack.outbox WHERE processing = 'OK'", 3).await;
}

#[tokio::test]
async fn the_grants_suffice_where_new_functions_are_closed_to_public() {
    let bank = World::new().await.party("bank").await;
    bank.execute("ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC; CREATE ROLE every_part").await;
    bank.admin().await;
    bank.execute("SELECT postack.grant_to('every_part', 'poster', 'worker', 'reader'); SET ROLE every_part").await;
    for sql in [POSTING, WORKING, READING].concat() {
        bank.execute(sql).await;
    }
    assert_eq!(bank.refusal("SELECT postack.answer('shop', 'a', true, '1'::JSON)").await, "P0002");
    assert_eq!(bank.count("postack.outbox").await, 5);
}

#[tokio::test]
async fn a_grant_fails_if_the_owner_of_the_tables_cannot_open_the_schema() {
    let bank = World::new().await.party("bank").await;
    let lodger = "CREATE ROLE lodger LOGIN; CREATE SCHEMA postack; GRANT USAGE, CREATE ON SCHEMA postack TO lodger";
    bank.execute(&format!("{lodger}; CREATE ROLE guest")).await;
    Admin::connect(Config::new("bank", bank.url.replace("//postgres@", "//lodger@"))).await.unwrap();
    let grant = "SET ROLE lodger; SELECT postack.grant_to('guest', 'poster'); RESET ROLE";
    assert_eq!(bank.refusal(grant).await, "42501");
    bank.execute(&format!("GRANT USAGE ON SCHEMA postack TO guest; {grant}")).await;
    bank.execute("SET ROLE guest; SELECT postack.post('shop', '')").await;
}

#[tokio::test]
async fn an_instance_with_a_workers_role_is_told_to_connect_as_the_owner() {
    let world = World::new().await;
    let (_, bank) = world.shop_and_bank().await;
    bank.admin().await;
    bank.execute("CREATE ROLE only_a_worker LOGIN; SELECT postack.grant_to('only_a_worker', 'worker')").await;
    let config = Config::new("bank", bank.url.replace("//postgres@", "//only_a_worker@"));
    let refusal = Admin::connect(config).await.expect_err("a refusal").to_string();
    assert!(refusal.contains("connect as the role that owns the schema"), "{refusal}");
}
