//! The ready configurations in `nats/`.

use std::{path::PathBuf, process::Command};

use futures_util::future::join_all;
use postack_testkit::{Process, free_port};
use postack_tests::{binary, database, prelude::*};

use crate::support::{ECHO, Files, broker, postack, round_trip};

const SINGLE: &str = include_str!("../../nats/single.conf");
const NODES: [&str; 3] = [
    include_str!("../../nats/cluster-1.conf"),
    include_str!("../../nats/cluster-2.conf"),
    include_str!("../../nats/cluster-3.conf"),
];

#[tokio::test]
async fn the_single_server_carries_the_largest_payload() {
    let world = World::with(broker(SINGLE).await);
    let (shop, bank) = world.shop_and_bank().await;
    let _producer = shop.spawn(&["producer", "--max-payload", "4MiB"]).await;
    let _consumer = bank.spawn(&[&ECHO[..], &["--max-payload", "4MiB"]].concat()).await;
    let payload = vec![0xff; 4 << 20];
    let ran = binary::run(shop.command(&["post", "bank", "--file", "-", "--wait"]), &payload).await;
    assert!(ran.bytes == payload, "{}", ran.err);
}

#[tokio::test]
async fn the_three_nodes_form_a_cluster_on_which_provision_sets_three_replicas() {
    let ports = [4222, 4223, 4224, 6222, 6223, 6224].map(|port| (port, free_port().unwrap()));
    let files = Files::new();
    let nodes = NODES.map(|text| {
        let move_port =
            |text: String, (from, to): &(u16, u16)| text.replace(&format!(":{from}\""), &format!(":{to}\""));
        ports.iter().fold(text.to_owned(), move_port)
    });
    let start = |(index, text): (usize, &String)| {
        let mut command = Command::new(nats_server());
        command.args(["-c", &files.write(&format!("{index}.conf"), text)]).current_dir(files.folder());
        Process::spawn(command).unwrap()
    };
    let nodes: Vec<_> = nodes.iter().enumerate().map(start).collect();
    for node in &nodes {
        binary::until_logged(node, "metadata leader").await;
    }
    let urls: Vec<_> = ports[..3].iter().map(|(_, port)| format!("nats://127.0.0.1:{port}")).collect();
    let (first, urls) = (&urls[0], urls.join(","));
    let arguments = ["provision", "shop", "bank", "--replicas", "3", "--nats-url", &urls];
    // A new cluster refuses until it has a leader that knows all three nodes.
    let provisioned = async || {
        let ran = postack(&arguments).await;
        eprint!("{}", ran.err);
        ran.code == 0
    };
    eventually("the cluster takes the streams", provisioned).await;

    let client = async_nats::connect(first).await.unwrap();
    for stream in ["POSTINGS", "RESULTS"] {
        let info = client.request(format!("$JS.API.STREAM.INFO.{stream}"), "".into()).await.unwrap();
        assert_eq!(serde_json::from_slice::<Value>(&info.payload).unwrap()["config"]["num_replicas"], 3);
    }
    let parties = ["shop", "bank"].map(async |name| Party::at(name, &database::create(name).await, &urls).await);
    let parties = join_all(parties).await;
    let _running = tokio::join!(parties[0].spawn(&["producer"]), parties[1].spawn(&ECHO));
    round_trip(&parties[0], "hello").await;
}

/// The testkit overrides a server's name, address and store, and in a cluster those are under test.
fn nats_server() -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin", "/opt/homebrew/bin"].map(PathBuf::from));
    let mut installed = folders.map(|folder| folder.join("nats-server")).filter(|program| program.is_file());
    let chosen = std::env::var_os("POSTACK_TEST_NATS_SERVER").filter(|program| !program.is_empty());
    chosen.map(PathBuf::from).or_else(|| installed.next()).expect("an installed nats-server")
}
