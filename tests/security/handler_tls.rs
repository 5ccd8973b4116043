//! The `https://` handler. Only on Linux can a variable choose whom it trusts.
#![cfg(target_os = "linux")]

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::Arc,
};

use postack_tests::prelude::*;
use rustls::{
    ServerConfig, ServerConnection, StreamOwned,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

use crate::support::{Authority, Identity, start};

/// Answers every request that has no body with `secure`, and returns its URL.
fn serve(Identity { certificate, key }: Identity) -> String {
    let (certificate, key) = (CertificateDer::from_pem_file(certificate), PrivateKeyDer::from_pem_file(key));
    #[allow(deprecated, reason = "ring is the one TLS back end of this project")]
    let builder = ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let config = builder
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate.unwrap()], key.unwrap());
    let (config, listener) = (Arc::new(config.unwrap()), TcpListener::bind("127.0.0.1:0").unwrap());
    let url = format!("https://{}/", listener.local_addr().unwrap());
    let answer = move |socket: TcpStream| -> io::Result<()> {
        let mut stream = StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), socket);
        let mut lines = BufReader::new(&mut stream).lines();
        while lines.next().transpose()?.is_some_and(|line| !line.is_empty()) {}
        stream.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 6\r\n\r\nsecure")?;
        stream.flush()
    };
    std::thread::spawn(move || listener.incoming().flatten().for_each(|socket| drop(answer(socket))));
    url
}

#[tokio::test]
async fn a_url_is_called_only_if_its_certificate_is_trusted_and_names_it() {
    let (world, ours, theirs) = (World::new().await, Authority::new("ours"), Authority::new("theirs"));
    let (producer, _relay) = world.party("shop").await.produce().await;
    for (name, identity, outcome) in [
        ("trusted", ours.issue("127.0.0.1"), "result = 'secure'"),
        ("stranger", theirs.issue("127.0.0.1"), "last_error LIKE '%UnknownIssuer%'"),
        ("misnamed", ours.issue("other.test"), "last_error LIKE '%not valid for name%'"),
    ] {
        let party = world.party(name).await;
        let mut command = party.command(&["consumer", "--handler", &serve(identity), "--max-attempts", "1"]);
        command.env("SSL_CERT_FILE", &ours.root).env_remove("SSL_CERT_DIR");
        let _consumer = start(command).await;
        producer.send(Posting::to(name)).await.unwrap();
        party.until_count(&format!("postack.inbox WHERE {outcome}"), 1).await;
    }
}
