//! Each test runs a second copy of itself as the owner of some servers, and looks at what that leaves behind.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Stdio};
use std::sync::OnceLock;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use postack_testkit::{Nats, PgBouncer, Postgres, Process};
use tempfile::TempDir;
use tokio::signal::unix::{SignalKind, signal};

use crate::support::{connect, is_alive, is_frozen, is_rerun, output, rerun, shell, value, wait};

#[tokio::test]
async fn a_panic_drops_everything_before_the_owner_exits() {
    if is_rerun() {
        let _servers = own_servers().await;
        panic!("on purpose");
    }
    let mut owner = Owner::start();
    assert_eq!(owner.child.wait().unwrap().code(), Some(101));
    assert_eq!(owner.leftovers(), [""; 0]);
}

#[tokio::test]
async fn servers_in_a_static_end_with_their_owner() {
    static SERVERS: OnceLock<Servers> = OnceLock::new();
    if is_rerun() {
        return SERVERS.set(own_servers().await).unwrap();
    }
    let mut owner = Owner::start();
    assert!(owner.child.wait().unwrap().success());
    owner.leaves_nothing().await;
}

#[tokio::test]
async fn ctrl_c_leaves_nothing() {
    // A background job ignores SIGINT, and so would its children. Those of a process that handles it do not.
    let _handled = (!is_rerun()).then(|| signal(SignalKind::interrupt()).unwrap());
    signal_leaves_nothing(Signal::SIGINT).await;
}

#[tokio::test]
async fn sigkill_of_the_owner_leaves_nothing() {
    signal_leaves_nothing(Signal::SIGKILL).await;
}

#[tokio::test]
async fn a_crashed_postgres_leaves_no_shared_memory() {
    if is_rerun() {
        let mut servers = own_servers().await;
        return servers.0.kill().await.unwrap();
    }
    let mut owner = Owner::start();
    assert!(owner.child.wait().unwrap().success());
    assert_eq!(owner.leftovers(), [""; 0]);
}

#[tokio::test]
async fn sigkill_during_initdb_leaves_nothing() {
    if is_rerun() {
        let _postgres = Postgres::start().await.unwrap();
        return stay_until_released();
    }
    let mut owner = Owner::spawn();
    wait("initdb starts", || !output(&format!("ls {}/*/data", owner.temp.path().display())).is_empty()).await;
    owner.note_processes();
    owner.child.kill().unwrap();
    owner.leaves_nothing().await;
}

async fn signal_leaves_nothing(signal: Signal) {
    if is_rerun() {
        let _servers = own_servers().await;
        unreachable!("the signal comes before the release");
    }
    let mut owner = Owner::start();
    let group = owner.child.id().to_string();
    for id in &owner.processes {
        assert_ne!(output(&format!("ps -o pgid= -p {id}")), group, "{id} would get the terminal's signals");
    }
    let _held = owner.child.stdin.take();
    killpg(Pid::from_raw(owner.child.id().cast_signed()), signal).unwrap();
    assert_eq!(owner.child.wait().unwrap().signal(), Some(signal as i32));
    owner.leaves_nothing().await;
}

type Servers = (Postgres, PgBouncer, Nats, Process);

/// Starts one of everything, including a busy backend and a frozen child with a child, and waits to be released.
async fn own_servers() -> Servers {
    let postgres = Postgres::start().await.unwrap();
    let (pgbouncer, nats) = (PgBouncer::start(&postgres).await.unwrap(), Nats::start().await.unwrap());
    let process = Process::spawn(shell("sleep 600 & echo started; wait")).unwrap();
    wait("the grandchild starts", || !process.log().is_empty()).await;
    process.freeze().unwrap();
    wait("the child freezes", || is_frozen(&process.id().to_string())).await;

    let client = connect(&postgres.url("postgres")).await;
    let lock_file = value(&client, "SELECT pg_read_file('postmaster.pid')").await;
    let segment = lock_file.lines().nth(6).unwrap().split_whitespace().nth(1).unwrap();
    let busy = connect(&postgres.url("postgres")).await;
    tokio::spawn(async move { busy.batch_execute("SELECT pg_sleep(600)").await });
    while value(&client, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'").await != "1" {}

    println!("\nsegment {segment}");
    stay_until_released();
    (postgres, pgbouncer, nats, process)
}

fn stay_until_released() {
    std::io::stdin().read_to_end(&mut Vec::new()).unwrap();
}

/// Waiting for `child` closes its input, which releases it.
struct Owner {
    child: Child,
    temp: TempDir,
    processes: Vec<String>,
    segment: Option<String>,
}

impl Owner {
    fn spawn() -> Self {
        let temp = tempfile::Builder::new().permissions(Permissions::from_mode(0o755)).tempdir().unwrap();
        let mut command = rerun();
        command.env("TMPDIR", temp.path()).process_group(0);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        Self { child, temp, processes: Vec::new(), segment: None }
    }

    fn start() -> Self {
        let mut owner = Self::spawn();
        let mut lines = BufReader::new(owner.child.stdout.as_mut().unwrap()).lines();
        owner.segment = lines.find_map(|line| Some(line.unwrap().strip_prefix("segment ")?.to_owned()));
        owner.note_processes();
        assert!(owner.segment_exists());
        assert_eq!(owner.folders().len(), 3);
        assert!(owner.processes.len() > 12, "{:?}", owner.processes);
        owner
    }

    fn note_processes(&mut self) {
        let mut parents = vec![self.child.id().to_string()];
        while !parents.is_empty() {
            parents = output(&format!("pgrep -P {}", parents.join(","))).lines().map(str::to_owned).collect();
            self.processes.extend(parents.iter().cloned());
        }
        self.processes.retain(|id| is_alive(id));
    }

    fn segment_exists(&self) -> bool {
        let ids = output("ipcs -m | awk '{ print $2 }'");
        self.segment.as_ref().is_some_and(|segment| ids.lines().any(|id| id == segment))
    }

    fn folders(&self) -> Vec<String> {
        fs::read_dir(self.temp.path()).unwrap().map(|entry| entry.unwrap().path().display().to_string()).collect()
    }

    fn leftovers(&self) -> Vec<String> {
        let processes = self.processes.iter().filter(|id| is_alive(id)).map(|id| format!("process {id}"));
        processes.chain(self.folders()).chain(self.segment_exists().then(|| "shared memory".to_owned())).collect()
    }

    async fn leaves_nothing(&mut self) {
        self.child.wait().unwrap();
        wait("nothing is left", || self.leftovers().is_empty()).await;
    }
}
