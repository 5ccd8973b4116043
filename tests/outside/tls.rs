//! A program outside the workspace that uses rustls itself. `scripts/check-packages` builds and runs it.

use postack::{Nats, Provision};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
    let [certificate, key] = ["broker.crt", "broker.key"].map(|name| std::env::current_dir().map(|it| it.join(name)));
    let (certificate, key) = (certificate?, key?);
    std::fs::write(&certificate, identity.cert.pem())?;
    std::fs::write(&key, identity.signing_key.serialize_pem())?;
    let config = format!("tls {{ cert_file: {certificate:?}, key_file: {key:?} }}");
    let broker = postack_testkit::Nats::builder().config(config).start().await?;

    let nats = Nats::new(broker.url().replace("nats:", "tls:")).ca_file(&certificate);
    nats.provision(&[], &Provision::default()).await?;
    assert!(rustls::crypto::CryptoProvider::get_default().is_none(), "postack chose a provider for the whole program");

    rustls::ClientConfig::builder().with_root_certificates(rustls::RootCertStore::empty()).with_no_client_auth();
    println!("postack and the program each have their TLS");
    Ok(())
}
