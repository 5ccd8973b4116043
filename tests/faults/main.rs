//! Faults of processes, handlers and the database, on real servers.

mod commits;
mod crashes;
mod dead_letters;
mod leases;
mod live_replays;
mod odd_bytes;
mod outages;
mod poison;
mod races;
mod shutdown;
mod wake_ups;

use postack_testkit::{Process, Proxy};
use postack_tests::prelude::*;

const POSTINGS: &str = "POSTINGS.bank.shop";
const RESULTS: &str = "RESULTS.shop.bank";
const DEAD: &str = "postack.inbox WHERE delivery = 'DEAD_LETTER'";

/// Two SQL handlers that write an effect. Both fail for the ids in `broken`.
const HANDLERS: &str = "
    CREATE TABLE broken (name TEXT);
    CREATE FUNCTION charge(producer text, id text, payload bytea, OUT ok boolean, OUT result bytea)
    LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO effects (producer, consumer, id) VALUES (producer, 'bank', id);
        IF id IN (SELECT name FROM broken) THEN RAISE EXCEPTION 'no account for %', id; END IF;
        ok := true;
        result := payload;
    END $$;
    CREATE FUNCTION charged(consumer text, id text, answer bytea) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO effects (kind, producer, consumer, id) VALUES ('result', 'shop', consumer, id);
        IF id IN (SELECT name FROM broken) THEN RAISE EXCEPTION 'no order for %', id; END IF;
    END $$";

fn order(id: &str, payload: impl AsRef<[u8]>) -> Posting {
    Posting::to("bank").id(id).payload(payload.as_ref())
}

fn orders(prefix: &str, count: usize) -> impl Iterator<Item = Posting> {
    (0..count).map(move |n| order(&format!("{prefix}-{n}"), "x"))
}

/// Gives a participant its schema and the SQL handlers.
async fn prepared(party: Party) -> Party {
    party.admin().await;
    party.execute(HANDLERS).await;
    party
}

async fn shop_and_bank(world: &World) -> (Party, Party) {
    let (shop, bank) = world.shop_and_bank().await;
    tokio::join!(prepared(shop), prepared(bank))
}

/// A process that runs `charged` on results.
async fn spawn_producer(shop: &Party, settings: &[&str]) -> Process {
    shop.spawn(&[&["producer", "--on-result", "sql:public.charged"], settings].concat()).await
}

/// A process that runs `charge` on postings.
async fn spawn_consumer(bank: &Party, settings: &[&str]) -> Process {
    bank.spawn(&[&["consumer", "--handler", "sql:public.charge"], settings].concat()).await
}

/// The promise for postings and for the result handler, with no issue on either side.
async fn assert_finished_once(shop: &Party, bank: &Party, count: usize) {
    shop.assert_settled_once(bank, count).await;
    shop.until_count("postack.outbox WHERE result_handler = 'DONE'", count).await;
    assert_eq!(shop.rows("SELECT count(*), count(DISTINCT id) FROM effects").await, [format!("{count}|{count}")]);
    assert_eq!((shop.count("postack.issues").await, bank.count("postack.issues").await), (0, 0));
}

/// While dead letters are pending: `count` others are settled as OK on both sides, and only they have an effect, one each.
async fn assert_others_settled_once(shop: &Party, bank: &Party, count: usize) {
    let ok = "WHERE ack = 'ACKED_RESULT' AND processing = 'OK'";
    let effects = async || bank.rows("SELECT id FROM effects ORDER BY id").await;
    for (party, view) in [(shop, "outbox"), (bank, "inbox")] {
        party.until_count(&format!("postack.{view} {ok}"), count).await;
        assert_eq!(party.rows(&format!("SELECT id FROM postack.{view} {ok} ORDER BY id")).await, effects().await);
    }
}

/// A proxy in front of a participant's database, and the URL that leads through it.
async fn proxied(party: &Party) -> (Proxy, String) {
    let port = party.url.parse::<postack::tokio_postgres::Config>().unwrap().get_ports()[0];
    let proxy = Proxy::start(port).await.unwrap();
    let url = party.url.replace(&format!(":{port}/"), &format!(":{}/", proxy.port()));
    (proxy, url)
}

/// Stops a process with SIGTERM, checks that it exits with 0, and returns its log.
async fn terminated(mut process: Process) -> String {
    let status = process.terminate().await.unwrap();
    assert_eq!(status.code(), Some(0), "{}", process.log());
    process.log()
}
