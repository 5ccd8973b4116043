use std::process::Command;
use std::time::Duration;

use postack_testkit::eventually;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

pub(crate) const LIMIT: Duration = Duration::from_secs(30);

pub(crate) async fn wait(what: &str, mut check: impl FnMut() -> bool) {
    eventually(what, LIMIT, async || check()).await.unwrap();
}

pub(crate) async fn connect(url: &str) -> Client {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

/// The first value that `sql` returns, as text.
pub(crate) async fn value(client: &Client, sql: &str) -> String {
    let messages = client.simple_query(sql).await.unwrap();
    let first = messages.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0),
        _ => None,
    });
    first.unwrap().to_owned()
}

pub(crate) fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script]);
    command
}

pub(crate) fn output(script: &str) -> String {
    String::from_utf8(shell(script).output().unwrap().stdout).unwrap().trim().to_owned()
}

pub(crate) fn is_alive(id: &str) -> bool {
    output(&format!("ps -o state= -p {id}")).starts_with(|state| state != 'Z')
}

pub(crate) fn is_frozen(id: &str) -> bool {
    output(&format!("ps -o state= -p {id}")).starts_with('T')
}

/// Runs the current test again, in a process of its own where [`is_rerun`] is true.
pub(crate) fn rerun() -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]).env(RERUN, "1");
    command
}

pub(crate) fn is_rerun() -> bool {
    std::env::var_os(RERUN).is_some()
}

const RERUN: &str = "POSTACK_TESTKIT_RERUN";
