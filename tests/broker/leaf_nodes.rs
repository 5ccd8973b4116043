//! Instances that reach the hub's JetStream through a leaf node, which has a domain of its own.

use postack_testkit::{Nats, eventually as eventually_within, free_port};
use postack_tests::{LIMIT, binary, database, prelude::*};

use crate::{make_streams, post, provision};

async fn hub_and_leaf(leaf_config: &str) -> (Nats, Nats) {
    let port = free_port().unwrap();
    let hub = format!("jetstream {{ domain: hub }}\nleafnodes {{ listen: \"127.0.0.1:{port}\" }}");
    let hub = Nats::builder().name("hub").config(hub).start().await.unwrap();
    let leaf =
        format!("jetstream {{ domain: edge }}\nleafnodes {{ remotes: [{{ url: \"nats://127.0.0.1:{port}\" }}] }}");
    let leaf = Nats::builder().name("leaf").config(leaf).config(leaf_config).start().await.unwrap();
    eventually_within("the leaf joins", LIMIT, async || leaf.log().contains("Leafnode connection created"))
        .await
        .unwrap();
    (hub, leaf)
}

async fn party(name: &str, server: &Nats) -> Party {
    Party::at(name, &database::create(name).await, &server.url()).await
}

#[tokio::test]
async fn a_participant_with_the_generated_permissions_works_from_a_leaf_node() {
    let mut generate =
        binary::command(&["nats-config", "shop", "--users-only", "--with-passwords", "--nats-domain", "hub"]);
    generate.envs([("NATS_PASSWORD_ADMIN", "admin"), ("NATS_PASSWORD_SHOP", "shop")]);
    let (hub, leaf) = hub_and_leaf(&binary::run(generate, b"").await.ok()).await;
    let (shop, bank) = (party("shop", &leaf).await, party("bank", &hub).await);
    let admin = ["--nats-user", "admin", "--nats-password", "admin", "--nats-domain", "hub"];
    eventually("the hub is reached", async || provision(&leaf.url(), &admin).await.code == 0).await;

    let through_leaf = postack::Nats::new(leaf.url()).user("shop", "shop").domain("hub");
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce_with(shop.config().nats(through_leaf)), bank.consume(apply));
    post(&producer, "bank", "a", 10).await;

    shop.assert_settled_once(&bank, 10).await;
    Wire::connect(&hub.url()).await.until_drained("RESULTS").await;
    assert!(!leaf.log().contains("Violation"), "{}", leaf.log());
}

#[tokio::test]
async fn a_publish_that_is_stored_in_two_domains_is_warned_of_and_counts_only_in_ours() {
    let (hub, leaf) = hub_and_leaf("").await;
    let (shop, bank, at_leaf) =
        (party("shop", &leaf).await, party("bank", &hub).await, Wire::connect(&leaf.url()).await);
    make_streams(&at_leaf, json!({})).await;
    // The leaf's positions run ahead, so that taking its acks for the hub's would look like a loss.
    for _ in 0..20 {
        at_leaf.publish("POSTINGS.other.other", "x").await;
    }
    let (relay, _consumer) = tokio::join!(shop.spawn(&["producer", "--nats-domain", "hub"]), bank.consume(apply));

    post(&shop.producer().await, "bank", "a", 10).await;

    shop.assert_settled_once(&bank, 10).await;
    binary::until_logged(&relay, "stored in two JetStream domains").await;
    assert!(!relay.log().contains("lost data"), "{}", relay.log());
}
