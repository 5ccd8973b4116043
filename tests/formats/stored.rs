//! Today's instances on databases that releases wrote.

use postack_tests::prelude::*;

use crate::{VERSIONS, fixture};

/// The shop and the bank as they were dumped, and then upgraded. The broker is new and empty.
pub async fn restored(version: &str) -> (World, Party, Party) {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    for party in [&shop, &bank] {
        let dump = fixture(version, &format!("{}.sql", party.name)) + "RESET ALL";
        party.connect().await.batch_execute(&dump).await.expect("restore a dump");
        party.run(&["migrate"]).await.ok();
    }
    (world, shop, bank)
}

#[tokio::test]
async fn the_views_read_as_they_were_recorded() {
    for version in VERSIONS {
        let (_world, shop, bank) = restored(version).await;
        let parse = |line: &str| serde_json::from_str::<Value>(line).expect("a row as JSON");
        for (party, view) in [(&shop, "outbox"), (&bank, "inbox"), (&bank, "issues")] {
            let rows =
                party.rows(&format!("SET LOCAL TimeZone = 'UTC'; SELECT to_jsonb(v) FROM postack.{view} v")).await;
            let rows: Vec<_> = rows.iter().map(|row| parse(row)).collect();
            let recorded: Vec<_> = fixture(version, &format!("{view}.jsonl")).lines().map(parse).collect();
            assert_eq!(rows.len(), recorded.len(), "{view}");
            for then in &recorded {
                let now = rows.iter().find(|row| row["id"] == then["id"]).expect("a recorded row");
                for (column, value) in then.as_object().expect("an object") {
                    assert_eq!(now.get(column), Some(value), "{view}.{column} of {}", then["id"]);
                }
            }
        }
    }
}

#[tokio::test]
async fn unfinished_work_finishes_exactly_once_with_the_key_in_order() {
    let (_world, shop, bank) = restored("v1").await;
    let _consumer = bank.consume(apply).await;
    shop.execute(
        "CREATE FUNCTION public.heard(peer text, id text, answer bytea) RETURNS void LANGUAGE sql
         AS $$ INSERT INTO public.effects (kind, id) VALUES ('result', id) $$",
    )
    .await;
    let _relay = shop.spawn(&["producer", "--on-result", "sql:public.heard"]).await;

    let unfinished = "SELECT id FROM postack.outbox WHERE result_handler IS DISTINCT FROM 'DONE' ORDER BY id";
    shop.until_rows(unfinished, &["dead", "scheduled"]).await;
    bank.until_rows("SELECT id FROM postack.inbox WHERE ack <> 'ACKED_RESULT'", &["dead"]).await;

    let effects = "SELECT string_agg(id, ' ' ORDER BY id) FROM effects";
    assert_eq!(bank.rows(effects).await, ["failed key-a key-b key-c published received unpublished"]);
    assert_eq!(
        shop.rows(effects).await,
        ["cancelled failed key-a key-b key-c published received unanswered unheard unpublished"]
    );
    assert_eq!(bank.rows("SELECT id FROM effects WHERE id LIKE 'key-%' ORDER BY n").await, ["key-c", "key-b", "key-a"]);
    assert_eq!(bank.rows("SELECT attempt FROM effects WHERE id = 'failed'").await, ["2"]);
    assert_eq!(
        shop.rows("SELECT convert_from(result, 'UTF8') FROM postack.outbox WHERE id = 'unanswered'").await,
        ["kept"]
    );
    assert_eq!(shop.rows("SELECT ack FROM postack.outbox WHERE id = 'scheduled'").await, ["NACKED"]);
    assert_eq!((shop.count("postack.issues").await, bank.count("postack.issues").await), (0, 2));
}

#[tokio::test]
async fn a_dead_letter_can_be_redriven() {
    for version in VERSIONS {
        let (_world, shop, bank) = restored(version).await;
        let _running = tokio::join!(shop.produce(), bank.consume(apply));
        bank.run(&["redrive", "dead"]).await.ok();
        shop.until("SELECT processing = 'OK' FROM postack.outbox WHERE id = 'dead'").await;
        assert_eq!(bank.count("effects WHERE id = 'dead'").await, 1);
    }
}

#[tokio::test]
async fn a_tombstone_still_stops_a_replay() {
    for version in VERSIONS {
        let (world, shop, bank) = restored(version).await;
        let _consumer = bank.consume(apply).await;
        let (wire, mut replay) = (world.wire().await, posting(&shop.name, &bank.name, "pruned"));
        replay["payload"] = json!({"amount": 1});
        replay["replays"] = json!(2);
        wire.send("POSTINGS.bank.shop", &replay).await;
        let answer = async || wire.envelopes("RESULTS.shop.bank").await.into_iter().find(|it| it["id"] == "pruned");
        eventually("the tombstone's answer", async || answer().await.is_some()).await;
        let answer = answer().await.expect("an answer");
        assert_eq!((&answer["status"]["processing"], &answer["result_pruned"]), (&json!("OK"), &json!(true)));
        assert_eq!(bank.count("effects WHERE id = 'pruned'").await, 0);
    }
}

#[tokio::test]
async fn a_stored_posting_still_knows_its_own_content() {
    for version in VERSIONS {
        let (_world, shop, _bank) = restored(version).await;
        assert_eq!(shop.rows(r"SELECT postack.post('bank', '\x00ff80'::bytea, id => 'binary')").await, ["binary"]);
        assert_eq!(shop.refusal("SELECT postack.post('bank', 'other', id => 'binary')").await, "23505");
    }
}
