use std::time::Duration;

use postack_testkit::Proxy;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::support::{LIMIT, wait};

#[tokio::test]
async fn bytes_flow_both_ways_and_replies_outlast_a_half_close() {
    let rig = Rig::start().await;
    let (mut client, mut server) = rig.pair().await;
    pass(&mut client, &mut server, "ping").await;
    client.shutdown().await.unwrap();
    assert_eq!(rest(&mut server).await, "");
    pass(&mut server, &mut client, "pong").await;
    drop(server);
    assert_eq!(rest(&mut client).await, "");
}

#[tokio::test]
async fn cut_drops_and_refuses_until_healed() {
    let rig = Rig::start().await;
    let (mut client, mut server) = rig.pair().await;
    rig.proxy.cut();
    assert_eq!((rest(&mut client).await, rest(&mut server).await), (String::new(), String::new()));
    assert_eq!(rest(&mut rig.connect().await).await, "");
    rig.proxy.heal();
    let (mut client, mut server) = rig.pair().await;
    pass(&mut client, &mut server, "back").await;
    assert_eq!(rig.proxy.connections(), 3);

    rig.proxy.cut();
    rig.proxy.heal();
    assert_eq!(rest(&mut client).await, "", "even the briefest cut drops connections");
}

#[tokio::test]
async fn stall_holds_everything_until_healed() {
    let rig = Rig::start().await;
    let (mut client, mut server) = rig.pair().await;
    rig.proxy.stall();
    let mut late = rig.connect().await;
    wait("the proxy accepts", || rig.proxy.connections() == 2).await;
    for stream in [&mut client, &mut server, &mut late] {
        stream.write_all(b"held").await.unwrap();
    }
    assert_eq!(tokio::join!(is_silent(&client), is_silent(&server), is_silent(&late)), (true, true, true));
    rig.proxy.heal();
    for stream in [&mut client, &mut server, &mut rig.accept().await] {
        expect(stream, "held").await;
    }
}

#[tokio::test]
async fn healing_drops_only_connections_that_lost_replies() {
    let rig = Rig::start().await;
    let (mut client, mut server) = rig.pair().await;
    let (mut idle_client, mut idle_server) = rig.pair().await;
    rig.proxy.lose_replies();
    server.write_all(b"lost").await.unwrap();
    pass(&mut client, &mut server, "request").await;
    assert!(is_silent(&client).await);
    rig.proxy.heal();
    assert_eq!(rest(&mut client).await, "");
    pass(&mut idle_server, &mut idle_client, "intact").await;
}

#[tokio::test]
async fn cut_after_delivers_a_split_pattern_and_fires_once() {
    let rig = Rig::start().await;
    let (mut client, mut server) = rig.pair().await;
    rig.proxy.cut_after(b"COMMIT");
    pass(&mut client, &mut server, "CO").await;
    pass(&mut client, &mut server, "M").await;
    pass(&mut client, &mut server, "MIT;").await;
    server.write_all(b"done").await.unwrap();
    assert_eq!(rest(&mut server).await, "");
    drop(server);
    assert_eq!(rest(&mut client).await, "");
    let (mut client, mut server) = rig.pair().await;
    pass(&mut client, &mut server, "COMMIT").await;
    pass(&mut server, &mut client, "done").await;
}

#[tokio::test]
async fn cut_before_withholds_the_pattern_and_spares_other_connections() {
    let rig = Rig::start().await;
    let (mut client, mut server) = rig.pair().await;
    let (mut other_client, mut other_server) = rig.pair().await;
    rig.proxy.cut_before(b"COMMIT");
    client.write_all(b"COMMIT").await.unwrap();
    assert_eq!((rest(&mut client).await, rest(&mut server).await), (String::new(), String::new()));
    pass(&mut other_client, &mut other_server, "COMMIT").await;
}

#[tokio::test]
async fn dropping_the_proxy_closes_its_connections() {
    let rig = Rig::start().await;
    let (mut client, _server) = rig.pair().await;
    drop(rig.proxy);
    assert_eq!(rest(&mut client).await, "");
}

struct Rig {
    proxy: Proxy,
    listener: TcpListener,
}

impl Rig {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        Self { proxy: Proxy::start(listener.local_addr().unwrap().port()).await.unwrap(), listener }
    }

    async fn connect(&self) -> TcpStream {
        TcpStream::connect(("127.0.0.1", self.proxy.port())).await.unwrap()
    }

    async fn accept(&self) -> TcpStream {
        timeout(LIMIT, self.listener.accept()).await.unwrap().unwrap().0
    }

    async fn pair(&self) -> (TcpStream, TcpStream) {
        (self.connect().await, self.accept().await)
    }
}

async fn pass(from: &mut TcpStream, to: &mut TcpStream, text: &str) {
    from.write_all(text.as_bytes()).await.unwrap();
    expect(to, text).await;
}

async fn expect(stream: &mut TcpStream, text: &str) {
    let mut bytes = vec![0; text.len()];
    timeout(LIMIT, stream.read_exact(&mut bytes)).await.unwrap().unwrap();
    assert_eq!(bytes, text.as_bytes());
}

/// What arrives before the connection is closed or reset.
async fn rest(stream: &mut TcpStream) -> String {
    let mut bytes = Vec::new();
    let _ = timeout(LIMIT, stream.read_to_end(&mut bytes)).await.unwrap();
    String::from_utf8(bytes).unwrap()
}

/// Silence has no event to wait for, so this listens for a while.
async fn is_silent(stream: &TcpStream) -> bool {
    timeout(Duration::from_millis(100), stream.peek(&mut [0])).await.is_err()
}
