//! What a worker does.

use postack_tests::{database, prelude::*};

use crate::{Client, LONG, Stage, url_for};

fn order(id: &str, payload: Value) -> Posting {
    Posting::to("bank").id(id).message_type("order").json(&payload).unwrap()
}

pub(crate) async fn each_way_to_end_an_attempt_leaves_the_right_state_and_effects(client: Client) {
    let Stage { shop, bank, producer, .. } = &Stage::start(LONG).await;
    let _workers = [client.work(&url_for(bank, "worker").await), client.work(&url_for(shop, "worker").await)];
    // The posting's state, its attempts, and its effects.
    let cases = [
        ("commit", "PENDING||DEAD_LETTER|1|1"),
        ("defer", "PENDING||DEFERRED|1|1"),
        ("fail", "PENDING||DEAD_LETTER|2|0"),
        ("give_up", "PENDING||DEAD_LETTER|1|0"),
        ("nothing", "PENDING||DEAD_LETTER|2|0"),
        ("reject", "REJECTED||SENT|1|1"),
        ("reject_and_roll_back", "REJECTED||SENT|1|0"),
        ("swallow", "PENDING||DEAD_LETTER|2|0"),
    ];
    let mut postings = cases.map(|(what, _)| order(what, json!({"do": what}))).to_vec();
    postings.extend([
        order("bad-result", json!({})),
        order("not JSON", json!({})).payload("{"),
        order("other type", json!({})).message_type("refund"),
        order("rollback", json!({"do": "rollback"})),
        order("snooze", json!({"do": "snooze", "seconds": 3600})),
    ]);
    producer.send_many(postings).await.unwrap();

    let effects = "(SELECT count(*) FROM effects AS e WHERE e.id = m.id)";
    let others = [("not JSON", "REJECTED|bad_payload|SENT|1|0"), ("other type", "PENDING||PENDING|0|0")];
    for (id, expected) in cases.into_iter().chain(others) {
        let state = format!(
            "SELECT processing, reason, delivery, attempts, {effects} FROM postack.inbox AS m WHERE id = '{id}'"
        );
        bank.until_rows(&state, &[expected]).await;
    }
    for (id, holds) in [
        ("rollback", "delivery = 'DEAD_LETTER'"),
        ("snooze", "audit -> -1 ->> 'action' = 'snoozed' AND attempts = 0"),
        ("fail", "last_error LIKE '%told to fail%'"),
        ("give_up", "last_error LIKE '%told to give up%'"),
    ] {
        bank.until(&format!("SELECT {holds} AND {effects} = 0 FROM postack.inbox AS m WHERE id = '{id}'")).await;
    }
    let verdict = shop.verdict(producer, "reject_and_roll_back").await;
    assert_eq!(verdict.json::<Value>().unwrap(), json!({"do": "reject_and_roll_back"}));
    let results = format!(
        "SELECT id, result_handler, {effects} FROM postack.outbox AS m WHERE processing <> 'PENDING' ORDER BY id"
    );
    let handled = ["bad-result|DEAD_LETTER|0", "not JSON|DONE|1", "reject|DONE|1", "reject_and_roll_back|DONE|1"];
    shop.until_rows(&results, &handled).await;

    // `recalled` promises that no writes were left.
    shop.execute("SELECT postack.recall('commit'), postack.recall('give_up')").await;
    let decided = "SELECT id, audit::TEXT LIKE '%recall_too_late%', reason FROM postack.inbox
        WHERE recall_asked_at IS NOT NULL ORDER BY id";
    bank.until_rows(decided, &["commit|t|", "give_up|f|recalled"]).await;
}

pub(crate) async fn killed_workers_and_cut_connections_leave_one_effect_per_posting_and_per_verdict(client: Client) {
    const POSTINGS: usize = 300;
    let Stage { shop, bank, producer, .. } = &Stage::start(Duration::from_secs(2)).await;
    for party in [bank, shop] {
        // A busy machine can end more leases than the kills do, and that must make no dead letter here.
        party.execute("UPDATE postack.participant SET max_attempts = 100, result_max_attempts = 100").await;
        party.execute(STOP_AT_COMMIT).await;
    }
    producer.send_many((0..POSTINGS).map(|n| order(&n.to_string(), json!({"n": n})))).await.unwrap();

    for (party, table) in [(bank, "received"), (shop, "sent")] {
        let (url, holder) = (url_for(party, "worker").await, party.connect().await);
        let theirs = "pg_stat_activity WHERE datname = current_database() AND usename <> 'postgres'";
        holder
            .batch_execute("SELECT pg_advisory_lock(50), pg_advisory_lock(120), pg_advisory_lock(200)")
            .await
            .unwrap();
        let mut worker = client.work(&url);
        for (effects, is_killed) in [(50, true), (120, false), (200, true)] {
            let stopped = format!(
                "pg_locks JOIN pg_stat_activity USING (pid) WHERE datname = current_database() AND objid = {effects}"
            );
            party.until(&format!("SELECT count(*) > 0 FROM {stopped} AND locktype = 'advisory' AND NOT granted")).await;
            if is_killed {
                worker.kill().await.unwrap();
            }
            // The second killed worker's COMMIT goes through, and it never learns so.
            if effects < 200 {
                party.execute(&format!("SELECT pg_terminate_backend(pid, 5000) FROM {theirs}")).await;
            }
            holder.batch_execute(&format!("SELECT pg_advisory_unlock({effects})")).await.unwrap();
            if is_killed {
                worker = client.work(&url);
            }
        }
        party.until_count("effects", POSTINGS).await;
        assert!(party.count(&format!("postack.{table} WHERE lapses > 0")).await > 0, "the kills interrupted nothing");
        assert!(worker.terminate().await.unwrap().success(), "{}", worker.log());
    }

    shop.assert_settled_once(bank, POSTINGS).await;
    assert_eq!(shop.count("postack.outbox WHERE result_handler = 'DONE'").await, POSTINGS as i64);
    assert_eq!(shop.rows("SELECT count(*), count(DISTINCT id) FROM effects").await, [format!("{POSTINGS}|{POSTINGS}")]);
}

/// The commit of the Nth effect waits while the test holds the advisory lock N.
const STOP_AT_COMMIT: &str = "
    CREATE FUNCTION stop() RETURNS TRIGGER LANGUAGE plpgsql AS $$ BEGIN
        PERFORM pg_advisory_xact_lock_shared(at) FROM unnest('{50,120,200}'::BIGINT[]) AS at WHERE NEW.n >= at;
        RETURN NULL;
    END $$;
    CREATE CONSTRAINT TRIGGER stop AFTER INSERT ON effects INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stop()";

pub(crate) async fn a_lease_is_renewed_and_a_signal_lets_the_handler_finish(client: Client) {
    let Stage { shop, bank, producer, .. } = &Stage::start(Duration::from_secs(3)).await;
    let (mut worker, holder) = (client.work(&url_for(bank, "worker").await), bank.connect().await);
    holder.batch_execute("SELECT pg_advisory_lock(7)").await.unwrap();
    producer.send(order("slow", json!({"do": "block"}))).await.unwrap();
    bank.until("SELECT lease IS NOT NULL AND due_at < now() FROM postack.received").await;
    assert_eq!(bank.count("postack.take()").await, 0);

    // The first poll sends the signal.
    let (status, ()) = tokio::join!(biased; worker.terminate(), async {
        bank.until_count("pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'", 1).await;
        drop(holder);
    });

    assert!(status.unwrap().success(), "{}", worker.log());
    shop.assert_settled_once(bank, 1).await;
    assert_eq!(bank.rows("SELECT attempts, lapses FROM postack.received").await, ["1|0"]);
}

pub(crate) async fn a_worker_behind_a_pooler_finds_its_work(client: Client) {
    let Stage { shop, bank, producer, .. } = &Stage::start(LONG).await;
    let name: String = bank.scalar("SELECT current_database()::TEXT").await;
    let _worker = client.work(&database::shared_pooler().await.url(&name));
    for round in 1..=2 {
        producer.send_many((0..20).map(|n| order(&format!("{round}-{n}"), json!({})))).await.unwrap();
        shop.assert_settled_once(bank, 20 * round).await;
    }
    assert_eq!(bank.count("postack.inbox WHERE attempts > 1").await, 0);
}
