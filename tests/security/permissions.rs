//! A broker that runs on the output of `postack nats-config`.

use async_nats::{Client, ConnectOptions, Event};
use postack_testkit::Process;
use postack_tests::{binary, database, prelude::*};
use tokio::sync::mpsc;

use crate::support::{Authority, ECHO, assert_keeps, broker, postack, round_trip, start};

const NAMES: [&str; 3] = ["shop", "bank", "mall"];

fn password(user: &str) -> String {
    format!("s3cret-of-{user}")
}

/// The generated configuration, with the passwords defined at the top instead of in the environment.
async fn generated() -> String {
    let generated = postack(&[&["nats-config"], &NAMES[..]].concat()).await.ok();
    let variable = |user: &&str| format!("NATS_PASSWORD_{}: {:?}\n", user.to_uppercase(), password(user));
    NAMES.iter().chain(&["admin"]).map(variable).chain([generated]).collect()
}

async fn locked(more: &str) -> World {
    World::with(broker(&format!("{}\n{more}", generated().await)).await)
}

async fn provision(world: &World, flags: &[&str]) {
    let (url, password) = (world.nats.url(), password("admin"));
    let admin = ["provision", "--nats-url", &url, "--nats-user", "admin", "--nats-password", &password];
    postack(&[&admin, &NAMES[..], flags].concat()).await.ok();
}

async fn instance(party: &Party, arguments: &[&str]) -> Process {
    let mut command = party.command(arguments);
    command.env("POSTACK_NATS_PASSWORD", password(&party.name));
    start(command).await
}

/// A plain client, and what the server tells it.
struct User {
    client: Client,
    errors: mpsc::UnboundedReceiver<String>,
}

impl User {
    async fn connect(world: &World, name: &str) -> Self {
        let (sender, errors) = mpsc::unbounded_channel();
        let options = ConnectOptions::with_user_and_password(name.into(), password(name))
            .custom_inbox_prefix(format!("_INBOX.{name}"))
            .connection_timeout(postack_tests::LIMIT)
            .request_timeout(Some(postack_tests::LIMIT))
            .event_callback(move |event| {
                if let Event::ServerError(error) = event {
                    let _ = sender.send(error.to_string());
                }
                std::future::ready(())
            });
        Self { client: options.connect(world.nats.url()).await.unwrap(), errors }
    }

    async fn ask(&self, subject: &str) -> Value {
        serde_json::from_slice(&self.client.request(subject.to_owned(), "".into()).await.unwrap().payload).unwrap()
    }

    async fn is_denied(&mut self, subject: &str) {
        let error = within(subject, self.errors.recv()).await.unwrap().to_lowercase();
        assert!(
            error.contains("permissions violation") && error.contains(&subject.to_lowercase()),
            "{subject}: {error}"
        );
    }
}

#[tokio::test]
async fn postings_settle_with_tls_on_both_links_under_the_generated_permissions() {
    let authority = Authority::new("ours");
    let world = locked(&authority.broker_tls("127.0.0.1", false)).await;
    provision(&world, &["--nats-ca", &authority.root]).await;
    let postgres = authority.postgres("hostssl all sealed 127.0.0.1/32 scram-sha-256").start().await.unwrap();
    let party = async |name| Party::at(name, &database::create_on(&postgres, name).await, &world.nats.url()).await;
    let (shop, bank) = (party("shop").await, party("bank").await);
    shop.execute("CREATE USER sealed SUPERUSER PASSWORD 's3cret-of-sealed'").await;
    let sealed = |party: &Party| {
        let url = party.url.replace("postgres@", "sealed:s3cret-of-sealed@");
        format!("{url}?sslmode=verify-full&channel_binding=require&sslrootcert={}", authority.root)
    };
    let (shop_url, bank_url) = (sealed(&shop), sealed(&bank));
    let flags = ["--nats-ca", &authority.root, "--log-level", "debug", "--database-url"];
    let producer = instance(&shop, &[&["producer"], &flags[..], &[&shop_url]].concat()).await;
    let consumer = instance(&bank, &[&ECHO, &flags[..], &[&bank_url]].concat()).await;

    assert_eq!(shop.run(&["post", "bank", "hello", "--wait", "--database-url", &shop_url]).await.ok(), "hello");
    bank.until_count("postack.inbox WHERE ack = 'ACKED_RESULT'", 1).await;
    assert_keeps("s3cret", &(producer.log() + &consumer.log()));
    assert!(!world.nats.log().contains("Violation"), "{}", world.nats.log());
}

#[tokio::test]
async fn the_protocol_needs_no_permission_beyond_the_generated_ones() {
    let world = locked("").await;
    provision(&world, &[]).await;
    let ((shop, bank), mall) = tokio::join!(world.shop_and_bank(), world.party("mall"));
    let _running = tokio::join!(instance(&shop, &["producer"]), instance(&mall, &["producer"]), instance(&bank, &ECHO));
    tokio::join!(round_trip(&shop, "from the shop"), round_trip(&mall, "from the mall"));
    bank.until_count("postack.inbox WHERE ack = 'ACKED_RESULT'", 2).await;
    assert!(shop.run(&["reconcile", "--nats-password", &password("shop")]).await.ok().contains("bank agrees on 1 "));
    let staging = world.party("bank").await;
    let _refused = instance(&staging, &ECHO).await;
    staging.until_rows("SELECT kind FROM postack.issues", &["second_database"]).await;

    let admin = User::connect(&world, "admin").await;
    for stream in ["POSTINGS", "RESULTS"] {
        let info = format!("$JS.API.STREAM.INFO.{stream}");
        eventually("every message is acked", async || admin.ask(&info).await["state"]["messages"] == 0).await;
    }
    assert!(!world.nats.log().contains("Violation"), "{}", world.nats.log());
}

#[tokio::test]
async fn a_participant_can_neither_publish_as_another_nor_read_or_remove_its_messages() {
    let world = locked("").await;
    provision(&world, &[]).await;
    let (shop, mut mall) = (User::connect(&world, "shop").await, User::connect(&world, "mall").await);
    assert_eq!(shop.ask("POSTINGS.bank.shop").await["seq"], 1);

    for subject in [
        "POSTINGS.bank.shop",
        "RESULTS.shop.bank",
        "_INBOX.bank.any",
        "$JS.API.CONSUMER.MSG.NEXT.POSTINGS.bank",
        "$JS.API.CONSUMER.MSG.NEXT.RESULTS.shop",
        "$JS.API.DIRECT.GET.POSTINGS",
        "$JS.API.DIRECT.GET.POSTINGS.POSTINGS.bank.shop",
        "$JS.API.STREAM.MSG.GET.POSTINGS",
        "$JS.API.CONSUMER.CREATE.POSTINGS",
        "$JS.API.CONSUMER.DURABLE.CREATE.POSTINGS.mall",
        "$JS.API.CONSUMER.DELETE.POSTINGS.bank",
        "$JS.API.STREAM.PURGE.POSTINGS",
        "$JS.ACK.POSTINGS.bank.1.1.1.1.0",
        "$JS.ACK.domain.account.POSTINGS.bank.1.1.1.1.0",
        // The bank's ack in one form, which begins like the mall's in the other.
        "$JS.ACK.POSTINGS.bank.POSTINGS.mall.1.1.0",
        "$JS.ACK.POSTINGS.mall.POSTINGS.bank.1.1.1.1.0",
    ] {
        mall.client.publish_with_reply(subject, "_INBOX.mall.answer", "".into()).await.unwrap();
        mall.is_denied(subject).await;
    }
    for subject in ["POSTINGS.bank.shop", "POSTINGS.>", "RESULTS.>", "_INBOX.bank.>", "_INBOX.>", ">"] {
        let _subscription = mall.client.subscribe(subject).await.unwrap();
        mall.is_denied(subject).await;
    }
    assert_eq!(shop.ask("$JS.API.STREAM.INFO.POSTINGS").await["state"]["messages"], 1);
    assert_eq!(shop.ask("$JS.API.CONSUMER.INFO.POSTINGS.bank").await["num_pending"], 1);
}

#[tokio::test]
async fn a_denied_permission_is_reported_by_name_and_not_as_a_time_out() {
    let world = locked("").await;
    provision(&world, &[]).await;
    let (bank, password) = (world.party("bank").await, password("mall"));
    let as_mall = ["--nats-user", "mall", "--nats-password", &password, "--server-timeout", "5m"];
    crate::support::provision(&world.nats.url(), &as_mall).await.fails_with("denied a permission");

    let consumer = Process::spawn(bank.command(&[&ECHO, &as_mall[..]].concat())).unwrap();
    binary::until_logged(&consumer, "denied a permission").await;
    binary::until_logged(&consumer, "_INBOX.bank.").await;
    let problem = async || bank.run(&["status", "--json"]).await.json()["problems"][0]["code"].clone();
    eventually("the status names the refusal", async || problem().await == "broker_refuses").await;
}

#[tokio::test]
async fn after_a_wipe_instances_ask_for_provision_wait_and_then_replay() {
    let mut world = locked("").await;
    provision(&world, &[]).await;
    let (shop, bank) = world.shop_and_bank().await;
    let producer = instance(&shop, &["producer"]).await;
    shop.run(&["post", "bank", "lost", "--id", "a"]).await.ok();
    shop.until_count("postack.outbox WHERE delivery = 'SENT'", 1).await;

    world.nats.wipe().await.unwrap();
    let consumer = instance(&bank, &ECHO).await;
    for process in [&producer, &consumer] {
        binary::until_logged(process, "must run `postack provision`").await;
    }
    provision(&world, &[]).await;
    bank.until_count("postack.inbox WHERE id = 'a' AND ack = 'ACKED_RESULT'", 1).await;
}

#[tokio::test]
async fn provision_sets_the_limits_that_are_given_and_keeps_the_others() {
    let world = locked("").await;
    provision(&world, &["--max-per-subject", "7", "--max-bytes", "8MiB"]).await;
    provision(&world, &["--max-per-subject", "9"]).await;
    let admin = User::connect(&world, "admin").await;
    for stream in ["POSTINGS", "RESULTS"] {
        let info = admin.ask(&format!("$JS.API.STREAM.INFO.{stream}")).await;
        assert_eq!(info["config"]["max_msgs_per_subject"], 9);
        assert_eq!(info["config"]["max_bytes"], 8 << 20);
        assert_eq!(info["config"]["allow_direct"], false);
        assert_eq!(info["state"]["consumer_count"], 3);
    }
}

#[tokio::test]
async fn a_permission_that_is_mended_by_a_reload_takes_effect_without_a_restart() {
    for (right, wrong) in [("_INBOX.bank.>", "_INBOX.bnak.>"), ("NEXT.POSTINGS.bank", "NEXT.POSTINGS.bnak")] {
        let config = generated().await;
        let mut world = World::with(broker(&config.replace(right, wrong)).await);
        provision(&world, &[]).await;
        let (shop, bank) = world.shop_and_bank().await;
        let (_producer, consumer) = tokio::join!(instance(&shop, &["producer"]), instance(&bank, &ECHO));
        binary::until_logged(&consumer, "denied a permission").await;

        world.nats.reload(&config).await.unwrap();
        round_trip(&shop, "mended").await;
    }
}

#[tokio::test]
async fn any_password_and_any_bcrypt_hash_can_be_written_into_the_configuration() {
    const HASH: &str = "$2b$04$XEjs1wt3dQIyeoojmt3WGuxW74dE4TEE9ku5fAkwTC213gzdIzwzK";
    let passwords = ["12345678", "true", "1.5k", "a b;#//", "$HOME", "it's \"so\" \\x41", "\u{e9}\t[{"];
    let users: Vec<_> = passwords.into_iter().chain([HASH]).enumerate().map(|(n, it)| (format!("u{n}"), it)).collect();
    let generate = |flag: &str| {
        let mut command = binary::command(&["nats-config", flag]);
        command.env("NATS_PASSWORD_ADMIN", "admin").args(users.iter().map(|(name, _)| name));
        command.envs(users.iter().map(|(name, it)| (format!("NATS_PASSWORD_{}", name.to_uppercase()), it)));
        binary::run(command, b"")
    };
    let nats = broker(&generate("--with-passwords").await.ok()).await;
    for (name, given) in &users {
        let password = if *given == HASH { "hashed" } else { given };
        let options = ConnectOptions::with_user_and_password(name.clone(), password.into());
        options.connect(nats.url()).await.unwrap_or_else(|error| panic!("{given}: {error}"));
    }

    let without = generate("--users-only").await;
    assert!(without.err.contains("may misread NATS_PASSWORD_U0"), "{}", without.err);
    assert_keeps("1.5k", &(without.out + &without.err));
    postack(&["nats-config", "shop", "--with-passwords"]).await.fails_with("NATS_PASSWORD_ADMIN");
}

#[tokio::test]
async fn a_forced_rejection_says_that_it_may_not_remove_copies_and_the_instance_goes_on() {
    let world = locked("").await;
    provision(&world, &[]).await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _consumer) = tokio::join!(instance(&shop, &["producer"]), instance(&bank, &ECHO));
    shop.execute("SELECT postack.post('mall', 'x', 'typo')").await;
    shop.until_rows("SELECT code FROM postack.why('typo')", &["no_consumer"]).await;

    shop.run(&["reject", "--force", "typo"]).await.ok();
    binary::until_logged(&producer, "stay in the broker").await;
    round_trip(&shop, "afterwards").await;
}
