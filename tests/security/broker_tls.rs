//! TLS to the broker. A failure is tried on an instance, which would wait for a broker that is merely absent.

use postack_tests::prelude::*;

use crate::support::{Authority, Files, broker, failing_instance, provision};

async fn refused(world: &World, flags: &[&str], cause: &str) {
    failing_instance(world, flags).await.fails_with(cause);
}

#[tokio::test]
async fn the_right_authority_is_trusted_and_any_other_is_refused_at_once() {
    let (ours, other) = (Authority::new("ours"), Authority::new("other"));
    let world = World::with(broker(&ours.broker_tls("127.0.0.1", false)).await);
    for url in [world.nats.url(), world.nats.url().replace("nats:", "tls:")] {
        provision(&url, &["--nats-ca", &ours.root]).await.ok();
    }
    refused(&world, &["--nats-ca", &other.root], "invalid peer certificate").await;
    refused(&world, &[], "invalid peer certificate").await;
}

#[tokio::test]
async fn a_certificate_for_another_host_is_refused_at_once() {
    let ours = Authority::new("ours");
    let world = World::with(broker(&ours.broker_tls("elsewhere.invalid", false)).await);
    refused(&world, &["--nats-ca", &ours.root], "elsewhere.invalid").await;
}

#[tokio::test]
async fn a_broker_without_tls_is_refused_at_once_when_tls_is_asked_for() {
    let (ours, world) = (Authority::new("ours"), World::new().await);
    refused(&world, &["--nats-ca", &ours.root], "TLS").await;
    refused(&world, &["--nats-url", &world.nats.url().replace("nats:", "tls:")], "TLS").await;
}

#[tokio::test]
async fn a_client_certificate_signs_in_only_if_the_broker_trusts_it() {
    let (ours, other) = (Authority::new("ours"), Authority::new("other"));
    let world = World::with(broker(&ours.broker_tls("127.0.0.1", true)).await);
    let (good, bad) = (ours.issue("shop"), other.issue("shop"));
    let flags = ["--nats-ca", &ours.root, "--nats-cert", &good.certificate, "--nats-key", &good.key];
    provision(&world.nats.url(), &flags).await.ok();
    refused(&world, &["--nats-ca", &ours.root], "TLS").await;
    refused(&world, &["--nats-ca", &ours.root, "--nats-cert", &bad.certificate, "--nats-key", &bad.key], "TLS").await;
}

#[tokio::test]
async fn a_file_that_is_missing_or_holds_no_certificate_is_named() {
    let (ours, files) = (Authority::new("ours"), Files::new());
    let world = World::with(broker(&ours.broker_tls("127.0.0.1", false)).await);
    for path in [format!("{}/absent.crt", files.folder()), files.write("empty.crt", "no certificate")] {
        refused(&world, &["--nats-ca", &path], &path).await;
    }
}

#[tokio::test]
async fn a_broker_that_wants_the_handshake_first_is_reached() {
    let ours = Authority::new("ours");
    let world =
        World::current(&ours.broker_tls("127.0.0.1", false).replace("timeout:", "handshake_first: true, timeout:"))
            .await;
    let (shop, url) = (world.party("shop").await, world.nats.url().replace("nats:", "tls:"));
    let config = shop.config().nats(postack::Nats::new(url).ca_file(&ours.root)).server_timeout(Duration::from_secs(2));
    shop.produce_with(config).await.1.check().await.unwrap();
}

#[tokio::test]
async fn rotated_certificates_are_read_for_the_next_connection() {
    let (first, second, files) = (Authority::new("first"), Authority::new("second"), Files::new());
    let rotate = |authority: &Authority| {
        let (ours, read) = (authority.issue("shop"), |path: &str| std::fs::read_to_string(path).unwrap());
        let (certificate, key) = (files.write("crt", &read(&ours.certificate)), files.write("key", &read(&ours.key)));
        (files.write("ca", &read(&authority.root)), certificate, key)
    };
    let (mut world, (ca, certificate, key)) =
        (World::with(broker(&first.broker_tls("127.0.0.1", true)).await), rotate(&first));
    let (shop, nats) = (world.party("shop").await, postack::Nats::new(world.nats.url()));
    let (producer, _relay) =
        shop.produce_with(shop.config().nats(nats.ca_file(ca).client_certificate(certificate, key))).await;

    rotate(&second);
    world.nats.reconfigure(&second.broker_tls("127.0.0.1", true)).unwrap();
    world.nats.restart().await.unwrap();

    producer.send(Posting::to("bank")).await.unwrap();
    shop.until_count("postack.outbox WHERE ack = 'ACKED_POSTING'", 1).await;
}
