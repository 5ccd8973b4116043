//! An upgrade of two large databases, under old instances and posters, which is killed several times on the way.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use postack_testkit::{Postgres, Process};
use postack_tests::{database, prelude::*};

use crate::{CONSUMER, HANDLER, Release, assert_keys_in_order};

const LONGEST_POST: Duration = Duration::from_secs(2);

const USERS_OWN: &str = "
    CREATE VIEW public.open_orders AS SELECT id, consumer FROM postack.outbox WHERE processing = 'PENDING';
    CREATE ROLE poster;
    GRANT USAGE ON SCHEMA postack TO poster;
    GRANT EXECUTE ON FUNCTION postack.post(text, text, text, text, jsonb, text, timestamptz, timestamptz) TO poster";

pub async fn check(old: &Release, new: &Release, settled: u32) {
    let (world, postgres) = (
        World::new().await,
        Postgres::builder().setting("max_wal_size", "4GB").start().await.expect("start PostgreSQL"),
    );
    let party = async |name| Party::at(name, &database::create_on(&postgres, name).await, &world.nats.url()).await;
    let (shop, bank) = (party("shop").await, party("bank").await);
    tokio::join!(fill(old, &shop, "sent", settled), fill(old, &bank, "received", settled));
    tokio::join!(shop.execute(USERS_OWN), bank.execute(HANDLER));
    let before = tokio::join!(fingerprint(&shop, "outbox", "consumer"), fingerprint(&bank, "inbox", "producer"));
    let mut olds = tokio::join!(old.start(&shop, &["producer"]), old.start(&bank, &CONSUMER));

    let is_over = Cell::new(false);
    let upgrade = async {
        let kills = tokio::join!(migrate_with_kills(new, &shop), migrate_with_kills(new, &bank));
        let news = tokio::join!(new.start(&shop, &["producer"]), new.start(&bank, &CONSUMER));
        // Both releases work side by side, and then the new one alone.
        for is_last in [false, true] {
            let so_far = bank.count("effects").await;
            bank.until(&format!("SELECT count(*) > {so_far} + 50 FROM effects")).await;
            if !is_last {
                tokio::try_join!(olds.0.terminate(), olds.1.terminate()).expect("stop the old instances");
            }
        }
        is_over.set(true);
        (news, kills.0 + kills.1)
    };
    let ((_news, kills), (by_sql, slowest), by_library) =
        tokio::join!(upgrade, post_by_sql(&shop, &is_over), post_by_old_library(old, &shop, &is_over));

    shop.assert_settled_once(&bank, by_sql + by_library).await;
    assert_keys_in_order(&bank).await;
    assert_eq!(shop.count("public.open_orders").await, 0);
    assert_eq!(tokio::join!(fingerprint(&shop, "outbox", "consumer"), fingerprint(&bank, "inbox", "producer")), before);
    assert!(slowest < LONGEST_POST, "a post took {slowest:?}");
    old.run(&shop, &["producer"]).await.fails_with("upgrade postack");
    new.run(&shop, &["reconcile", "--peer", "bank"]).await.ok();
    println!(
        "upgraded with {settled} settled rows a side, killed {kills} times on the way; {by_sql} posts by SQL, the slowest \
         in {slowest:.0?}, and {by_library} by the old library, each took effect once"
    );
}

/// Gives a participant the first release's schema, with a long history to and from another peer.
async fn fill(old: &Release, party: &Party, table: &str, rows: u32) {
    old.run(party, &["migrate"]).await.ok();
    let sql = format!(
        "INSERT INTO postack.{table} (id, peer, payload, answer, digest, trail, inception_datum, last_datum, step, lane, due_at,
             ack, processing, settled_at)
         SELECT 'old' || n, 'mall', convert_to(md5(n::TEXT), 'UTF8'), 'done', md5(n::TEXT), '', now(), now(), 'DONE', 'OK', now(),
             'ACKED_RESULT', 'OK', now()
         FROM generate_series(1, {rows}) AS n"
    );
    party.execute(&sql).await;
}

/// The first call fixes the columns, since a later release may add some.
async fn fingerprint(party: &Party, view: &str, peer: &str) -> Vec<String> {
    if party.count("pg_views WHERE viewname = 'released'").await == 0 {
        party.execute(&format!("CREATE VIEW released AS TABLE postack.{view}")).await;
    }
    party.rows(&format!("SELECT count(*), sum(hashtext(v::TEXT)) FROM released AS v WHERE {peer} = 'mall'")).await
}

/// Kills the upgrade as soon as it has begun, and again in its index build, if it is caught there. Returns how often.
async fn migrate_with_kills(new: &Release, party: &Party) -> usize {
    let points = [
        "SELECT lease IS NOT NULL OR version = 2 FROM postack.migration",
        "SELECT to_regclass('postack.sent_confirmations') IS NOT NULL",
    ];
    let mut kills = 0;
    for point in points {
        let mut process = Process::spawn(new.command(party, &["migrate"])).expect("start an upgrade");
        party.until(point).await;
        process.kill().await.expect("kill the upgrade");
        kills += party.count("postack.migration WHERE version = 1").await as usize;
    }
    kills
}

/// Returns how many postings it made, and the longest that one took.
async fn post_by_sql(shop: &Party, is_over: &Cell<bool>) -> (usize, Duration) {
    let (client, mut count, mut slowest) = (shop.connect().await, 0, Duration::ZERO);
    client.batch_execute("SET ROLE poster").await.expect("take the poster's role");
    let post = client.prepare("SELECT postack.post('bank', 'x'::TEXT, $1, key => $2)").await.expect("prepare a post");
    while !is_over.get() {
        let (id, key, began) =
            (format!("sql{count:09}"), (count % 2 == 0).then(|| (count % 20).to_string()), Instant::now());
        client.execute(&post, &[&id, &key]).await.expect("post during the upgrade");
        (count, slowest) = (count + 1, slowest.max(began.elapsed()));
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    (count, slowest)
}

/// One process of the first release, which connected before the upgrade, posts throughout. Returns how many.
async fn post_by_old_library(old: &Release, shop: &Party, is_over: &Cell<bool>) -> usize {
    use tokio::io::AsyncWriteExt;
    let mut command = tokio::process::Command::from(old.command(shop, &["post", "bank", "--lines", "-", "--json"]));
    let piped = std::process::Stdio::piped;
    let mut poster = command.stdin(piped()).stdout(piped()).kill_on_drop(true).spawn().expect("start a poster");
    let (mut input, mut count) = (poster.stdin.take().expect("a pipe"), 0);
    while !is_over.get() {
        input.write_all(b"x\n").await.expect("the old library goes on posting");
        count += 1;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    drop(input);
    let report: Value =
        serde_json::from_slice(&poster.wait_with_output().await.expect("its end").stdout).expect("its report");
    assert_eq!(report["posted"], count);
    count
}
