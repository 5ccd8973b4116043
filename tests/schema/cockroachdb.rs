//! What postack sends in its CockroachDB mode is held against the restrictions that we know from that database's manual
//! and tracker. Each line of `cockroachdb_restrictions.tsv` has a scope, a pattern, an example that breaks the rule, and
//! the rule in words.

use postack::{Action, Filter};
use postack_testkit::Postgres;
use postack_tests::{database, prelude::*};

const RESTRICTIONS: &str = include_str!("cockroachdb_restrictions.tsv");

/// Migrates, and takes postings along the usual paths: keyed, failed, replayed and listed.
async fn exercise(shop: &Party, bank: &Party) {
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce(), bank.consume_with(bank.config().batch(4).max_attempts(1), apply));
    let postings = ["", "fail", "", ""].map(|payload| Posting::to("bank").payload(payload));
    producer.send_many(postings).await.unwrap();
    producer.send(Posting::to("bank").id("keyed").key("k")).await.unwrap();
    shop.until_count("postack.outbox WHERE processing <> 'PENDING'", 4).await;
    shop.admin().await.act(Action::Replay, &Filter::all(), "").await.unwrap();
    for party in [shop, bank] {
        party.run(&["status"]).await;
    }
}

#[tokio::test]
async fn no_statement_or_function_meets_a_known_restriction() {
    let server = Postgres::builder().setting("log_statement", "all").setting("log_line_prefix", "@@%a@@");
    let (world, server) = tokio::join!(World::new(), server.setting("fsync", "off").start());
    let server = server.unwrap();
    let party = async |name| {
        let url = database::create_in_cockroach_mode(&server, name).await;
        Party::at(name, &url, &world.nats.url()).await
    };
    let (shop, bank) = tokio::join!(party("shop"), party("bank"));
    exercise(&shop, &bank).await;

    let log = server.log();
    let ours = log.split("\n@@").filter(|entry| entry.starts_with("postack") && entry.contains("@@LOG:"));
    let mut statements: Vec<_> = ours.map(|entry| without_comments(entry.split_once("@@LOG:").unwrap().1)).collect();
    statements.sort();
    statements.dedup();
    let bodies = "SELECT prosrc FROM pg_proc JOIN pg_language AS l ON l.oid = prolang
        WHERE lanname = 'plpgsql' AND pronamespace = 'postack'::regnamespace";
    let bodies: Vec<_> = shop.rows(bodies).await.iter().map(|body| without_comments(body)).collect();
    for part in ["CREATE TABLE", "SKIP LOCKED", "ROLLBACK", "'returned'"] {
        assert!(statements.iter().any(|statement| statement.contains(part)), "no statement has {part}");
    }
    assert!(bodies.len() > 10);

    let (client, mut broken) = (shop.connect().await, Vec::new());
    let matching = async |texts: &[String], pattern: &str| -> Vec<String> {
        let sql = "SELECT text FROM unnest($1::TEXT[]) AS text WHERE text ~* $2";
        client.query(sql, &[&texts, &pattern]).await.unwrap().iter().map(|row| row.get(0)).collect()
    };
    for line in RESTRICTIONS.lines() {
        let [scope, pattern, example, rule] = line.split('\t').collect::<Vec<_>>()[..] else { panic!("{line}") };
        assert_eq!(matching(&[example.into()], pattern).await, [example], "{rule}");
        let found = matching(if scope == "plpgsql" { &bodies } else { &statements }, pattern).await;
        broken.extend(found.first().map(|text| format!("{rule}: {text}")));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

fn without_comments(sql: &str) -> String {
    sql.lines().filter(|line| !line.trim_start().starts_with("--")).collect::<Vec<_>>().join("\n")
}
