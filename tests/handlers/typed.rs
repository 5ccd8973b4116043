//! Typed requests, handlers with state, rejecting after a rollback, and calling a handler from a test.

use postack::{MessageId, Reply, Request, Typed};
use postack_tests::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Book {
    seat: i32,
}

impl Request for Book {
    const TYPE: &str = "book";
    type Answer = String;
    type Refusal = i32;
}

const SEATS: &str = "CREATE TABLE seats (n INT PRIMARY KEY)";

async fn book(tx: &Transaction<'_>, book: &Typed<Book>) -> Result<Reply<Book>, HandlerError> {
    write_effect(tx, book.message()).await?;
    match tx.execute("INSERT INTO seats VALUES ($1)", &[&book.seat]).await {
        Ok(_) => Ok(Reply::Ok(format!("seat {}", book.seat))),
        Err(_) => Err(HandlerError::reject_json(&book.seat)),
    }
}

async fn book_up_to(last: &i32, tx: &Transaction<'_>, request: &Typed<Book>) -> Result<Reply<Book>, HandlerError> {
    if request.seat > *last { Ok(Reply::Rejected(*last)) } else { book(tx, request).await }
}

async fn reject_at_length(_: &Transaction<'_>, _: &Message) -> Result<Verdict, HandlerError> {
    Err(HandlerError::reject(vec![0; 1 << 20]))
}

#[tokio::test]
async fn a_typed_route_answers_refuses_and_rejects_without_its_writes_in_a_batch() {
    let world = World::new().await;
    let (shop, bank, producer, _relay) = crate::shop_and_bank(&world).await;
    bank.execute(&format!("{SEATS}; INSERT INTO seats VALUES (2)")).await;
    let request = |seat: i32| Posting::to("bank").id(seat.to_string()).request(&Book { seat }).unwrap();
    let misfit = Posting::to("bank").id("misfit").message_type("book").payload("[]");
    crate::deliver(&producer, &bank, vec![request(1), request(2), request(3), request(10), misfit]).await;

    let consumer = Consumer::new(bank.config().batch(10)).serve(book).serve(Handling::with_state(9, book_up_to));
    let _consumer = bank.ready(consumer.start().await).await;

    let reply = async |id| shop.verdict(&producer, id).await.reply::<Book>().unwrap();
    assert_eq!([reply("1").await, reply("3").await], ["seat 1", "seat 3"].map(|seat| Reply::Ok(seat.into())));
    assert_eq!([reply("2").await, reply("10").await], [Reply::Rejected(2), Reply::Rejected(9)]);
    assert!(matches!(reply("misfit").await, Reply::Untyped(it) if it.reason() == Some(&Reason::BadPayload)));
    assert_eq!(bank.rows("SELECT id FROM effects ORDER BY id").await, ["1", "3"]);
}

#[tokio::test]
async fn a_rejection_that_the_broker_could_not_carry_is_a_failed_attempt() {
    let world = World::new().await;
    let (_shop, bank, producer, _relay) = crate::shop_and_bank(&world).await;
    let _consumer = bank.consume_with(bank.config().max_attempts(1), reject_at_length).await;
    producer.send(Posting::to("bank")).await.unwrap();
    bank.until("SELECT delivery = 'DEAD_LETTER' AND last_error LIKE '%too large%' FROM postack.inbox").await;
}

#[tokio::test]
async fn a_test_calls_a_handler_in_its_own_transaction_with_no_instance() -> postack::Result<()> {
    let bank = World::new().await.party("bank").await;
    bank.execute(SEATS).await;
    let (admin, mut client) = tokio::join!(bank.admin(), bank.connect());
    let posting = Posting::to("bank").id("a").request(&Book { seat: 4 })?.into_message("shop")?;

    let tx = client.transaction().await?;
    assert_eq!(book(&admin.lend(&tx), &posting.typed()?).await.unwrap(), Reply::Ok("seat 4".into()));
    let receipt = admin.lend(&tx).post(Posting::to("mail")).await?;

    let posted: MessageId = tx.query_one("SELECT id FROM postack.outbox WHERE id = $1", &[receipt.id()]).await?.get(0);
    assert_eq!(&posted, receipt.id());
    tx.rollback().await?;
    assert_eq!((bank.count("seats").await, bank.count("postack.outbox").await), (0, 0));
    Ok(())
}

#[tokio::test]
async fn a_route_that_is_given_twice_is_warned_of() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    let log = tempfile::NamedTempFile::new().unwrap();
    let _logging =
        tracing::subscriber::set_default(tracing_subscriber::fmt().with_writer(log.reopen().unwrap()).finish());

    let _consumer = Consumer::new(bank.config()).serve(book).route("other", apply).route("book", apply).start().await;

    let log = std::fs::read_to_string(log.path()).unwrap();
    assert!(log.matches("two handlers").count() == 1 && log.contains(r#"the type "book""#), "{log}");
}
