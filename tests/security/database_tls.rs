//! libpq's TLS settings. A failure is tried on an instance, which would wait for a server that is merely absent.

use std::sync::atomic::{AtomicU32, Ordering};

use postack_testkit::{Nats, Postgres};
use postack_tests::{
    binary::{self, Ran},
    database,
};
use tokio::sync::OnceCell;

use crate::support::{Authority, Files, assert_keeps, start};

const PASSWORD: &str = "s3cret-of-the-database";

struct Server {
    postgres: Postgres,
    nats: Nats,
    ours: Authority,
    other: Authority,
}

/// One test's database and home folder.
struct Case {
    server: &'static Server,
    database: String,
    home: Files,
}

impl Server {
    async fn start() -> Self {
        let rules = "host all either 127.0.0.1/32 trust
                     hostssl all sealed 127.0.0.1/32 trust
                     hostnossl all plain 127.0.0.1/32 trust
                     hostssl all holder 127.0.0.1/32 cert
                     hostssl all managed 127.0.0.1/32 scram-sha-256";
        let (ours, other) = (Authority::new("ours"), Authority::new("other"));
        let postgres = ours.postgres(rules).start().await.unwrap();
        let client = database::connect(&postgres.url("postgres")).await.unwrap();
        for user in ["either", "sealed", "plain", "holder", "managed"] {
            client.batch_execute(&format!("CREATE USER {user} SUPERUSER PASSWORD '{PASSWORD}'")).await.unwrap();
        }
        Self { postgres, nats: Nats::start().await.unwrap(), ours, other }
    }
}

impl Case {
    async fn new() -> Self {
        static SERVER: OnceCell<Server> = OnceCell::const_new();
        let server = SERVER.get_or_init(Server::start).await;
        Self { server, database: database::create_on(&server.postgres, "shop").await, home: Files::new() }
    }

    fn url(&self, user: &str, query: &str) -> String {
        format!("{}?{query}", self.database.replace("postgres@", &format!("{user}@")))
    }

    fn command(&self, verb: &str, url: &str) -> std::process::Command {
        let nats = self.server.nats.url();
        let mut command = binary::command(&[verb, "--participant", "shop", "--database-url", url, "--nats-url", &nats]);
        command.env("HOME", self.home.folder());
        command
    }

    /// Connects, and tells whether the server saw TLS.
    async fn is_encrypted(&self, user: &str, query: &str) -> bool {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!("application_name=case{}x", NEXT.fetch_add(1, Ordering::Relaxed));
        binary::run(self.command("migrate", &self.url(user, &format!("{name}&{query}"))), b"").await.ok();
        let log = self.server.postgres.log();
        let seen: Vec<_> =
            log.lines().filter(|line| line.contains(&name)).map(|line| line.contains("SSL enabled")).collect();
        assert!(!seen.is_empty() && seen.iter().all(|&each| each == seen[0]), "{user}, {query}: {seen:?}");
        seen[0]
    }

    async fn instance(&self, url: &str) -> Ran {
        binary::run(self.command("producer", url), b"").await
    }

    async fn refuses(&self, user: &str, query: &str, cause: &str) {
        self.instance(&self.url(user, query)).await.fails_with(cause);
    }
}

#[tokio::test]
async fn each_sslmode_encrypts_or_not_as_in_libpq_when_the_server_takes_both() {
    let case = Case::new().await;
    for (mode, encrypted) in [("disable", false), ("allow", false), ("prefer", true), ("require", true)] {
        assert_eq!(case.is_encrypted("either", &format!("sslmode={mode}")).await, encrypted, "{mode}");
    }
    for mode in ["verify-ca", "verify-full"] {
        assert!(case.is_encrypted("either", &format!("sslmode={mode}&sslrootcert={}", case.server.ours.root)).await);
    }
    assert!(case.is_encrypted("either", "connect_timeout=30").await, "the default is prefer");
}

#[tokio::test]
async fn allow_and_prefer_try_the_other_way_but_disable_and_require_do_not() {
    let case = Case::new().await;
    assert!(case.is_encrypted("sealed", "sslmode=allow").await);
    assert!(!case.is_encrypted("plain", "sslmode=prefer").await);
    assert!(!case.is_encrypted("either", &format!("sslmode=prefer&sslrootcert={}", case.server.other.root)).await);
    case.refuses("sealed", "sslmode=disable", "no encryption").await;
    case.refuses("plain", "sslmode=require", "SSL encryption").await;
}

#[tokio::test]
async fn a_server_without_tls_is_refused_from_require_up() {
    let (case, url) = (Case::new().await, database::create("shop").await);
    for mode in ["allow", "prefer"] {
        binary::run(case.command("migrate", &format!("{url}?sslmode={mode}")), b"").await.ok();
    }
    for mode in ["require", "verify-ca", "verify-full"] {
        let url = format!("{url}?sslmode={mode}&sslrootcert={}", case.server.ours.root);
        case.instance(&url).await.fails_with("does not support TLS");
    }
}

#[tokio::test]
async fn the_wrong_authority_is_refused_at_once_from_require_up() {
    let case = Case::new().await;
    for mode in ["require", "verify-ca", "verify-full"] {
        let query = format!("sslmode={mode}&sslrootcert={}", case.server.other.root);
        case.refuses("either", &query, "invalid peer certificate").await;
    }
    case.refuses("either", "sslrootcert=system", "invalid peer certificate").await;
    case.refuses("either", "sslmode=verify-full", "invalid peer certificate").await;
}

#[tokio::test]
async fn only_verify_full_refuses_the_wrong_host_name() {
    let case = Case::new().await;
    let url = |mode| {
        let query = format!("hostaddr=127.0.0.1&sslmode={mode}&sslrootcert={}", case.server.ours.root);
        case.url("sealed", &query).replace("@127.0.0.1", "@localhost")
    };
    binary::run(case.command("migrate", &url("verify-ca")), b"").await.ok();
    case.instance(&url("verify-full")).await.fails_with("not valid for name \"localhost\"");
}

#[tokio::test]
async fn the_root_in_the_home_folder_is_the_default_and_an_empty_setting_is_none() {
    let case = Case::new().await;
    case.refuses("either", "sslmode=verify-ca", "needs sslrootcert").await;
    assert!(case.is_encrypted("either", "sslmode=require&sslrootcert=&sslcert=&sslkey=").await);
    case.home.write(".postgresql/root.crt", &std::fs::read_to_string(&case.server.ours.root).unwrap());
    assert!(case.is_encrypted("either", "sslmode=verify-ca").await);
}

#[tokio::test]
async fn a_root_that_cannot_be_read_is_named() {
    let case = Case::new().await;
    for path in [format!("{}/absent.crt", case.home.folder()), case.home.write("empty.crt", "no certificate")] {
        case.refuses("either", &format!("sslmode=verify-full&sslrootcert={path}"), &path).await;
    }
}

#[tokio::test]
async fn a_client_certificate_signs_in_only_if_the_server_trusts_it() {
    let case = Case::new().await;
    let query = |authority: &Authority| {
        let identity = authority.issue("holder");
        format!("sslmode=require&sslcert={}&sslkey={}", identity.certificate, identity.key)
    };
    assert!(case.is_encrypted("holder", &query(&case.server.ours)).await);
    case.refuses("holder", "sslmode=require", "requires a valid client certificate").await;
    case.refuses("holder", &query(&case.server.other), "UnknownCA").await;
}

#[tokio::test]
async fn a_managed_providers_url_works_from_a_file_and_its_password_is_never_logged() {
    let case = Case::new().await;
    let url = case.url(&format!("managed:{PASSWORD}"), "sslmode=require&channel_binding=require");
    let (file, nats) = (case.home.write("url", &format!("{url}\n")), case.server.nats.url());
    let mut command = binary::command(&["producer", "--participant", "shop", "--log-level", "debug"]);
    command.args(["--database-url-file", &file, "--nats-url", &nats]).env("HOME", case.home.folder());
    let mut producer = start(command).await;
    assert!(producer.terminate().await.unwrap().success());
    assert_keeps(PASSWORD, &producer.log());
}

#[tokio::test]
async fn a_wrong_password_is_named_as_such_whichever_attempt_meets_it() {
    let case = Case::new().await;
    for mode in ["allow", "prefer", "require"] {
        let ran = case.instance(&case.url("managed:mistyped", &format!("sslmode={mode}"))).await;
        ran.fails_with("password authentication failed");
        assert_keeps("mistyped", &ran.err);
    }
    case.refuses("managed", "sslmode=require", "password missing").await;
}

#[tokio::test]
async fn required_channel_binding_refuses_a_server_that_asks_for_no_proof() {
    Case::new().await.refuses("either", "sslmode=require&channel_binding=require", "channel binding").await;
}

#[tokio::test]
async fn a_self_signed_certificate_can_be_its_own_root_until_it_expires() {
    for (last_year, trusted) in [(2999, true), (2001, false)] {
        let mut params = rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        let (key, files) = (rcgen::KeyPair::generate().unwrap(), Files::new());
        let certificate = params.self_signed(&key).unwrap().pem();
        let builder =
            Postgres::builder().file("server.crt", certificate.clone()).file("server.key", key.serialize_pem());
        let postgres = builder.setting("ssl", "on").start().await.unwrap();
        let url = format!(
            "{}?sslmode=verify-full&sslrootcert={}",
            postgres.url("postgres"),
            files.write("root.crt", &certificate)
        );
        let ran =
            binary::run(binary::command(&["migrate", "--participant", "shop", "--database-url", &url]), b"").await;
        if trusted { drop(ran.ok()) } else { ran.fails_with("expired") }
    }
}
