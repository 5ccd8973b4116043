//! Few connections, and poolers that refuse start-up options.

use postack_tests::{database, prelude::*};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::{order, orders, until_unready};

/// A bank whose instances connect as a role of their own, and the settings for that.
async fn bank_with_role(world: &World) -> (Party, String, Config) {
    let (bank, role) = (world.party("bank").await, format!("teller_{:x}", fastrand::u64(..)));
    let name: String = bank.scalar("SELECT current_database()::TEXT").await;
    bank.execute(&format!(
        "CREATE ROLE {role} LOGIN; ALTER DATABASE {name} OWNER TO {role}; GRANT ALL ON effects TO {role}"
    ))
    .await;
    let url = bank.url.replace("postgres@", &format!("{role}@"));
    let config = bank.config().database_url_from(move || Ok(url.clone())).max_attempts(1);
    (bank, role, config)
}

#[tokio::test]
async fn instance_keeps_to_its_limit_and_renews_its_leases_while_handlers_hold_theirs() {
    let (world, gate) = (World::new().await, Gate::default());
    let (shop, (bank, role, config)) = (world.party("shop").await, bank_with_role(&world).await);
    let ((producer, _relay), consumer) =
        tokio::join!(shop.produce(), bank.consume_with(config.max_connections(4), gate.clone()));
    producer.send_many(orders("a", 100)).await.unwrap();
    gate.until_calls(2).await;
    let since: String = bank.scalar("SELECT now()::TEXT").await;
    bank.until(&format!("SELECT seen_at > '{since}'::TIMESTAMPTZ + INTERVAL '3 seconds' FROM postack.instances")).await;
    assert_eq!(gate.calls(), 2);
    assert!(bank.count(&format!("pg_stat_activity WHERE usename = '{role}'")).await <= 4);
    assert_eq!(Admin::from(&consumer).overview().await.unwrap().instances.len(), 1);
    gate.open();
    shop.assert_settled_once(&bank, 100).await;
    assert_eq!(gate.calls(), 100);
}

#[tokio::test]
async fn instance_makes_do_with_the_connections_that_the_server_allows() {
    for limit in [3, 8] {
        let world = World::new().await;
        let (shop, (bank, role, config)) = (world.party("shop").await, bank_with_role(&world).await);
        bank.execute(&format!("ALTER ROLE {role} CONNECTION LIMIT {limit}")).await;
        let ((producer, _relay), consumer) = tokio::join!(shop.produce(), bank.consume_with(config, apply));
        producer.send_many(orders("a", 300)).await.unwrap();
        shop.assert_settled_once(&bank, 300).await;
        assert_eq!(Admin::from(&consumer).overview().await.unwrap().instances.len(), 1);
    }
}

#[tokio::test]
async fn server_with_no_connection_to_spare_shows_in_the_check_and_costs_no_attempt() {
    let world = World::new().await;
    let (shop, (bank, role, config)) = (world.party("shop").await, bank_with_role(&world).await);
    let ((producer, _relay), consumer) = tokio::join!(shop.produce(), bank.consume_with(config, apply));
    bank.execute(&format!("ALTER ROLE {role} CONNECTION LIMIT 0")).await;
    bank.until(&format!("SELECT count(pg_terminate_backend(pid)) = 0 FROM pg_stat_activity WHERE usename = '{role}'"))
        .await;
    producer.send(order("a", "x")).await.unwrap();
    until_unready(&consumer, "too many connections").await;
    bank.execute(&format!("ALTER ROLE {role} CONNECTION LIMIT -1")).await;
    shop.assert_settled_once(&bank, 1).await;
}

#[tokio::test]
async fn limit_under_four_is_refused() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    shop.run(&["producer", "--max-connections", "3"]).await.fails_with("max-connections must be from 4");
}

#[tokio::test]
async fn pooler_that_refuses_start_up_options_is_worked_through_whether_named_or_not() {
    let world = World::new().await;
    let direct = database::create_as(&database::Kind::Postgres, "bank").await;
    let (server, listener) =
        (direct.split(['@', '/']).nth(3).unwrap().to_owned(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let url = direct.replace(&server, &listener.local_addr().unwrap().to_string()) + "?sslmode=disable";
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(refuse_options(client, server.clone()));
        }
    });
    let bank = Party::at("bank", &direct, &world.nats.url()).await;
    for (id, url) in [("a", url.clone()), ("b", url + "&pgbouncer=true")] {
        let config = bank.config().database_url_from(move || Ok(url.clone()));
        let ((producer, relay), consumer) =
            tokio::join!(bank.produce_with(config.clone()), bank.consume_with(config, apply));
        producer.send(order(id, "x")).await.unwrap();
        assert!(bank.verdict(&producer, id).await.is_ok());
        tokio::join!(relay.shutdown(), consumer.shutdown());
    }
}

async fn refuse_options(mut client: TcpStream, server: String) -> std::io::Result<()> {
    let length = client.read_u32().await?;
    let mut startup = vec![0; length as usize - 4];
    client.read_exact(&mut startup).await?;
    if startup.windows(9).any(|window| window == b"\0options\0") {
        let fields = b"SFATAL\0C0A000\0Mno start-up options here\0\0";
        return client.write_all(&[b"E", &(fields.len() as u32 + 4).to_be_bytes()[..], fields].concat()).await;
    }
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    server.write_all(&[&length.to_be_bytes()[..], &startup].concat()).await?;
    tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
}
