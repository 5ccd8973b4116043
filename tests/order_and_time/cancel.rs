use postack::{Action, Filter};
use postack_tests::prelude::*;

use crate::in_millis;

#[tokio::test]
async fn a_cancelled_posting_is_rejected_reaches_the_result_handler_and_frees_its_key() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let producer = shop.producer().await;
    let (_relay, _consumer) = (shop.ready(producer.start_with(apply_result).await).await, bank.consume(apply).await);
    let keyed = |id: &str| Posting::to("bank").key("k").id(id);
    producer
        .send_many([keyed("first").not_before(in_millis(3_600_000)), keyed("second"), keyed("third")])
        .await
        .unwrap();

    assert!(shop.scalar::<bool>("SELECT postack.cancel('second')").await);
    assert_eq!(shop.run(&["cancel", "first"]).await.ok(), "1 cancelled.\n");
    assert_eq!(shop.verdict(&producer, "first").await.reason(), Some(&Reason::Cancelled));
    shop.until_rows("SELECT id FROM effects ORDER BY id", &["first", "second", "third"]).await;
    assert_eq!(bank.rows("SELECT id FROM postack.inbox").await, ["third"]);

    assert_eq!(shop.run(&["cancel", "first"]).await.ok(), "0 cancelled.\n");
    shop.run(&["cancel", "third"]).await.fails_with("too late");
    shop.run(&["replay", "first"]).await.fails_with("withdrawn");
    assert_eq!(shop.rows("SELECT postack.cancel('first'), postack.cancel('third')").await, ["t|f"]);
    assert_eq!(shop.refusal("SELECT postack.cancel('absent')").await, "P0002");
}

#[tokio::test]
async fn a_cancel_that_races_the_relay_tells_the_truth() {
    let world = World::new().await;
    let Pair { shop, bank, producer, relay: _relay, consumer: _consumer } = world.pair().await;
    let (admin, mut too_late, mut cancelled) = (Admin::from(&producer), Vec::new(), 0);
    let mut delay = 1000_u64;
    for n in 0..150 {
        let id = format!("{n:03}");
        let posting =
            Posting::to("bank").id(&id).not_before(std::time::SystemTime::now() + Duration::from_micros(delay));
        producer.send(posting).await.unwrap();
        let won = match n % 2 {
            0 => admin.act(Action::Cancel, &Filter::all().id(id.parse().unwrap()), "").await.unwrap() == 1,
            _ => shop.scalar(&format!("SELECT postack.cancel('{id}')")).await,
        };
        // Homes in on the moment at which the two meet.
        delay = if won { delay / 2 } else { delay * 2 + 100 };
        cancelled += usize::from(won);
        too_late.extend((!won).then_some(id));
    }
    shop.until_count("postack.outbox WHERE processing = 'OK'", too_late.len()).await;
    assert!(cancelled > 0 && !too_late.is_empty(), "{cancelled} were cancelled");
    assert_eq!(shop.count("postack.outbox WHERE reason = 'cancelled'").await, cancelled as i64);
    assert_eq!(bank.rows("SELECT id FROM postack.inbox ORDER BY id").await, too_late);
}
