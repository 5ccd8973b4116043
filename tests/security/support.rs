//! Certificates, secrets in files, and the steps that most tests share.

use std::process::Command;

use postack_testkit::{Nats, Postgres, PostgresBuilder, Process};
use postack_tests::{
    Party, World,
    binary::{self, Ran},
};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use tempfile::TempDir;

/// A folder of files that lasts as long as the test.
pub struct Files(TempDir);

impl Files {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn folder(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    /// Writes a file, and returns its path.
    pub fn write(&self, name: &str, text: &str) -> String {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, text).unwrap();
        path.to_str().unwrap().to_owned()
    }
}

/// A certificate authority.
pub struct Authority {
    /// The path of its own certificate.
    pub root: String,
    issuer: Issuer<'static, KeyPair>,
    files: Files,
}

/// The paths of a certificate and its key.
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let (mut params, key, files) = (CertificateParams::default(), KeyPair::generate().unwrap(), Files::new());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let root = files.write("root.crt", &params.self_signed(&key).unwrap().pem());
        Self { root, issuer: Issuer::new(params, key), files }
    }

    /// A certificate for a host or a user.
    pub fn issue(&self, name: &str) -> Identity {
        let (mut params, key) = (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
        params.distinguished_name.push(DnType::CommonName, name);
        let certificate = params.signed_by(&key, &self.issuer).unwrap().pem();
        Identity {
            certificate: self.files.write(&format!("{name}.crt"), &certificate),
            key: self.files.write(&format!("{name}.key"), &key.serialize_pem()),
        }
    }

    /// A `tls` block for a broker at `host`. With `verify`, clients need a certificate.
    pub fn broker_tls(&self, host: &str, verify: bool) -> String {
        let (Identity { certificate, key }, root) = (self.issue(host), &self.root);
        format!(
            "tls {{ cert_file: {certificate:?}, key_file: {key:?}, ca_file: {root:?}, verify: {verify}, timeout: 30 }}\n"
        )
    }

    /// A database server with a certificate for 127.0.0.1, which admits `postgres` freely and others by `rules`.
    pub fn postgres(&self, rules: &str) -> PostgresBuilder {
        let (server, read) = (self.issue("127.0.0.1"), |path: &str| std::fs::read(path).unwrap());
        Postgres::builder()
            .file("server.crt", read(&server.certificate))
            .file("server.key", read(&server.key))
            .file("root.crt", read(&self.root))
            .file("pg_hba.conf", format!("host all postgres 127.0.0.1/32 trust\n{rules}\n"))
            .setting("ssl", "on")
            .setting("ssl_ca_file", "root.crt")
            .setting("log_connections", "on")
            .setting("fsync", "off")
    }
}

pub async fn broker(config: &str) -> Nats {
    Nats::builder().config(config).start().await.unwrap()
}

pub async fn postack(arguments: &[&str]) -> Ran {
    binary::run(binary::command(arguments), b"").await
}

/// `postack provision shop`, which needs nothing but the broker.
pub async fn provision(url: &str, more: &[&str]) -> Ran {
    postack(&[&["provision", "shop", "--nats-url", url], more].concat()).await
}

/// Runs an instance that cannot start. Its schema is there already, so that it has nothing else to report.
pub async fn failing_instance(world: &World, flags: &[&str]) -> Ran {
    let shop = world.party("shop").await;
    shop.admin().await;
    shop.run(&[&["producer"], flags].concat()).await
}

/// Starts an instance, and waits until it says that it has.
pub async fn start(command: Command) -> Process {
    let process = Process::spawn(command).unwrap();
    binary::until_logged(&process, "started").await;
    process
}

/// Posts from the shop to the bank's `echo` handler, and checks the answer.
pub async fn round_trip(shop: &Party, payload: &str) {
    assert_eq!(shop.run(&["post", "bank", payload, "--wait"]).await.ok(), payload);
}

pub const ECHO: [&str; 3] = ["consumer", "--handler", "echo"];

#[track_caller]
pub fn assert_keeps(secret: &str, output: &str) {
    assert!(!output.contains(secret), "the secret {secret} is in:\n{output}");
}
