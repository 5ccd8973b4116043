//! While one database is live under a name, another takes none of its messages.

use postack_tests::prelude::*;

use crate::{order, settled};

async fn until_refused(instance: &Instance) {
    let says_why = async || instance.check().await.is_err_and(|it| it.to_string().contains("another database is live"));
    eventually("the instance says why it takes nothing", says_why).await;
}

#[tokio::test]
async fn a_second_consumer_database_takes_nothing_until_the_first_has_gone() {
    let world = World::new().await;
    let (it, staging) = tokio::join!(settled(&world, 1), world.party("bank"));
    // It is a copy, down to the rows of the instances.
    staging.admin().await;
    let instances: String = it.bank.scalar("SELECT json_agg(i)::TEXT FROM postack.instances AS i").await;
    let copy = format!("SELECT * FROM json_populate_recordset(NULL::postack.instances, '{instances}')");
    staging.execute(&format!("INSERT INTO postack.instances {copy}")).await;

    let second = Consumer::new(staging.config()).handler(apply).start().await.unwrap();
    for n in 0..20 {
        it.producer.send(order(&format!("live{n}"))).await.unwrap();
    }
    until_refused(&second).await;
    it.shop.assert_settled_once(&it.bank, 21).await;
    assert_eq!(staging.count("postack.inbox").await, 0);
    for party in [&staging, &it.bank] {
        party.until_rows("SELECT kind FROM postack.issues", &["second_database"]).await;
    }
    it.consumer.check().await.unwrap();

    it.consumer.shutdown().await;
    it.producer.send(order("later")).await.unwrap();
    staging.until_rows("SELECT id FROM effects", &["later"]).await;
    let _second = staging.ready(Ok(second)).await;
}

#[tokio::test]
async fn a_second_producer_database_neither_posts_nor_takes_results() {
    let world = World::new().await;
    let (it, staging) = tokio::join!(settled(&world, 1), world.party("shop"));
    let producer = staging.producer().await;
    let second = producer.start().await.unwrap();
    producer.send(order("staged")).await.unwrap();
    until_refused(&second).await;
    it.producer.send_many((0..20).map(|n| order(&format!("live{n}")))).await.unwrap();
    it.shop.assert_settled_once(&it.bank, 21).await;
    assert_eq!(staging.rows("SELECT ack FROM postack.outbox").await, ["NACKED"]);
    let refused = staging.run(&["reconcile", "--peer", "bank"]).await;
    assert!(refused.code == 1 && refused.err.contains("error: another database is live"), "{refused:?}");
}

#[tokio::test]
async fn of_two_databases_that_start_together_one_gets_the_name() {
    let world = World::new().await;
    let (one, other) = tokio::join!(world.party("bank"), world.party("bank"));
    tokio::join!(one.admin(), other.admin());
    let start = async |party: &Party| Consumer::new(party.config()).handler(apply).start().await.unwrap();
    let (a, b, c) = tokio::join!(start(&one), start(&one), start(&other));
    let is_decided = async || {
        let is_refused =
            async |it: &Instance| it.check().await.is_err_and(|it| it.to_string().contains("another database"));
        let [a, b, c] = [(&a), &b, &c].map(|it| async move { (it.check().await.is_ok(), is_refused(it).await) });
        let (a, b, c) = tokio::join!(a, b, c);
        a == b && a.0 != a.1 && c == (a.1, a.0)
    };
    eventually("one database works and the other is refused", is_decided).await;
}
