//! Limits hold across instances and workers together.

use std::time::SystemTime;

use futures_util::future::join_all;
use postack::{Action, Filter, Limit, Rate, Scope, Side};
use postack_tests::prelude::*;

use crate::{PENDING, Pulling, of_peer, of_type, orders};

const RUNNING: &str = "postack.inbox WHERE delivery = 'CLAIMED' AND processing = 'PENDING'";

/// Notes each lease on a pending posting, with how many there then are.
const NOTE_LEASES: &str = "
    CREATE TABLE leases (at TIMESTAMPTZ, running BIGINT);
    CREATE FUNCTION note_lease() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO public.leases SELECT statement_timestamp(), count(*) FROM postack.received
        WHERE lease IS NOT NULL AND processing = 'PENDING';
        RETURN NULL;
    END $$;
    CREATE TRIGGER note_lease AFTER INSERT OR UPDATE OF lease ON postack.received FOR EACH ROW
    WHEN (NEW.lease IS NOT NULL AND NEW.processing = 'PENDING') EXECUTE FUNCTION note_lease()";

/// Has two instances and two workers race for `count` postings under `limit`.
async fn race(limit: Limit, count: usize) -> Pulling {
    let it = Pulling::start().await;
    let bank = &it.bank;
    Admin::from(&it.recorder).set_limit(&Scope::all(), limit).await.unwrap();
    bank.execute(NOTE_LEASES).await;
    let config = || bank.config().lease(Duration::from_secs(600));
    let _instances = tokio::join!(bank.consume_with(config(), apply), bank.consume_with(config().batch(5), apply));
    it.producer.send_many([orders("a", count / 2), orders("b", count / 2)].concat()).await.unwrap();
    let work = async |_| {
        let worker = bank.beside("postack").await;
        eventually("all are handled", async || {
            for row in worker.rows("SELECT receipt, id FROM postack.take(2)").await {
                let (receipt, id) = row.split_once('|').unwrap();
                let effect = format!("INSERT INTO effects (producer, consumer, id) VALUES ('shop', 'bank', '{id}')");
                worker.execute(&format!("{effect}; SELECT postack.settle('{receipt}', true)")).await;
            }
            worker.count("effects").await == count as i64
        })
        .await;
    };
    join_all((0..2).map(work)).await;
    it.shop.assert_settled_once(bank, count).await;
    assert_eq!(bank.count("postack.inbox WHERE attempts <> 1").await, 0);
    it
}

#[tokio::test]
async fn no_more_than_the_number_at_once_are_ever_leased() {
    let it = race(Limit::new().at_once(3), 120).await;
    assert_eq!(it.bank.scalar::<i64>("SELECT max(running) FROM leases").await, 3);
}

#[tokio::test]
async fn no_stretch_of_time_has_more_starts_than_the_rate_and_a_quarter_of_a_second_allow() {
    let it = race(Limit::new().rate(Rate::per_second(40)), 80).await;
    let excess = "
        SELECT max(starts - 40 * (extract(epoch FROM last - first) + 0.25))::FLOAT8 FROM (
            SELECT a.at AS first, b.at AS last, (SELECT count(*) FROM leases WHERE at BETWEEN a.at AND b.at) AS starts
            FROM leases AS a JOIN leases AS b ON a.at <= b.at
        ) AS stretches";
    assert!(it.bank.scalar::<f64>(excess).await <= 1.001);
}

#[tokio::test]
async fn a_posting_keeps_to_every_limit_that_covers_it_and_others_flow() {
    let it = Pulling::start().await;
    let (admin, (mall, _relay)) = (Admin::from(&it.recorder), it.world.party("mall").await.produce().await);
    for (scope, at_once) in [(of_peer("shop"), 5), (of_peer("shop").message_type("a"), 1), (of_type("m"), 2)] {
        admin.set_limit(&scope, Limit::new().at_once(at_once)).await.unwrap();
    }
    it.deliver([orders("a", 9), orders("b", 9)].concat()).await;
    it.deliver_from(&mall, [orders("a", 9), orders("m", 9)].concat()).await;
    it.bank.execute("SELECT postack.take(100)").await;
    let running = "SELECT producer, type = 'm', count(*) FROM postack.inbox WHERE delivery = 'CLAIMED' GROUP BY 1, 2 ORDER BY 1, 2";
    assert_eq!(it.bank.rows(running).await, ["mall|f|9", "mall|t|2", "shop|f|5"]);
    assert!(it.bank.count(&format!("{RUNNING} AND producer = 'shop' AND type = 'a'")).await <= 1);
    assert_eq!(it.bank.count("postack.take(100)").await, 0);
}

#[tokio::test]
async fn a_killed_instances_share_comes_back_with_its_lease() {
    let it = Pulling::start().await;
    Admin::from(&it.recorder).set_limit(&of_type("a"), Limit::new().at_once(2)).await.unwrap();
    it.deliver(orders("a", 6)).await;
    let mut doomed = it.bank.spawn(&["consumer", "--handler", "exec:sleep 600", "--concurrency", "2"]).await;
    it.bank.until_count(RUNNING, 2).await;
    let _survivor = it.bank.consume(apply).await;
    it.deliver(orders("free", 1)).await;
    it.bank.until_count("effects", 1).await;
    assert_eq!((it.bank.count(RUNNING).await, it.bank.count(PENDING).await), (2, 6));
    doomed.kill().await.unwrap();
    it.shop.assert_settled_once(&it.bank, 7).await;
}

#[tokio::test]
async fn a_workers_lease_that_has_run_out_cannot_take_its_place_back() {
    let it = Pulling::start().await;
    Admin::from(&it.recorder).set_limit(&of_type("a"), Limit::new().at_once(1)).await.unwrap();
    it.deliver([orders("a", 1), orders("free", 1)].concat()).await;
    it.bank.execute("CREATE TABLE taken AS SELECT * FROM postack.take(2)").await;
    let renew = |name| format!("SELECT postack.renew(receipt) FROM taken WHERE type = '{name}'");
    it.bank.execute("UPDATE postack.received SET due_at = now()").await;
    assert_eq!(it.bank.refusal(&renew("a")).await, "55000");
    it.bank.execute(&renew("free")).await;
}

#[tokio::test]
async fn what_waits_for_a_rate_costs_no_attempt_expires_in_time_and_goes_on_when_the_limit_changes() {
    let world = World::new().await;
    let (shop, bank) = &world.shop_and_bank().await;
    let admin = bank.admin().await;
    admin.set_limit(&of_type("a"), Limit::new().rate(Rate::per_hour(1))).await.unwrap();
    let ((producer, _relay), _consumer) = &tokio::join!(shop.produce(), bank.consume(apply));
    producer.send_many(orders("a", 5)).await.unwrap();
    bank.until_count("effects", 1).await;
    let soon = SystemTime::now() + Duration::from_millis(300);
    producer.send(Posting::to("bank").id("late").message_type("a").expires_at(soon)).await.unwrap();
    assert_eq!(shop.verdict(producer, "late").await.reason(), Some(&Reason::Expired));
    assert_eq!(bank.count(&format!("{PENDING} AND attempts = 0 AND delivery = 'PENDING'")).await, 4);
    admin.set_limit(&of_type("a"), Limit::new().rate(Rate::per_second(100))).await.unwrap();
    shop.assert_settled_once(bank, 6).await;
}

#[tokio::test]
async fn a_mass_redrive_keeps_to_the_limit() {
    let it = Pulling::start().await;
    let admin = Admin::from(&it.recorder);
    it.deliver(orders("a", 20)).await;
    it.bank.execute("SELECT postack.give_up(receipt, 'no') FROM postack.take(20)").await;
    admin.set_limit(&Scope::all(), Limit::new().at_once(2)).await.unwrap();
    it.bank.execute(NOTE_LEASES).await;
    let _consumer = it.bank.consume(apply).await;
    assert_eq!(admin.act(Action::Redrive, &Filter::all(), "").await.unwrap(), 20);
    it.shop.assert_settled_once(&it.bank, 20).await;
    assert_eq!(it.bank.scalar::<i64>("SELECT max(running) FROM leases").await, 2);
}

#[tokio::test]
async fn a_limit_that_makes_no_sense_or_is_one_too_many_is_refused() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    let (admin, one) = (bank.admin().await, Limit::new().at_once(1));
    without_restarts(&bank).await;
    bank.execute(
        "INSERT INTO postack.limits (scope, peer, message_type, at_once, spacing)
         SELECT ' ' || n, '', n, 1, 0 FROM generate_series(1, 10000) AS n",
    )
    .await;
    for (scope, limit, why) in [
        (of_type("1"), Limit::new(), "needs a number"),
        (of_type("1"), Limit::new().at_once(0), "or pause instead"),
        (of_type("1"), one.rate(Rate::per_minute(0)), "the rate is 0"),
        (of_type(""), one, "the type has 0 bytes"),
        (Scope::all().side(Side::Outbox), one, "the outbox has none"),
        (of_type("new"), one, "at most 10000 limits"),
    ] {
        let error = admin.set_limit(&scope, limit).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains(why), "{error}");
    }
    admin.set_limit(&of_type("1"), Limit::new().at_once(2)).await.unwrap();
    assert_eq!(admin.limits(&Scope::all()).await.unwrap().len(), Admin::MAX_RULES);
}
