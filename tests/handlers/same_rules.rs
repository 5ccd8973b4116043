//! A few rules stand both in Rust and in the SQL functions, because the instance's hot path cannot afford to call
//! those. Each table of cases here is held against both.

use postack::tokio_postgres::types::Type;
use postack_tests::prelude::*;

use crate::{deliver, shop_and_bank};

#[tokio::test]
async fn the_library_and_post_take_and_refuse_the_same_postings() {
    let shop = World::new().await.party("shop").await;
    let (producer, client) = (shop.producer().await, shop.connect().await);
    let (long, too_long) = ("\u{e9}".repeat(100), "\u{e9}".repeat(100) + "x");
    let labels = [
        ("a", true),
        (" ", true),
        (&long, true),
        (&too_long, false),
        ("", false),
        ("a\n", false),
        ("\u{7f}", false),
        ("\u{85}", false),
    ];
    let names = [
        ("bank", true),
        ("a_-9", true),
        (&"b".repeat(63), true),
        (&"b".repeat(64), false),
        ("Bank", false),
        ("a.b", false),
        ("", false),
        ("a\n", false),
    ];
    let cases = (labels.iter().flat_map(|&(label, fits)| [1, 2, 3].map(|field| (field, label, fits))))
        .chain(names.iter().map(|&(name, fits)| (0, name, fits)));
    for (n, (field, text, fits)) in cases.enumerate() {
        let id = n.to_string();
        let mut fields = ["bank", &id, "t", "k"];
        fields[field] = text;
        let [consumer, id, message_type, key] = fields;
        let in_rust = producer.send(Posting::to(consumer).id(id).message_type(message_type).key(key)).await;
        let post = "SELECT postack.post($1, ''::TEXT, $2, type => $3, key => $4)";
        let in_sql = client.query_typed(post, &fields.each_ref().map(|it| (it as _, Type::TEXT))).await;
        assert_eq!((in_rust.is_ok(), in_sql.is_ok()), (fits, fits), "{fields:?}");
    }
}

/// The id, the row's state, and what must be its state after one failed attempt, if it gets any. The last column says
/// whether the next attempt is due within the bounds of the back-off: half to all of 10 s, doubled per earlier attempt.
const ATTEMPTS: [(&str, &str, &str); 7] = [
    ("a", "attempts = 0", "a|PENDING||FAILED|1|t"),
    ("b", "attempts = 2", "b|PENDING||FAILED|3|t"),
    ("c", "attempts = 3", "c|PENDING||DEAD_LETTER|4|"),
    ("d", "lapses = 2", "d|PENDING||FAILED|1|t"),
    ("e", "lapses = 2, attempts = 4", "e|PENDING||DEAD_LETTER|4|"),
    ("f", "deadline = now()", "f|REJECTED|expired|SENT|0|"),
    ("g", "deadline = now() + INTERVAL '4.9 seconds'", "g|REJECTED|expired|SENT|1|"),
];

#[tokio::test]
async fn an_instance_and_the_workers_functions_count_delay_and_end_attempts_alike() {
    for is_pulled in [false, true] {
        let world = World::new().await;
        let (_shop, bank, producer, _relay) = shop_and_bank(&world).await;
        deliver(&producer, &bank, ATTEMPTS.map(|(id, ..)| Posting::to("bank").id(id).payload("fail")).into()).await;
        bank.execute("UPDATE postack.received SET due_at = now() + INTERVAL '1 hour'").await;
        let config = bank.config().max_attempts(4).retry_base(Duration::from_secs(10));
        let started = if is_pulled {
            Consumer::start_for_workers(config).await
        } else {
            Consumer::new(config).handler(apply).start().await
        };
        let _consumer = bank.ready(started).await;
        for (id, state, _) in ATTEMPTS {
            bank.execute(&format!("UPDATE postack.received SET due_at = now(), {state} WHERE id = '{id}'")).await;
        }
        for _ in (0..ATTEMPTS.len()).filter(|_| is_pulled) {
            bank.execute("SELECT postack.fail(receipt, 'told to fail') FROM postack.take(1)").await;
        }
        let states = "SELECT id, processing, reason, delivery, attempts,
                extract(epoch FROM next_retry_at - (audit -> -1 ->> 'at')::TIMESTAMPTZ) / 2 ^ (attempts - 1) BETWEEN 4.9 AND 10.1
            FROM postack.inbox ORDER BY id";
        bank.until_rows(states, &ATTEMPTS.map(|(.., expected)| expected)).await;
    }
}
