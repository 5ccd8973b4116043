//! `kill -9` between any two steps. Each step ends in a commit, so an instance is killed while that commit is held:
//! once it is then rolled back, and once it goes through with nobody left to take the next step.

use postack_tests::prelude::*;

use crate::{assert_finished_once, orders, shop_and_bank, spawn_consumer, spawn_producer};

const SETTINGS: &[&str] = &["--lease", "1s", "--concurrency", "2"];
const COUNT: usize = 6;

async fn decide(hold: Hold, party: &Party, commits: bool) {
    if commits { hold.release().await } else { hold.roll_back(party).await }
}

/// Without `answered` the consumer starts only after the kill, so that no verdict makes the step needless.
async fn kill_producer_at(step: &str, answered: bool) {
    let run = async |commits| {
        let world = World::new().await;
        let (shop, bank) = shop_and_bank(&world).await;
        let hold = Hold::commits(&shop, "postack.sent", step).await;
        let mut victim = spawn_producer(&shop, SETTINGS).await;
        let consumer = if answered { Some(spawn_consumer(&bank, SETTINGS).await) } else { None };
        shop.producer().await.send_many(orders("a", COUNT)).await.unwrap();
        hold.reached(&shop).await;
        victim.kill().await.unwrap();
        decide(hold, &shop, commits).await;

        let _heir = spawn_producer(&shop, SETTINGS).await;
        let _consumer = if let Some(running) = consumer { running } else { spawn_consumer(&bank, SETTINGS).await };
        assert_finished_once(&shop, &bank, COUNT).await;
    };
    tokio::join!(run(false), run(true));
}

async fn kill_consumer_at(hold: impl AsyncFn(&Party) -> Hold) {
    let run = async |commits| {
        let world = World::new().await;
        let (shop, bank) = shop_and_bank(&world).await;
        let hold = hold(&bank).await;
        let (_producer, mut victim) = tokio::join!(spawn_producer(&shop, SETTINGS), spawn_consumer(&bank, SETTINGS));
        shop.producer().await.send_many(orders("a", COUNT)).await.unwrap();
        hold.reached(&bank).await;
        victim.kill().await.unwrap();
        decide(hold, &bank, commits).await;

        let _heir = spawn_consumer(&bank, SETTINGS).await;
        assert_finished_once(&shop, &bank, COUNT).await;
    };
    tokio::join!(run(false), run(true));
}

#[tokio::test]
async fn producer_killed_around_its_claim_is_taken_over() {
    kill_producer_at("NEW.step = 'PUBLISH' AND NEW.lease IS NOT NULL", true).await;
}

#[tokio::test]
async fn producer_killed_around_storing_the_brokers_ack_is_taken_over() {
    kill_producer_at("NEW.ack = 'ACKED_POSTING'", false).await;
}

#[tokio::test]
async fn producer_killed_around_storing_the_verdict_is_taken_over() {
    kill_producer_at("NEW.processing <> 'PENDING'", true).await;
}

#[tokio::test]
async fn producer_killed_around_its_result_handlers_commit_is_taken_over() {
    kill_producer_at("NEW.handling = 'DONE'", true).await;
}

#[tokio::test]
async fn consumer_killed_around_recording_is_taken_over() {
    kill_consumer_at(async |bank| Hold::commits(bank, "postack.received", "true").await).await;
}

#[tokio::test]
async fn consumer_killed_inside_its_handler_is_taken_over() {
    kill_consumer_at(Hold::handlers).await;
}

#[tokio::test]
async fn consumer_killed_around_its_handlers_commit_is_taken_over() {
    kill_consumer_at(async |bank| Hold::commits(bank, "postack.received", "NEW.processing <> 'PENDING'").await).await;
}

#[tokio::test]
async fn consumer_killed_around_storing_the_brokers_ack_is_taken_over() {
    kill_consumer_at(async |bank| Hold::commits(bank, "postack.received", "NEW.ack = 'ACKED_RESULT'").await).await;
}
