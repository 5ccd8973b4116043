//! The promise holds through PgBouncer, and on a database that behaves as CockroachDB does.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use postack_tests::{
    database::{self, Kind},
    prelude::*,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use crate::{order, orders};

const ROUND: usize = 300;

async fn shop_and_bank(world: &World, kind: &Kind) -> (Party, Party) {
    let party = async |name| Party::at(name, &database::create_as(kind, name).await, &world.nats.url()).await;
    tokio::join!(party("shop"), party("bank"))
}

/// Postings whose ids sort in the order posted. Every third has a key.
fn round(number: usize) -> impl Iterator<Item = Posting> {
    (number * ROUND..(number + 1) * ROUND).map(|n| {
        let posting = order(&format!("o{n:05}"), "x");
        if n.is_multiple_of(3) { posting.key(format!("k{}", n % 20)) } else { posting }
    })
}

async fn assert_once_in_order_at_the_first_attempt(shop: &Party, bank: &Party, count: usize) {
    shop.assert_settled_once(bank, count).await;
    assert_eq!(bank.rows("SELECT DISTINCT processing, attempts FROM postack.inbox").await, ["OK|1"]);
    let keyed = "SELECT id FROM effects JOIN postack.inbox USING (id) WHERE key IS NOT NULL ORDER BY key";
    assert_eq!(bank.rows(&format!("{keyed}, n")).await, bank.rows(&format!("{keyed}, id")).await);
    assert_eq!(shop.count("postack.issues").await + bank.count("postack.issues").await, 0);
}

#[tokio::test]
async fn cockroach_mode_is_detected_and_lacks_what_cockroachdb_lacks() {
    let world = World::new().await;
    let (shop, _) = shop_and_bank(&world, &Kind::CockroachMode).await;
    shop.producer().await;
    let migrated = "SELECT reloptions IS NULL, postack.sha256_hex('') LIKE 'e3b0c442%',
        current_setting('transaction_isolation') FROM pg_class WHERE relname = 'sent'";
    assert_eq!(shop.rows(migrated).await, ["t|t|serializable"]);
    for call in
        ["pg_notify('a', 'b')", "pg_advisory_lock(1)", "pg_try_advisory_xact_lock(1)", "pg_terminate_backend(0)"]
    {
        assert_eq!(shop.refusal(&format!("SELECT {call}")).await, "0A000", "{call}");
    }
}

#[tokio::test]
async fn restarts_unknown_commits_and_short_claims_use_up_no_attempt() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world, &Kind::CockroachMode).await;
    let small = |party: &Party| party.config().claim_size(5);
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce_with(small(&shop)), bank.consume_with(small(&bank), apply));
    let unfired = "pg_sequences WHERE schemaname = 'faults' AND last_value IS NULL";
    assert_eq!(shop.count("pg_sequences WHERE schemaname = 'faults'").await, 4);
    for number in 0..40 {
        producer.send_many(round(number)).await.unwrap();
        assert_once_in_order_at_the_first_attempt(&shop, &bank, (number + 1) * ROUND).await;
        if shop.count(unfired).await + bank.count(unfired).await == 0 {
            return;
        }
    }
    panic!("a kind of fault never fired");
}

#[tokio::test]
async fn commit_that_is_reported_as_unknown_but_happened_has_one_effect() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world, &Kind::CockroachMode).await;
    let ((shop_url, sends), (bank_url, verdicts)) = (doubt_commits(&shop.url).await, doubt_commits(&bank.url).await);
    let (shop, bank) =
        (Party::at("shop", &shop_url, &shop.nats_url).await, Party::at("bank", &bank_url, &bank.nats_url).await);
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume(apply));
    producer.send_many(round(0)).await.unwrap();
    assert_once_in_order_at_the_first_attempt(&shop, &bank, ROUND).await;
    assert!(sends.load(Ordering::SeqCst) > 0 && verdicts.load(Ordering::SeqCst) > 0);
}

#[tokio::test]
async fn processes_settle_everything_once_through_pgbouncer() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world, &Kind::PgBouncer).await;
    bank.execute(
        "CREATE FUNCTION charge(producer text, id text, payload bytea, OUT ok boolean, OUT result text)
         LANGUAGE sql AS $$ INSERT INTO effects (producer, consumer, id) VALUES ($1, 'bank', $2) RETURNING true, '' $$",
    )
    .await;
    let (relay, consumer) = (["producer"], ["consumer", "--handler", "sql:public.charge"]);
    let _processes = tokio::join!(shop.spawn(&relay), shop.spawn(&relay), bank.spawn(&consumer), bank.spawn(&consumer));
    shop.producer().await.send_many(round(0)).await.unwrap();
    assert_once_in_order_at_the_first_attempt(&shop, &bank, ROUND).await;
}

/// A cancel request from the driver, which does not wait for the other side to hang up, can crash PgBouncer 1.18.
#[tokio::test]
async fn statements_that_hang_behind_pgbouncer_end_without_a_cancel_request() {
    async fn hang_once(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        let (id, seconds) = (posting.id(), if posting.attempt() == 1 { 3600 } else { 0 });
        tx.batch_execute(&format!("INSERT INTO locks VALUES ('{id}'); SELECT pg_sleep({seconds})")).await?;
        apply(tx, posting).await
    }
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world, &Kind::PgBouncer).await;
    bank.execute("CREATE TABLE locks (id TEXT PRIMARY KEY)").await;
    let config = bank.config().handler_timeout(Duration::from_millis(500)).concurrency(8);
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume_with(config, hang_once));
    producer.send_many(orders(16)).await.unwrap();
    shop.assert_settled_once(&bank, 16).await;

    let (idle, _) = shop_and_bank(&world, &Kind::PgBouncer).await;
    idle.producer().await;
    let impatient = Producer::connect(idle.config().server_timeout(Duration::from_secs(2))).await.unwrap();
    let holder = idle.connect().await;
    holder.batch_execute("BEGIN; LOCK postack.sent").await.unwrap();
    assert_eq!(impatient.send(order("blocked", "x")).await.unwrap_err().kind(), ErrorKind::Unavailable);
    idle.until_count("pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'", 0).await;

    let log = database::shared_pooler().await.log();
    assert!(!log.contains("cancel request"), "{log}");
}

/// A proxy that answers the first successful COMMIT, and every tenth after it, with 40003. Returns its URL, and the
/// count of successful COMMITs.
async fn doubt_commits(url: &str) -> (String, Arc<AtomicUsize>) {
    let server = url.split(['@', '/']).nth(3).unwrap().to_owned();
    let (listener, commits) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<AtomicUsize>::default());
    let url = url.replace(&server, &listener.local_addr().unwrap().to_string()) + "?sslmode=disable";
    let counter = commits.clone();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(forward(client, server.clone(), counter.clone()));
        }
    });
    (url, commits)
}

async fn forward(mut client: TcpStream, server: String, commits: Arc<AtomicUsize>) -> io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((mut from_client, mut to_client), (from_server, mut to_server)) = (client.split(), server.split());
    let replies = async {
        let mut from_server = BufReader::new(from_server);
        loop {
            let mut tag = from_server.read_u8().await?;
            let mut body = vec![0; from_server.read_u32().await? as usize - 4];
            from_server.read_exact(&mut body).await?;
            if tag == b'C' && body == b"COMMIT\0" && commits.fetch_add(1, Ordering::SeqCst).is_multiple_of(10) {
                (tag, body) = (b'E', b"SERROR\0C40003\0Mresult is ambiguous\0\0".to_vec());
            }
            to_client.write_all(&[&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), &body].concat()).await?;
        }
    };
    tokio::select! {
        ended = replies => ended,
        ended = tokio::io::copy(&mut from_client, &mut to_server) => ended.map(drop),
    }
}
