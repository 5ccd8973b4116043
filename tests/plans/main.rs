//! The cost of the hot statements, in rows touched and not in time.
//!
//! A prepared statement keeps its plan until its table is analysed again. So each test runs every kind of work while
//! the tables are tiny and known to be, fills them behind the instances' backs, and runs the same work again.

use std::time::SystemTime;

use postack::{Action, Filter, Limit, Scope};
use postack_tests::prelude::*;

const FILL: i64 = 60_000;
const POSTINGS: usize = 40;

/// A session reports its counts when it ends.
async fn until_counts_are_reported(party: &Party) {
    let sessions = "pg_stat_activity WHERE datname = current_database() AND application_name LIKE '%postack-%'";
    party.until_count(sessions, 0).await;
}

/// Rows that scans of the two message tables have read.
async fn rows_read(party: &Party) -> i64 {
    until_counts_are_reported(party).await;
    let sql = "SELECT (SELECT sum(seq_tup_read) FROM pg_stat_user_tables WHERE relname IN ('sent', 'received'))::BIGINT
                    + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname IN ('sent', 'received'))::BIGINT";
    party.scalar(sql).await
}

/// Makes the planner believe that the tables are as small as they now are, for good.
async fn freeze_statistics(party: &Party) {
    for table in ["sent", "received"] {
        party.execute(&format!("ALTER TABLE postack.{table} SET (autovacuum_enabled = false)")).await;
        party.execute(&format!("VACUUM ANALYZE postack.{table}")).await;
    }
}

/// History, and a backlog in every queue that no claim should walk. The lock keeps polls from reading half of it.
async fn fill(party: &Party, table: &str, peer: &str) {
    let (waiting, lane) = if table == "sent" { ("AWAIT", peer) } else { ("HANDLE", "") };
    party
        .execute(&format!(
            "LOCK TABLE postack.{table};
             INSERT INTO postack.{table} (id, peer, payload, digest, trail, inception_datum, last_datum, step, lane, due_at,
                 processing, settled_at)
             SELECT md5(n::TEXT), '{peer}', '', '', '', now(), now(), step, lane, now() + INTERVAL '1 day', processing,
                 CASE WHEN processing = 'OK' THEN now() END
             FROM generate_series(1, {FILL}) AS n
             JOIN (VALUES (0, 'DONE', 'OK', 'OK'), (1, 'PUBLISH', '', 'PENDING'), (2, '{waiting}', '{lane}', 'PENDING'))
                 AS kinds (kind, step, lane, processing) ON n % 3 = kind"
        ))
        .await;
}

/// Postings of every kind, one batch and then one by one, so that each statement runs often enough to keep its plan.
async fn work(shop: &Party, producer: &Producer, round: &str) {
    let posting = |n: usize| {
        let posting = Posting::to("bank").id(format!("{round}-{n}")).payload(["", "reject", "fail 1", ""][n % 4]);
        match n % 5 {
            0 => posting.key("k"),
            1 => posting.expires_at(SystemTime::UNIX_EPOCH),
            2 => posting.not_before(SystemTime::now()),
            3 => posting.message_type("outside"),
            _ => posting,
        }
    };
    let mut receipts = producer.send_many((0..POSTINGS / 2).map(posting)).await.unwrap();
    for n in 0..POSTINGS {
        receipts.push(producer.send(posting(n)).await.unwrap());
        within("a verdict", producer.verdict(&receipts[receipts.len() - 1])).await.unwrap();
    }
    for n in 0..8 {
        shop.execute(&format!("SELECT postack.post('bank', '', '{round}-sql-{n}')")).await;
        shop.verdict(producer, &format!("{round}-sql-{n}")).await;
    }
}

async fn rows_read_by(batch: usize, rows_at_first: bool) -> [i64; 2] {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    {
        let producer = Producer::connect(shop.config().retention(Duration::from_secs(3600))).await.unwrap();
        let relay = shop.ready(producer.start_with(apply_result).await).await;
        let outside = Handling::external(async |_| Ok(Verdict::ok("")));
        let consumer = Consumer::new(bank.config().batch(batch).concurrency(1)).route("outside", outside);
        let consumer = bank.ready(consumer.handler(apply).start().await).await;
        if rows_at_first {
            work(&shop, &producer, "first").await;
        }
        tokio::join!(freeze_statistics(&shop), freeze_statistics(&bank));
        work(&shop, &producer, "small").await;
        tokio::join!(fill(&shop, "sent", "bank"), fill(&bank, "received", "shop"));
        work(&shop, &producer, "full").await;

        // Duplicates, their answers, and pruning.
        let wire = world.wire().await;
        for n in 0..8 {
            let mut replay = posting("shop", "bank", &format!("full-sql-{n}"));
            replay["replays"] = json!(1);
            wire.send("POSTINGS.bank.shop", &replay).await;
            wire.until_drained("POSTINGS").await;
        }
        wire.until_drained("RESULTS").await;
        assert!(Admin::from(&consumer).prune(&Filter::all()).await.unwrap() >= POSTINGS as u64);
        tokio::join!(relay.shutdown(), consumer.shutdown());
    }
    [rows_read(&shop).await, rows_read(&bank).await]
}

/// One scan of a table, or of one of its queues, would read a third of the fill or more.
#[tokio::test]
async fn statements_prepared_on_empty_or_tiny_tables_read_few_rows_of_full_ones() {
    for (batch, rows_at_first) in [(1, false), (10, false), (1, true), (10, true)] {
        let read = rows_read_by(batch, rows_at_first).await;
        assert!(read.iter().all(|rows| (1..FILL / 3).contains(rows)), "batch {batch}, {rows_at_first}: {read:?} rows");
    }
}

#[tokio::test]
async fn the_workers_functions_read_few_rows_of_a_full_table() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    bank.admin().await;
    freeze_statistics(&bank).await;
    let round = |name: &str| {
        format!(
            "INSERT INTO postack.received (id, peer, payload, trail, inception_datum, last_datum, step, due_at)
             SELECT '{name}' || n, 'shop', '', '', now(), now(), 'HANDLE', now() - INTERVAL '1 hour' FROM generate_series(1, 20) AS n;
             {}",
            "SELECT postack.renew(receipt), postack.settle(receipt, true) FROM postack.take(1);
             SELECT postack.fail(receipt, 'no') FROM postack.take(1);"
                .repeat(10)
        )
    };
    let read = "SELECT (SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class WHERE relname LIKE 'received%')::BIGINT";
    bank.execute(&round("small")).await;
    fill(&bank, "received", "shop").await;
    let rows: i64 = bank.rows(&format!("{} {read}", round("full"))).await.pop().unwrap().parse().unwrap();
    assert!((20..2000).contains(&rows), "{rows} rows");
}

/// A lane's first row, and its share of a claim, must each be one probe of the index.
#[tokio::test]
async fn a_paused_backlog_is_not_walked_for_the_lanes_beside_it() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    for (party, table, step, peer) in [(&shop, "sent", "PUBLISH", "bank"), (&bank, "received", "HANDLE", "shop")] {
        party.admin().await.pause(&Scope::all().message_type("a")).await.unwrap();
        freeze_statistics(party).await;
        let backlog = format!(
            "INSERT INTO postack.{table} (id, peer, message_type, payload, digest, trail, inception_datum, last_datum, step, due_at)
             SELECT n, '{peer}', 'a', '', '', '', now(), now(), '{step}', now() - n * INTERVAL '1 second' FROM generate_series(1, {FILL} / 3) AS n"
        );
        party.execute(&backlog).await;
    }
    {
        let ((producer, relay), consumer) = tokio::join!(shop.produce(), bank.consume(apply));
        let count = "SELECT pg_stat_get_xact_blocks_fetched('postack.received_lanes'::REGCLASS)";
        let read: i64 = {
            let counts = bank.rows(&format!("{count}; SELECT postack.take(1); {count}")).await;
            counts[1].parse::<i64>().unwrap() - counts[0].parse::<i64>().unwrap()
        };
        assert!((1..20).contains(&read), "{read} pages");
        Admin::from(&consumer).set_limit(&Scope::all(), Limit::new().at_once(9)).await.unwrap();
        for round in 0..5 {
            shop.execute(&format!(
                "SELECT postack.post('bank', '', name || {round}, name) FROM unnest('{{b,c}}'::TEXT[]) AS name"
            ))
            .await;
            shop.verdict(&producer, &format!("c{round}")).await;
        }
        tokio::join!(relay.shutdown(), consumer.shutdown());
    }
    for party in [&shop, &bank] {
        until_counts_are_reported(party).await;
        let read = "SELECT sum(idx_tup_read)::BIGINT FROM pg_stat_user_indexes WHERE indexrelname LIKE '%lanes'";
        let read: i64 = party.scalar(read).await;
        assert!((1..FILL / 6).contains(&read), "{}: {read} rows", party.name);
    }
}

#[tokio::test]
async fn postings_that_are_alike_share_one_search_for_why_they_wait() {
    const ALIKE: usize = 300;
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let database: String = bank.scalar("SELECT current_database()::TEXT").await;
    bank.execute(&format!("ALTER DATABASE {database} SET track_functions = 'pl'")).await;
    bank.admin().await.pause(&Scope::all()).await.unwrap();
    {
        let ((producer, _relay), consumer) = tokio::join!(shop.produce(), bank.consume(apply));
        producer.send_many((0..ALIKE).map(|_| Posting::to("bank"))).await.unwrap();
        bank.until_count("postack.inbox", ALIKE).await;
        shop.until_count("postack.sent WHERE step = 'AWAIT'", ALIKE).await;

        // The bank says why unasked, as after a redrive, and then in answer to replays.
        bank.execute("INSERT INTO postack.notices SELECT id, peer FROM postack.received").await;
        shop.until_count("postack.sent WHERE peer_cause = 'paused'", ALIKE).await;
        shop.admin().await.act(Action::Replay, &Filter::all(), "").await.unwrap();
        bank.until_count("postack.inbox WHERE replays > 0", ALIKE).await;
        consumer.shutdown().await;
    }
    until_counts_are_reported(&bank).await;
    let searches: i64 = bank.scalar("SELECT calls FROM pg_stat_user_functions WHERE funcname = 'inbox_cause'").await;
    assert!(searches < ALIKE as i64 / 4, "{searches} searches");
}
