use std::io::ErrorKind;

use async_nats::ConnectOptions;
use async_nats::jetstream::{self, Context, stream};
use postack_testkit::{Nats, eventually, free_port};

use crate::support::LIMIT;

async fn jetstream(nats: &Nats) -> Context {
    jetstream::new(async_nats::connect(nats.url()).await.unwrap())
}

async fn stored(nats: &Nats) -> Option<u64> {
    Some(jetstream(nats).await.get_stream("orders").await.ok()?.cached_info().state.messages)
}

#[tokio::test]
async fn the_store_survives_a_stop_and_a_crash_but_not_a_wipe() {
    let mut nats = tokio::spawn(Nats::start()).await.unwrap().unwrap();
    let (url, context) = (nats.url(), jetstream(&nats).await);
    context.create_stream("orders").await.unwrap();
    context.publish("orders", "one".into()).await.unwrap().await.unwrap();
    assert!(nats.store_dir().join("jetstream").is_dir());

    nats.restart().await.unwrap();
    assert_eq!(stored(&nats).await, Some(1));
    nats.kill().await.unwrap();
    assert!(async_nats::connect(&url).await.is_err());
    nats.restart().await.unwrap();
    assert_eq!(stored(&nats).await, Some(1));
    nats.wipe().await.unwrap();
    assert_eq!((stored(&nats).await, nats.url()), (None, url.clone()));
    nats.stop().await.unwrap();
    assert!(async_nats::connect(&url).await.is_err());
    assert_eq!(nats.log().matches("Initiating Shutdown").count(), 2);
}

#[tokio::test]
async fn configuration_applies_but_for_the_address_and_the_store() {
    let elsewhere = tempfile::tempdir().unwrap();
    let nats = Nats::builder()
        .config(format!("listen: \"127.0.0.1:{}\"", free_port().unwrap()))
        .config(format!("jetstream {{ store_dir: {:?}, max_file_store: 1000000 }}", elsewhere.path()))
        .config("authorization { token: sesame }")
        .start()
        .await
        .unwrap();
    assert!(async_nats::connect(nats.url()).await.is_err());
    let context = jetstream::new(ConnectOptions::with_token("sesame".into()).connect(nats.url()).await.unwrap());
    let sized = |max_bytes| stream::Config { name: "orders".into(), max_bytes, ..Default::default() };
    assert!(context.create_stream(sized(2_000_000)).await.is_err());
    context.create_stream(sized(1000)).await.unwrap();
    assert_eq!(elsewhere.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn a_failed_start_names_the_cause() {
    let error = Nats::builder().config("no_such_option: 1").start().await.unwrap_err();
    assert!(error.to_string().contains(r#"unknown field "no_such_option""#), "{error}");
    assert_eq!(Nats::cluster(1).await.unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[tokio::test]
async fn a_restart_fails_if_another_program_took_the_port() {
    let mut nats = Nats::start().await.unwrap();
    nats.stop().await.unwrap();
    let _squatter = std::net::TcpListener::bind(("127.0.0.1", nats.port())).unwrap();
    let error = nats.restart().await.unwrap_err();
    assert!(error.to_string().contains("address already in use"), "{error}");
}

#[tokio::test]
async fn a_cluster_replicates_at_once_and_takes_a_killed_member_back() {
    let mut nodes = tokio::spawn(Nats::cluster(3)).await.unwrap().unwrap();
    assert_eq!(nodes.iter().map(Nats::name).collect::<Vec<_>>(), ["n0", "n1", "n2"]);
    let config = stream::Config { name: "orders".into(), num_replicas: 3, ..Default::default() };
    let stream = jetstream(&nodes[0]).await.create_stream(config).await.unwrap();
    let leader = stream.cached_info().cluster.clone().unwrap().leader.unwrap();

    let is_follower = |node: &&mut Nats| node.name() != leader && !node.log().contains("Self is new");
    let follower = nodes.iter_mut().find(is_follower).unwrap();
    follower.kill().await.unwrap();
    follower.restart().await.unwrap();
    let mut context = jetstream(follower).await;
    context.set_timeout(LIMIT / 30);
    let accepted = async || context.publish("orders", "one".into()).await.unwrap().await.is_ok();
    eventually("the member forwards to the leader", LIMIT, accepted).await.unwrap();
}
