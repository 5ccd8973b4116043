//! The verdict is given later, in a transaction of the consumer's choice.

use postack::Filter;
use postack_tests::prelude::*;

use crate::{of_shop, order, pair_with, start_transfer, with_one_deferred};

#[tokio::test]
async fn an_answer_commits_with_its_transaction_or_not_at_all() {
    let world = World::new().await;
    let it = with_one_deferred(&world).await;
    let (admin, (shop, id), mut client) = (Admin::from(&it.consumer), of_shop("later"), it.bank.connect().await);
    let tx = client.transaction().await.unwrap();
    admin.answer_in(&tx, &shop, &id, &Verdict::rejected("rolled back")).await.unwrap();
    tx.rollback().await.unwrap();
    let tx = client.transaction().await.unwrap();
    admin.answer_in(&tx, &shop, &id, &Verdict::ok("paid")).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(it.shop.verdict(&it.producer, "later").await, Verdict::ok("paid"));

    let mut elsewhere = it.shop.connect().await;
    let error = admin.answer_in(&elsewhere.transaction().await.unwrap(), &shop, &id, &Verdict::ok("paid")).await;
    assert_eq!(error.unwrap_err().kind(), ErrorKind::Schema);
}

#[tokio::test]
async fn the_same_answer_again_does_nothing_and_any_other_is_an_error_also_after_pruning() {
    let world = World::new().await;
    let it = with_one_deferred(&world).await;
    let admin = Admin::from(&it.consumer);
    let answer = async |id, verdict| {
        let (shop, id) = of_shop(id);
        admin.answer(&shop, &id, &verdict).await.err().map(|error| error.kind())
    };
    assert_eq!(answer("later", Verdict::defer()).await, Some(ErrorKind::Invalid));
    assert_eq!(answer("later", Verdict::ok(vec![0; 600 << 10])).await, Some(ErrorKind::TooLarge));
    assert_eq!(answer("unknown", Verdict::ok("")).await, Some(ErrorKind::NotFound));
    assert_eq!(it.bank.refusal("SELECT postack.answer('shop', 'later', NULL)").await, "22023");
    assert_eq!(it.bank.refusal("SELECT postack.answer('mall', 'later', true)").await, "P0002");

    for result in ["'7'", "'7'::BYTEA", "'7'::JSONB"] {
        assert_eq!(it.bank.rows(&format!("SELECT postack.answer('shop', 'later', true, {result})")).await, ["OK"]);
    }
    assert_eq!(answer("later", Verdict::ok("8")).await, Some(ErrorKind::VerdictConflict));
    it.shop.assert_settled_once(&it.bank, 1).await;
    assert_eq!(
        it.bank.count("postack.inbox, jsonb_array_elements(audit) AS e WHERE e ->> 'action' = 'answered'").await,
        1
    );

    assert_eq!(admin.prune(&Filter::all()).await.unwrap(), 1);
    assert_eq!(answer("later", Verdict::ok("7")).await, None);
    for other in [Verdict::rejected("7"), Verdict::ok("8"), Verdict::ok("")] {
        assert_eq!(answer("later", other).await, Some(ErrorKind::VerdictConflict));
    }
    // As the first release prunes.
    it.bank.execute("UPDATE postack.received SET answer_digest = NULL").await;
    assert_eq!(answer("later", Verdict::ok("8")).await, Some(ErrorKind::VerdictConflict));
}

#[tokio::test]
async fn an_answer_that_overtakes_the_handlers_commit_is_told_to_try_again() {
    let world = World::new().await;
    let it = pair_with(&world, start_transfer).await;
    let hold = Hold::commits(&it.bank, "postack.received", "NEW.step = 'DEFERRED'").await;
    it.producer.send(order("later")).await.unwrap();
    hold.reached(&it.bank).await;
    it.bank.run(&["answer", "shop", "later", "--ok"]).await.fails_with("try again");
    hold.release().await;
    eventually("the answer is taken", async || it.bank.run(&["answer", "shop", "later", "--ok"]).await.code == 0).await;
    it.shop.assert_settled_once(&it.bank, 1).await;
}

#[tokio::test]
async fn a_handler_can_answer_another_posting() {
    async fn confirm(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        if posting.id().as_str() == "callback" {
            let (shop, id) = of_shop("later");
            tx.answer(&shop, &id, &Verdict::ok("confirmed")).await?;
        }
        start_transfer(tx, posting).await
    }
    let world = World::new().await;
    let it = pair_with(&world, confirm).await;
    it.producer.send_many(["callback", "later"].map(order)).await.unwrap();
    assert_eq!(it.shop.verdict(&it.producer, "later").await, Verdict::ok("confirmed"));
    it.shop.assert_settled_once(&it.bank, 2).await;
}
