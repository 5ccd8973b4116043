//! Passwords and services from variables and files, and files that change under a running instance.

use std::{fs::Permissions, os::unix::fs::PermissionsExt, process::Command};

use postack::tokio_postgres::Client;
use postack_testkit::{Nats, Postgres, eventually};
use postack_tests::{
    LIMIT,
    binary::{self, Ran},
    database,
};

use crate::{
    libpq::{isolated, psql},
    support::{Authority, Files, assert_keeps, start},
};

struct Case {
    postgres: Postgres,
    admin: Client,
    authority: Authority,
    home: Files,
}

impl Case {
    /// `teller` signs in with a password, `holder` with a certificate.
    async fn new() -> Self {
        let authority = Authority::new("ours");
        let rules = "host all teller 127.0.0.1/32 scram-sha-256\nhostssl all holder 127.0.0.1/32 cert";
        let postgres = authority.postgres(rules).start().await.unwrap();
        let admin = database::connect(&postgres.create_database("shop").await.unwrap()).await.unwrap();
        admin
            .batch_execute("CREATE USER teller SUPERUSER PASSWORD 'fir:st'; CREATE USER holder SUPERUSER")
            .await
            .unwrap();
        Self { postgres, admin, authority, home: Files::new() }
    }

    fn url(&self, credentials: &str) -> String {
        format!("postgres://{credentials}@127.0.0.1:{}/shop", self.postgres.port())
    }

    fn private_file(&self, name: &str, text: &str) -> String {
        let path = self.home.write(name, text);
        std::fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        path
    }

    fn command(&self, arguments: &[&str], variables: &[(&str, &str)]) -> Command {
        isolated(binary::command(&[arguments, &["--participant", "shop"]].concat()), &self.home, variables)
    }

    /// Runs `migrate`, and checks that it makes the schema in `shop` as `teller` just if `psql` gets there.
    async fn migrate(&self, url: &str, variables: &[(&str, &str)]) -> Ran {
        let ran = self.migrate_alone(url, variables).await;
        let owner = "SELECT nspowner::regrole::text FROM pg_namespace WHERE nspname = 'postack'";
        let owner: Option<String> = self.admin.query_opt(owner, &[]).await.unwrap().map(|row| row.get(0));
        let theirs = psql(url, &self.home, variables).await;
        let is_there = theirs.as_ref().is_ok_and(|reached| reached.contains("shop teller"));
        assert_eq!(owner.as_deref(), is_there.then_some("teller"), "{url} {variables:?}: {ran:?}, psql {theirs:?}");
        ran
    }

    async fn migrate_alone(&self, url: &str, variables: &[(&str, &str)]) -> Ran {
        self.admin.batch_execute("DROP SCHEMA IF EXISTS postack CASCADE").await.unwrap();
        let arguments: &[_] = if url.is_empty() { &["migrate"] } else { &["migrate", "--database-url", url] };
        binary::run(self.command(arguments, variables), b"").await
    }

    /// Starts an instance, runs `rotate`, ends the sessions of `teller`, and waits for the instance to be back.
    async fn outlives(&self, flags: &[&str], rotate: impl AsyncFnOnce()) {
        let nats = Nats::start().await.unwrap();
        let _instance = start(self.command(&[&["producer", "--nats-url", &nats.url()], flags].concat(), &[])).await;
        rotate().await;
        let since: String = self.admin.query_one_scalar("SELECT now()::text", &[]).await.unwrap();
        self.end_sessions().await;
        let back = format!("SELECT FROM pg_stat_activity WHERE usename = 'teller' AND backend_start > '{since}'");
        let is_back = async || !self.admin.query(&back, &[]).await.unwrap().is_empty();
        eventually("the instance has connected again", LIMIT, is_back).await.unwrap();
    }

    async fn end_sessions(&self) {
        let end = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename <> 'postgres'";
        self.admin.batch_execute(end).await.unwrap();
    }

    async fn change_password(&self) {
        self.admin.batch_execute("ALTER USER teller PASSWORD 'second'").await.unwrap();
    }
}

#[tokio::test]
async fn the_password_comes_from_the_string_then_the_variable_then_the_file() {
    let case = Case::new().await;
    let (url, port) = (case.url("teller"), case.postgres.port());
    case.migrate(&url, &[]).await.fails_with("password missing");
    case.migrate(&url, &[("PGPASSWORD", "fir:st")]).await.ok();
    case.migrate(&case.url("teller:fir%3Ast"), &[("PGPASSWORD", "mistyped")]).await.ok();

    let lines = format!("127.0.0.1:1:*:*:mistyped\n*:*:bank:*:mistyped\n127.0.0.1:{port}:shop:teller:fir\\:st\n");
    case.private_file(".pgpass", &lines);
    case.migrate(&url, &[]).await.ok();
    let ran = case.migrate(&url, &[("PGPASSWORD", "mistyped")]).await;
    ran.fails_with("password authentication failed");
    assert_keeps("mistyped", &ran.err);
}

#[tokio::test]
async fn a_password_file_can_be_named_and_has_a_line_for_each_host() {
    let case = Case::new().await;
    let absent = format!("{}/absent", case.home.folder());
    let file = case.private_file("mine", &format!("{absent}:*:*:*:mistyped\n127.0.0.1:*:*:*:fir\\:st"));
    let url = format!("{}?host={absent},127.0.0.1", case.url("teller"));
    case.migrate(&url, &[("PGPASSFILE", &file)]).await.ok();
    case.migrate(&format!("{url}&passfile={file}"), &[("PGPASSFILE", &absent)]).await.ok();

    std::fs::set_permissions(&file, Permissions::from_mode(0o640)).unwrap();
    case.migrate(&url, &[("PGPASSFILE", &file)]).await.fails_with("0600");
}

#[tokio::test]
async fn variables_name_the_database_unless_the_string_names_a_host() {
    let case = Case::new().await;
    let port = case.postgres.port().to_string();
    let server = [("PGHOST", "127.0.0.1"), ("PGPORT", &port), ("PGUSER", "teller"), ("PGPASSWORD", "fir:st")];
    let with = |more: &[(&'static str, &'static str)]| [&server, more].concat();
    case.migrate("", &with(&[("PGDATABASE", "shop")])).await.ok();
    case.migrate("postgres:///shop", &server).await.ok();
    case.migrate("", &with(&[("PGDATABASE", "shop"), ("PGSSLMODE", "verify-ca")])).await.fails_with("sslrootcert");
    case.migrate_alone("", &server).await.fails_with("no database is set");
    case.migrate_alone(&case.url("teller"), &with(&[("PGSSLMODE", "verify-ca")])).await.ok();
}

#[tokio::test]
async fn a_service_yields_to_the_string_and_overrules_the_variables() {
    let case = Case::new().await;
    let service = |name, dbname| {
        format!(
            "[{name}]\nhost=127.0.0.1\nport={}\nuser=teller\npassword=fir:st\ndbname={dbname}\n",
            case.postgres.port()
        )
    };
    case.home.write(".pg_service.conf", &(service("bank", "absent") + &service("shop", "shop")));
    case.home.write("pg_service.conf", &(service("shop", "absent") + &service("shared", "shop")));
    case.migrate("service=shop", &[("PGDATABASE", "absent")]).await.ok();
    case.migrate("postgres:///shop?service=bank", &[]).await.ok();
    case.migrate("", &[("PGSERVICE", "shared")]).await.ok();
    let file = case.home.write("mine", &service("bank", "shop"));
    case.migrate("service=bank", &[("PGSERVICEFILE", &file)]).await.ok();
    case.migrate("service=unknown", &[]).await.fails_with("\"unknown\"");
}

#[tokio::test]
async fn an_empty_url_file_does_not_hand_over_to_the_variables() {
    let case = Case::new().await;
    let port = case.postgres.port().to_string();
    let variables = [("PGHOST", "127.0.0.1"), ("PGPORT", &port), ("PGUSER", "postgres"), ("PGDATABASE", "shop")];
    let command = case.command(&["migrate", "--database-url-file", &case.home.write("url", "\n")], &variables);
    binary::run(command, b"").await.fails_with("is empty");
}

#[tokio::test]
async fn a_changed_url_file_is_used_for_the_next_connection() {
    let case = Case::new().await;
    let file = case.home.write("url", &case.url("teller:fir%3Ast"));
    let rotate = async || {
        case.change_password().await;
        case.home.write("url", &case.url("teller:second"));
    };
    case.outlives(&["--database-url-file", &file], rotate).await;
}

#[tokio::test]
async fn a_changed_password_file_is_used_for_the_next_connection() {
    let case = Case::new().await;
    case.private_file(".pgpass", "*:*:*:*:fir\\:st");
    let rotate = async || {
        case.change_password().await;
        case.private_file(".pgpass", "*:*:*:*:second");
    };
    case.outlives(&["--database-url", &case.url("teller")], rotate).await;
}

#[tokio::test]
async fn a_changed_certificate_is_used_for_the_next_connection() {
    let case = Case::new().await;
    let identity = case.authority.issue("holder");
    let url = format!("{}?sslcert={}&sslkey={}", case.url("holder"), identity.certificate, identity.key);
    let serials = "SELECT client_serial::text FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) \
                   WHERE usename = 'holder' AND client_serial IS NOT NULL";
    let nats = Nats::start().await.unwrap();
    let _instance = start(case.command(&["producer", "--nats-url", &nats.url(), "--database-url", &url], &[])).await;
    let first: String = case.admin.query(serials, &[]).await.unwrap()[0].get(0);

    case.authority.issue("holder");
    case.end_sessions().await;
    let is_new =
        async || case.admin.query(serials, &[]).await.unwrap().iter().any(|row| row.get::<_, &str>(0) != first);
    eventually("a session has the new certificate", LIMIT, is_new).await.unwrap();
}
