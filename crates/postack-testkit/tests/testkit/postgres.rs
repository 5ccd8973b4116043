use std::io::ErrorKind;
use std::process::Command;

use postack_testkit::{PgBouncer, Postgres, Process, Proxy};
use tokio::runtime::Builder;
use tokio_postgres::NoTls;
use tokio_postgres::error::SqlState;

use crate::support::{connect, is_alive, is_rerun, output, rerun, value};

/// Started on a runtime that is gone before any test uses it.
fn shared() -> &'static Postgres {
    static SHARED: std::sync::LazyLock<Postgres> = std::sync::LazyLock::new(|| {
        let start = || Builder::new_current_thread().enable_all().build().unwrap().block_on(Postgres::start());
        std::thread::spawn(start).join().unwrap().unwrap()
    });
    &SHARED
}

#[tokio::test]
async fn defaults_are_as_documented() {
    let client = connect(&shared().url("postgres")).await;
    for (setting, expected) in [
        ("server_encoding", "UTF8"),
        ("fsync", "on"),
        ("max_connections", "300"),
        ("listen_addresses", "127.0.0.1"),
        ("unix_socket_directories", ""),
        ("TimeZone", "UTC"),
    ] {
        assert_eq!(value(&client, &format!("SHOW {setting}")).await, expected);
    }
    assert_eq!(value(&client, "SELECT datcollate FROM pg_database").await, "C");
}

#[tokio::test]
async fn a_database_of_any_name_is_created_once() {
    let name = "-My \"shop\"/é?";
    let url = tokio::spawn(shared().create_database(name)).await.unwrap().unwrap();
    assert_eq!(value(&connect(&url).await, "SELECT current_database()").await, name);
    let error = shared().create_database(name).await.unwrap_err();
    assert!(error.to_string().contains("already exists"), "{error}");
}

#[tokio::test]
async fn client_programs_work_against_the_server() {
    let mut command = Command::new(Postgres::program("pg_dump").unwrap());
    command.arg(shared().url("postgres"));
    let mut dump = Process::spawn(command).unwrap();
    assert!(dump.wait().await.unwrap().success(), "{}", dump.log());
}

#[tokio::test]
async fn settings_and_files_take_effect() {
    let rules = "host all intruder 127.0.0.1/32 reject\nhost all all 127.0.0.1/32 trust\n";
    let builder = Postgres::builder().setting("max_connections", "17").file("pg_hba.conf", rules).file("a.key", b"k");
    let postgres = tokio::spawn(builder.start()).await.unwrap().unwrap();
    let client = connect(&postgres.url("postgres")).await;
    assert_eq!(value(&client, "SHOW max_connections").await, "17");
    assert_eq!(value(&client, "SELECT pg_read_file('a.key')").await, "k");
    let data = value(&client, "SHOW data_directory").await;
    assert!(output(&format!("ls -l '{data}/a.key'")).starts_with("-rw-------"));
    let refused = tokio_postgres::connect(&postgres.url("postgres").replace("postgres@", "intruder@"), NoTls).await;
    assert!(refused.err().unwrap().as_db_error().unwrap().message().contains("pg_hba.conf rejects"));
}

#[tokio::test]
async fn a_failed_start_names_the_cause() {
    let error = Postgres::builder().setting("no_such_setting", "1").start().await.unwrap_err();
    assert!(error.to_string().contains(r#"unrecognized configuration parameter "no_such_setting""#), "{error}");
    let error = Postgres::builder().file("../a.key", "k").start().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
}

#[tokio::test]
async fn a_missing_program_comes_with_advice() {
    if is_rerun() {
        let error = Postgres::start().await.unwrap_err();
        return assert!(error.to_string().contains("correct POSTACK_TEST_POSTGRES_BIN"), "{error}");
    }
    let empty = tempfile::tempdir().unwrap();
    let wrong = rerun().env("POSTACK_TEST_POSTGRES_BIN", empty.path()).output().unwrap();
    assert!(wrong.status.success(), "{wrong:?}");
    assert_eq!(Postgres::program("no_such_program").unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn commits_survive_a_crash_and_a_stop() {
    let mut postgres = Postgres::start().await.unwrap();
    let url = postgres.url("postgres");
    let client = connect(&url).await;
    client.batch_execute("CREATE TABLE kept AS SELECT 7").await.unwrap();
    let backends = value(&client, "SELECT string_agg(pid::text, ' ') FROM pg_stat_activity").await;
    // A frozen backend cannot notice that the postmaster is gone.
    output(&format!("kill -s STOP {}", value(&client, "SELECT pg_backend_pid()").await));

    postgres.kill().await.unwrap();
    assert!(!backends.split(' ').any(is_alive));
    postgres.kill().await.unwrap();
    postgres.restart().await.unwrap();
    assert!(postgres.log().contains("automatic recovery in progress"));
    assert_eq!(value(&connect(&url).await, "TABLE kept").await, "7");

    let _session = connect(&url).await;
    postgres.restart().await.unwrap();
    assert!(postgres.log().contains("received fast shutdown request"));
    assert_eq!(value(&connect(&url).await, "TABLE kept").await, "7");

    postgres.stop().await.unwrap();
    assert!(tokio_postgres::connect(&url, NoTls).await.is_err());
}

#[tokio::test]
async fn pgbouncer_shares_a_backend_between_transactions() {
    let direct = connect(&shared().create_database("pooled").await.unwrap()).await;
    let pgbouncer = PgBouncer::start(shared()).await.unwrap();
    let url = pgbouncer.url("pooled");
    let (first, second) = (connect(&url).await, connect(&url).await);
    let backend = "SELECT pg_backend_pid()";
    assert_eq!(value(&first, backend).await, value(&second, backend).await);

    direct.batch_execute("CREATE ROLE clerk LOGIN").await.unwrap();
    let clerk = connect(&url.replace("postgres@", "clerk@")).await;
    assert_eq!(value(&clerk, "SELECT current_user").await, "clerk");
    assert_eq!(clerk.batch_execute("CREATE ROLE x").await.unwrap_err().code(), Some(&SqlState::INSUFFICIENT_PRIVILEGE));
}

#[tokio::test]
async fn a_connection_lost_during_commit_has_the_chosen_outcome() {
    let direct = connect(&shared().create_database("commits").await.unwrap()).await;
    direct.batch_execute("CREATE TABLE t ()").await.unwrap();
    let proxy = Proxy::start(shared().port()).await.unwrap();
    for (arm, rows) in [(Proxy::cut_before as fn(&Proxy, &[u8]), "0"), (Proxy::cut_after, "1")] {
        let mut client = connect(&format!("postgres://postgres@127.0.0.1:{}/commits", proxy.port())).await;
        arm(&proxy, b"COMMIT\0");
        let transaction = client.transaction().await.unwrap();
        transaction.execute("INSERT INTO t DEFAULT VALUES", &[]).await.unwrap();
        assert!(proxy.is_armed());
        assert!(transaction.commit().await.unwrap_err().as_db_error().is_none());
        assert!(!proxy.is_armed());
        assert_eq!(value(&direct, "SELECT count(*) FROM t").await, rows);
    }
}
