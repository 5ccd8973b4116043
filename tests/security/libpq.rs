//! Tries a connection string with `psql` and with postack.

use std::process::Command;

use postack_testkit::Postgres;
use postack_tests::{binary, within};

use crate::support::Files;

const WHERE: &str = "SELECT concat_ws(' ', current_setting('cluster_name'), current_database(), session_user, \
                     (SELECT coalesce(version, 'clear') FROM pg_stat_ssl WHERE pid = pg_backend_pid()), \
                     nullif(current_setting('test.mark', true), ''))";

/// `command` with `home` as its home folder, and with no variable of libpq but `variables`.
pub fn isolated(mut command: Command, home: &Files, variables: &[(&str, &str)]) -> Command {
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("PG")) {
        command.env_remove(name);
    }
    command.env("HOME", home.folder()).env("PGSYSCONFDIR", home.folder()).envs(variables.iter().copied());
    command
}

/// The server, the database, the user and the TLS version that `psql` gets, or why it gets none.
pub async fn psql(string: &str, home: &Files, variables: &[(&str, &str)]) -> Result<String, String> {
    let mut command = Command::new(Postgres::program("psql").unwrap());
    command.args([
        "--no-psqlrc",
        "--no-password",
        "--no-align",
        "--tuples-only",
        "--command",
        WHERE,
        "--dbname",
        string,
    ]);
    let ran = binary::run(isolated(command, home, variables), b"").await;
    if ran.code == 0 { Ok(ran.out.trim().to_owned()) } else { Err(ran.err) }
}

/// The same for postack.
pub async fn postack(string: &str) -> Result<String, postack::Error> {
    let client = within(string, postack::internal::connect(string)).await?;
    Ok(client.query_one_scalar(WHERE, &[]).await.unwrap())
}

/// Checks that both reach what each row says, or that both refuse, and reports all the rows that are wrong.
pub async fn assert_agree(rows: impl IntoIterator<Item = (String, Option<&str>)>) {
    let (home, mut wrong) = (Files::new(), Vec::new());
    for (string, wanted) in rows {
        let (theirs, ours) = tokio::join!(psql(&string, &home, &[]), postack(&string));
        if theirs.as_deref().ok() != wanted || ours.as_deref().ok() != wanted {
            wrong.push(format!("{string}\n  wanted {wanted:?}\n  psql {theirs:?}\n  postack {ours:?}"));
        }
    }
    assert!(wrong.is_empty(), "{} strings differ:\n{}", wrong.len(), wrong.join("\n"));
}
