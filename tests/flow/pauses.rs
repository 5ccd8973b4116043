//! A pause stops what it names, and nothing else.

use postack::{Action, Filter, Scope, Side};
use postack_tests::prelude::*;

use crate::{PENDING, Pulling, of_peer, of_type, orders};

#[tokio::test]
async fn a_paused_type_is_recorded_but_not_handled_until_it_is_resumed() {
    let world = World::new().await;
    let Pair { shop, bank, producer, consumer, .. } = &world.pair().await;
    let admin = Admin::from(consumer);
    producer.send_many(orders("first", 1)).await.unwrap();
    shop.assert_settled_once(bank, 1).await;
    assert_eq!(admin.pause(&of_type("a")).await.unwrap(), 2);
    assert_eq!(admin.pause(&of_type("a")).await.unwrap(), 0);
    let _second = bank.consume(apply).await;
    producer.send_many([orders("a", 30), orders("b", 30)].concat()).await.unwrap();
    shop.until_count("postack.outbox WHERE processing = 'OK'", 31).await;
    bank.until_count("postack.inbox", 61).await;
    assert_eq!(bank.count("postack.take(10)").await, 0);
    assert_eq!(bank.count(&format!("{PENDING} AND type = 'a' AND delivery = 'PENDING'")).await, 30);
    assert_eq!(bank.admin().await.resume(&of_type("a")).await.unwrap(), 2);
    shop.assert_settled_once(bank, 61).await;
}

#[tokio::test]
async fn a_paused_producer_publishes_nothing_to_that_peer_and_can_still_cancel() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let admin = shop.admin().await;
    admin.pause(&of_peer("bank").side(Side::Outbox)).await.unwrap();
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume(apply));
    producer.send_many(orders("a", 3)).await.unwrap();
    shop.execute("SELECT postack.post('bank', '', 'by-sql'), postack.post('bank', '', 'keyed', key => 'k')").await;
    producer.send(Posting::to("fund")).await.unwrap();
    shop.until_count("postack.outbox WHERE ack = 'ACKED_POSTING' AND consumer = 'fund'", 1).await;
    assert_eq!(shop.count("postack.outbox WHERE consumer = 'bank' AND delivery = 'PENDING'").await, 5);
    assert_eq!(admin.act(Action::Cancel, &Filter::all().id("a0000".parse().unwrap()), "").await.unwrap(), 1);
    admin.resume(&Scope::all()).await.unwrap();
    bank.until_count("effects", 4).await;
}

#[tokio::test]
async fn a_resume_ends_the_pauses_within_it_and_no_wider_one() {
    let it = Pulling::start().await;
    let admin = Admin::from(&it.recorder);
    for scope in [of_peer("shop"), of_peer("shop").message_type("a"), of_type("a")] {
        admin.pause(&scope.side(Side::Inbox)).await.unwrap();
    }
    it.deliver([orders("a", 1), orders("b", 1)].concat()).await;
    assert_eq!(admin.resume(&of_type("b")).await.unwrap(), 0);
    assert_eq!(admin.pauses(&of_type("b")).await.unwrap().len(), 1);
    assert_eq!(it.bank.count("postack.take(9)").await, 0);
    assert_eq!(admin.resume(&of_peer("shop")).await.unwrap(), 2);
    assert_eq!(it.bank.rows("SELECT type FROM postack.take(9)").await, ["b"]);
}

#[tokio::test]
async fn a_pause_that_loses_a_race_is_tried_again() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    let admin = bank.admin().await;
    bank.execute(
        "CREATE SEQUENCE tries;
         CREATE FUNCTION lose_once() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             IF nextval('public.tries') = 1 THEN RAISE serialization_failure; END IF;
             RETURN NULL;
         END $$;
         CREATE TRIGGER lose_once BEFORE INSERT ON postack.pauses EXECUTE FUNCTION lose_once()",
    )
    .await;
    assert_eq!(admin.pause(&Scope::all()).await.unwrap(), 2);
}
