use postack_testkit::Process;
use postack_tests::{binary, database, prelude::*};

#[tokio::test]
async fn the_demo_settles_every_payment_through_two_kills() {
    let mut demo = Process::spawn(binary::command(&["demo"])).unwrap();
    let (status, log) = (demo.wait().await.unwrap(), demo.log());
    assert!(status.success(), "{log}");
    for expected in ["SIGKILL", "insufficient funds", "bank  handled", "4000 posted", "ok  every debit exactly once"] {
        assert!(log.contains(expected), "no \"{expected}\" in:\n{log}");
    }
}

#[tokio::test]
async fn dev_prints_working_urls_and_takes_its_servers_with_it() {
    let mut dev = Process::spawn(binary::command(&["dev", "--json", "--log-level", "off"])).unwrap();
    binary::until_logged(&dev, "The servers are up").await;
    let urls: Value = serde_json::from_str(dev.log().lines().next().unwrap()).unwrap();
    let shop = urls["databases"]["shop"].as_str().unwrap();
    let posted = binary::run(binary::command(&["post", "bank", "x", "--id", "a", "--database-url", shop]), b"").await;
    assert_eq!(posted.ok(), "a\n");
    Wire::connect(urls["nats_url"].as_str().unwrap()).await;

    assert!(dev.terminate().await.unwrap().success());
    assert!(database::connect(shop).await.is_err());
}
