//! Three nodes.

use postack_testkit::Nats;
use postack_tests::{database, prelude::*};

use crate::{api, post, provision, stream_config};

struct Cluster {
    nodes: Vec<Nats>,
    urls: String,
    shop: Party,
    bank: Party,
}

impl Cluster {
    async fn of(size: usize) -> Self {
        let nodes = Nats::cluster(size).await.unwrap();
        let urls = nodes.iter().map(Nats::url).collect::<Vec<_>>().join(",");
        let party = async |name| Party::at(name, &database::create(name).await, &urls).await;
        Self { shop: party("shop").await, bank: party("bank").await, nodes, urls }
    }

    async fn start(&self) -> (Producer, Instance, Instance) {
        let quick =
            |party: &Party| party.config().replay_after(Duration::from_secs(2)).server_timeout(Duration::from_secs(3));
        let ((producer, relay), consumer) =
            tokio::join!(self.shop.produce_with(quick(&self.shop)), self.bank.consume_with(quick(&self.bank), apply));
        (producer, relay, consumer)
    }
}

/// What the leader of a stream or a durable says of its group. A follower that has yet to hear from its leader answers
/// too, and names none.
async fn group(wire: &Wire, endpoint: &str) -> Value {
    let mut group = Value::Null;
    let is_from_the_leader = async || {
        group = api(wire, endpoint, json!({})).await["cluster"].take();
        group["leader"].is_string()
    };
    eventually(endpoint, is_from_the_leader).await;
    group
}

#[tokio::test]
async fn streams_that_instances_create_outlive_their_leader() {
    let mut cluster = Cluster::of(3).await;
    let ((producer, _relay, _consumer), wire) = (cluster.start().await, Wire::connect(&cluster.nodes[0].url()).await);
    let leader = group(&wire, "STREAM.INFO.POSTINGS").await["leader"].take();

    cluster.nodes.iter_mut().find(|node| leader == node.name()).unwrap().kill().await.unwrap();

    post(&producer, "bank", "a", 20).await;
    cluster.shop.assert_settled_once(&cluster.bank, 20).await;
}

#[tokio::test]
async fn a_cluster_that_is_too_small_for_three_replicas_gets_one() {
    let cluster = Cluster::of(2).await;
    let (producer, _relay, _consumer) = cluster.start().await;
    post(&producer, "bank", "a", 3).await;
    cluster.shop.assert_settled_once(&cluster.bank, 3).await;
}

#[tokio::test]
async fn provision_raises_the_replicas_of_streams_in_use_in_one_run() {
    let cluster = Cluster::of(3).await;
    provision(&cluster.urls, &["--replicas", "1"]).await.ok();
    let ((producer, _relay, _consumer), wire) = (cluster.start().await, Wire::connect(&cluster.nodes[0].url()).await);
    post(&producer, "bank", "before", 20).await;

    provision(&cluster.urls, &["--replicas", "3"]).await.ok();

    for asked in ["STREAM.INFO.POSTINGS", "STREAM.INFO.RESULTS", "CONSUMER.INFO.POSTINGS.bank"] {
        let group = group(&wire, asked).await;
        assert_eq!(group["replicas"].as_array().map(Vec::len), Some(2), "{asked}: {group}");
    }
    post(&producer, "bank", "after", 20).await;
    cluster.shop.assert_settled_once(&cluster.bank, 40).await;
}

#[tokio::test]
async fn a_lost_stream_comes_back_as_it_was_also_after_a_restart_of_the_instances() {
    let cluster = Cluster::of(3).await;
    provision(&cluster.urls, &["--replicas", "2", "--max-bytes", "64MiB", "--max-per-subject", "77"]).await.ok();
    let (mut running, wire) = (cluster.start().await, Wire::connect(&cluster.nodes[0].url()).await);
    for (round, restarts) in [(1, false), (2, true)] {
        if restarts {
            tokio::join!(running.1.shutdown(), running.2.shutdown());
        }
        api(&wire, "STREAM.DELETE.POSTINGS", json!({})).await;
        if restarts {
            running = cluster.start().await;
        }
        post(&running.0, "bank", &format!("{round}-"), 5).await;
        cluster.shop.assert_settled_once(&cluster.bank, 5 * round).await;

        let config = stream_config(&wire, "POSTINGS").await;
        let size = ["num_replicas", "max_bytes", "max_msgs_per_subject"].map(|field| config[field].as_u64());
        assert_eq!(size, [2, 64 << 20, 77].map(Some));
    }
}
