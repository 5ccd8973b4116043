//! The limits of a server, an account, a stream and a durable.

use postack::{Action, Filter};
use postack_testkit::Nats;
use postack_tests::{database, prelude::*};

use crate::{durable_created, make_durable, make_streams, post, provision, stream_config, until_unready};

async fn configured(config: &str) -> World {
    World::with(Nats::builder().config(config).start().await.unwrap())
}

fn account(limits: &str) -> String {
    format!(
        "accounts {{ app {{ jetstream {{ {limits} }}, users: [{{ user: app, password: app }}] }} }}\nno_auth_user: app"
    )
}

fn text_of(bytes: usize) -> Vec<u8> {
    format!("\"{}\"", "x".repeat(bytes - 2)).into()
}

/// Postings go one to a broker message, so that the limits on their number are reached.
async fn works_and_keeps_its_durable(world: &World) {
    let (pair, wire) = (world.pair().await, world.wire().await);
    let created = durable_created(&wire).await;
    for n in 0..30 {
        pair.producer.send(Posting::to("bank").id(n.to_string()).payload(text_of(2000))).await.unwrap();
    }
    pair.shop.assert_settled_once(&pair.bank, 30).await;
    provision(&world.nats.url(), &[]).await.ok();
    assert_eq!(durable_created(&wire).await, created);
    assert_eq!(pair.consumer.stats().get(postack::Counter::Errors), 0);
}

#[tokio::test]
async fn postings_settle_within_a_servers_limits() {
    let limits = "jetstream { limits { max_ack_pending: 3, max_request_batch: 1, duplicate_window: 1s } }";
    works_and_keeps_its_durable(&configured(limits).await).await;
}

#[tokio::test]
async fn postings_settle_within_an_accounts_limits() {
    for limits in [
        "max_ack_pending: 5, max_streams: 2, max_consumers: 4",
        "max_bytes_required: true",
        "max_bytes_required: true, max_file: 16MB",
        "max_bytes_required: true, disk_max_stream_bytes: 2MB",
    ] {
        works_and_keeps_its_durable(&configured(&account(limits)).await).await;
    }
}

#[tokio::test]
async fn both_streams_find_room_on_a_small_server_that_demands_max_bytes() {
    let config = format!("jetstream {{ max_file_store: 32MB }}\n{}", account("max_bytes_required: true"));
    works_and_keeps_its_durable(&configured(&config).await).await;
}

#[tokio::test]
async fn postings_settle_within_a_streams_consumer_limits() {
    let world = World::current("").await;
    let limits = json!({"consumer_limits": {"max_ack_pending": 2, "inactive_threshold": 3_600_000_000_000_u64}});
    make_streams(&world.wire().await, limits).await;
    works_and_keeps_its_durable(&world).await;
}

#[tokio::test]
async fn a_durables_limits_on_one_pull_are_kept() {
    let world = World::new().await;
    let wire = world.wire().await;
    make_streams(&wire, json!({})).await;
    let limits = json!({"max_batch": 1, "max_expires": 200_000_000, "max_bytes": 1000, "max_waiting": 1});
    let created = make_durable(&wire, limits).await;
    let other = world.party("bank").await;
    let second = other.consume(apply).await;
    let shop = world.party("shop").await;
    let (producer, _relay) = shop.produce().await;
    let third = other.consume(apply).await;
    for n in 0..10 {
        producer.send(Posting::to("bank").id(n.to_string()).payload(text_of(2000))).await.unwrap();
    }
    shop.assert_settled_once(&other, 10).await;
    assert_eq!(durable_created(&wire).await, created);
    assert_eq!([second, third].map(|it| it.stats().get(postack::Counter::Errors)), [0, 0]);
}

#[tokio::test]
async fn a_limit_that_leaves_no_room_for_a_stream_is_named() {
    let world = configured(&account("max_streams: 1")).await;
    provision(&world.nats.url(), &["--log-level", "warn"]).await.fails_with("maximum number of streams");
    let relay = world.party("shop").await.producer().await.start().await.unwrap();
    until_unready(&relay, "maximum number of streams").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_absent_consumers_backlog_takes_only_its_share_also_across_restarts() {
    let world = configured("jetstream { max_file_store: 32MB }").await;
    let ((shop, bank), away, wire) = (world.shop_and_bank().await, world.party("away").await, world.wire().await);
    let (producer, _consumer) = (shop.producer().await, bank.consume(apply).await);
    for round in 0..3 {
        let (_, relay) = shop.produce().await;
        let backlog = (0..130).map(|n| Posting::to("away").id(format!("{round}-{n}")).payload(text_of(100_000)));
        producer.send_many(backlog).await.unwrap();
        shop.until_count("postack.outbox WHERE delivery = 'PENDING' AND last_error IS NULL AND replays = 0", 0).await;
        post(&producer, "bank", &format!("small{round}-"), 10).await;
        shop.assert_settled_once(&bank, 10 * (round + 1)).await;
        relay.shutdown().await;
        assert!(wire.state("POSTINGS").await.bytes < 9 << 20);
    }
    assert!(shop.count("postack.outbox WHERE last_error LIKE '%its share%' AND retry_count = 0").await > 0);

    let _running = tokio::join!(shop.produce(), away.consume(apply));
    shop.assert_settled_once(&away, 390).await;
}

#[tokio::test]
async fn a_posting_larger_than_the_whole_stream_is_a_dead_letter_until_the_stream_grows() {
    let world = World::new().await;
    provision(&world.nats.url(), &["--max-bytes", "300KiB"]).await.ok();
    let pair = world.pair().await;
    let postings = [("large", 400_000), ("fits", 100_000)];
    pair.producer
        .send_many(postings.map(|(id, size)| Posting::to("bank").id(id).payload(text_of(size))))
        .await
        .unwrap();
    let fates = "SELECT id, processing, delivery, last_error LIKE '%max_bytes%' FROM postack.outbox ORDER BY id";
    pair.shop.until_rows(fates, &["fits|OK|SENT|", "large|PENDING|DEAD_LETTER|t"]).await;

    provision(&world.nats.url(), &["--max-bytes", "8MiB"]).await.ok();
    assert_eq!(stream_config(&world.wire().await, "POSTINGS").await["max_bytes"], 8 << 20);
    pair.shop.admin().await.act(Action::Redrive, &Filter::all(), "").await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, 2).await;
}

#[tokio::test]
async fn a_max_payload_that_is_raised_by_a_reload_holds_for_the_next_posting_and_answer() {
    let mut world = configured("max_payload: 65536").await;
    let (shop, bank) = world.shop_and_bank().await;
    let echo = Handling::external(async |posting: Message| Ok(Verdict::ok(posting.payload().to_vec())));
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce(), bank.consume_with(bank.config().max_attempts(1), echo));

    world.nats.reload("max_payload: 1MB").await.unwrap();

    producer.send(Posting::to("bank").id("large").payload(text_of(200_000))).await.unwrap();
    assert_eq!(shop.verdict(&producer, "large").await.payload().len(), 200_000);
}

#[tokio::test]
async fn an_answer_is_not_judged_by_a_guess_while_the_broker_is_away() {
    let mut world = configured("max_payload: 8MB").await;
    let shop = world.party("shop").await;
    let bank = Party::at("bank", &database::create("bank").await, &world.nats.url()).await;
    let config = bank.config().max_payload(4 << 20).max_attempts(1);
    let (producer, _relay) = shop.produce().await;
    let recorder = bank.ready(Consumer::start_for_workers(config.clone()).await).await;
    producer.send(Posting::to("bank").id("a")).await.unwrap();
    bank.until_count("postack.inbox", 1).await;
    recorder.shutdown().await;
    world.nats.stop().await.unwrap();

    let large = Handling::external(async |_| Ok(Verdict::ok(text_of(2 << 20))));
    let _consumer = Consumer::new(config).handler(large).start().await.unwrap();
    bank.until_rows("SELECT processing FROM postack.inbox", &["OK"]).await;
    world.nats.restart().await.unwrap();
    assert_eq!(shop.verdict(&producer, "a").await.payload().len(), 2 << 20);
}

#[tokio::test]
async fn a_limit_on_subscriptions_is_named() {
    let world = configured("max_subscriptions: 1").await;
    let consumer = Consumer::new(world.party("bank").await.config()).handler(apply).start().await.unwrap();
    until_unready(&consumer, "maximum subscriptions").await;
}

#[tokio::test]
async fn two_subscriptions_are_enough_for_postings() {
    let world = configured("max_subscriptions: 2").await;
    let pair = world.pair().await;
    pair.producer.send(Posting::to("bank")).await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, 1).await;
}

#[tokio::test]
async fn the_size_that_is_chosen_for_one_replica_leaves_room_for_three() {
    let config = account("max_file: 96MB").replace("accounts {", "system_account: system\naccounts { system {}\n");
    let nodes = Nats::builder().config(config).cluster(3).await.unwrap();
    for replicas in ["1", "3"] {
        provision(&nodes[0].url(), &["--replicas", replicas]).await.ok();
    }
}
