//! The ways of signing in to the broker.

use nkeys::KeyPair;
use postack_testkit::Nats;
use postack_tests::prelude::*;

use crate::support::{ECHO, Files, assert_keeps, broker, failing_instance, provision, round_trip};

const SECRET: &str = "s3cret/of:the@broker";
const SECRET_IN_URL: &str = "s3cret%2Fof%3Athe%40broker";

async fn guarded(authorization: &str) -> World {
    World::with(broker(&format!("authorization {{ timeout: 30, {authorization} }}")).await)
}

/// A posting gets its answer through instances that sign in with `flags`, across a restart of the broker, and
/// their fullest logs do not hold `secret`.
async fn works_and_keeps(world: &mut World, flags: &[&str], secret: &str) {
    let (shop, bank) = world.shop_and_bank().await;
    let flags = [flags, &["--log-level", "debug", "--replay-after", "1s"]].concat();
    let (producer, consumer) = ([&["producer"], &flags[..]].concat(), [&ECHO, &flags[..]].concat());
    let (producer, consumer) = tokio::join!(shop.spawn(&producer), bank.spawn(&consumer));
    round_trip(&shop, "before").await;
    world.nats.restart().await.unwrap();
    round_trip(&shop, "after").await;
    assert_keeps(secret, &(producer.log() + &consumer.log()));
}

/// An instance ends with one line, which does not hold `secret`.
async fn refused(world: &World, flags: &[&str], cause: &str, secret: &str) {
    let ran = failing_instance(world, flags).await;
    ran.fails_with(cause);
    assert_keeps(secret, &ran.err);
}

#[tokio::test]
async fn a_password_signs_in_from_a_flag_a_file_or_the_url_and_is_never_logged() {
    let (mut world, files) = (guarded(&format!("user: shop, password: {SECRET:?}")).await, Files::new());
    let (url, file) = (world.nats.url(), files.write("password", &format!("{SECRET}\n")));
    provision(&url, &["--participant", "shop", "--nats-password", SECRET]).await.ok();
    provision(&url, &["--nats-user", "shop", "--nats-password-file", &file]).await.ok();
    let url = url.replace("//", &format!("//shop:{SECRET_IN_URL}@"));
    works_and_keeps(&mut world, &["--nats-url", &url], "s3cret").await;
}

#[tokio::test]
async fn a_wrong_or_missing_password_is_one_line() {
    let world = guarded(&format!("user: shop, password: {SECRET:?}")).await;
    let url = world.nats.url().replace("//", "//shop:mistyped@");
    for flags in [&["--nats-password", "mistyped"][..], &["--nats-url", &url], &[]] {
        refused(&world, flags, "authorization violation", "mistyped").await;
    }
}

#[tokio::test]
async fn a_token_signs_in_from_a_flag_a_file_or_the_url_and_is_never_logged() {
    let (mut world, files) = (guarded(&format!("token: {SECRET:?}")).await, Files::new());
    provision(&world.nats.url(), &["--nats-token", SECRET]).await.ok();
    provision(&world.nats.url().replace("//", &format!("//{SECRET_IN_URL}@")), &[]).await.ok();
    refused(&world, &["--nats-token", "mistyped"], "authorization violation", "mistyped").await;
    works_and_keeps(&mut world, &["--nats-token-file", &files.write("token", SECRET)], "s3cret").await;
}

#[tokio::test]
async fn an_nkey_signs_in_from_a_flag_or_a_file_and_is_never_logged() {
    let (user, stranger, files) = (KeyPair::new_user(), KeyPair::new_user().seed().unwrap(), Files::new());
    let (mut world, seed) =
        (guarded(&format!("users: [{{ nkey: {} }}]", user.public_key())).await, user.seed().unwrap());
    provision(&world.nats.url(), &["--nats-nkey", &seed]).await.ok();
    refused(&world, &["--nats-nkey", &stranger], "authorization violation", &stranger).await;
    refused(&world, &["--nats-nkey", &seed[..40]], "NKey seed", &seed[..40]).await;
    works_and_keeps(&mut world, &["--nats-nkey-file", &files.write("seed", &format!("{seed}\n"))], &seed).await;
}

#[tokio::test]
async fn a_credentials_file_signs_in_and_is_never_logged() {
    let (operator, system, account) = (KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_account());
    let (user, files) = (KeyPair::new_user(), Files::new());
    let limits = json!({
        "subs": -1, "data": -1, "payload": -1, "imports": -1, "exports": -1, "wildcards": true, "conn": -1,
        "mem_storage": -1, "disk_storage": -1, "streams": -1, "consumer": -1,
    });
    let config = format!(
        "operator: {:?}\nsystem_account: {system_key}\nresolver: MEMORY\nauthorization {{ timeout: 30 }}
         resolver_preload {{ {system_key}: {:?}, {}: {:?} }}",
        jwt(&operator, &operator, json!({ "type": "operator" })),
        jwt(&operator, &system, json!({ "type": "account" })),
        account.public_key(),
        jwt(&operator, &account, json!({ "type": "account", "limits": limits })),
        system_key = system.public_key(),
    );
    let (mut world, seed) = (World::with(broker(&config).await), user.seed().unwrap());
    let credentials = |issuer| {
        let token = jwt(issuer, &user, json!({ "type": "user", "subs": -1, "data": -1, "payload": -1 }));
        format!(
            "-----BEGIN NATS USER JWT-----\n{token}\n------END NATS USER JWT------\n\n\
             -----BEGIN USER NKEY SEED-----\n{seed}\n------END USER NKEY SEED------\n"
        )
    };
    let stranger = KeyPair::new_account();
    let (foreign, garbled) = (files.write("foreign", &credentials(&stranger)), files.write("garbled", &seed));
    refused(&world, &["--nats-creds", &foreign], "authorization violation", &seed).await;
    refused(&world, &["--nats-creds", &garbled], &garbled, &seed).await;
    works_and_keeps(&mut world, &["--nats-creds", &files.write("ours", &credentials(&account))], &seed).await;
}

#[tokio::test]
async fn of_several_urls_from_a_file_the_first_may_be_dead() {
    let (mut world, files) = (guarded(&format!("token: {SECRET:?}")).await, Files::new());
    let mut dead = Nats::start().await.unwrap();
    dead.stop().await.unwrap();
    let urls = format!("{}, {}\n", dead.url(), world.nats.url()).replace("//", &format!("//{SECRET_IN_URL}@"));
    let flags = ["provision", "--nats-url-file", &files.write("urls", &urls)];
    crate::support::postack(&flags).await.ok();
    works_and_keeps(&mut world, &["--nats-url", urls.trim()], "s3cret").await;
}

#[tokio::test]
async fn a_password_that_is_rotated_in_its_file_is_read_for_the_next_connection() {
    let (mut world, files) = (guarded("user: app, password: first").await, Files::new());
    let ((shop, bank), file) = (world.shop_and_bank().await, files.write("password", "first"));
    let flags = ["--nats-user", "app", "--nats-password-file", &file];
    let (producer, consumer) = ([&["producer"], &flags[..]].concat(), [&ECHO, &flags[..]].concat());
    let running = tokio::join!(shop.spawn(&producer), bank.spawn(&consumer));
    round_trip(&shop, "before").await;

    world.nats.reload("authorization { timeout: 30, user: app, password: second }").await.unwrap();
    postack_tests::binary::until_logged(&running.0, "uthorization").await;
    files.write("password", "second");

    round_trip(&shop, "after").await;
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, mut nats: Value) -> String {
    nats["version"] = 2.into();
    let claims =
        json!({ "jti": "id", "iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": nats });
    let header = base64_url(br#"{"typ":"JWT","alg":"ed25519-nkey"}"#);
    let signed = format!("{header}.{}", base64_url(claims.to_string().as_bytes()));
    format!("{signed}.{}", base64_url(&issuer.sign(signed.as_bytes()).unwrap()))
}

fn base64_url(bytes: &[u8]) -> String {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let digits = |chunk: &[u8]| {
        let bits = chunk.iter().fold(0, |bits, &byte| (bits << 8) | usize::from(byte)) << (8 * (3 - chunk.len()));
        (0..=chunk.len()).map(move |at| char::from(DIGITS[(bits >> (18 - 6 * at)) & 63]))
    };
    bytes.chunks(3).flat_map(digits).collect()
}
