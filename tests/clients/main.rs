//! One set of scenarios for every client. Each client has a small program that they drive: `README.md` describes it.

mod calling;
mod working;

use std::{path::Path, process::Command};

use postack_testkit::Process;
use postack_tests::{binary, prelude::*};

/// A scenario program, as its interpreter and arguments.
#[derive(Clone, Copy)]
struct Client(&'static [&'static str]);

macro_rules! for_each_client {
    ($($file:ident::$scenario:ident),* $(,)?) => {
        for_each_client!(@ python, &["target/python/bin/python", "clients/python/tests/scenario.py", "psycopg"], $($file::$scenario),*);
        for_each_client!(@ python_async, &["target/python/bin/python", "clients/python/tests/scenario.py", "sqlalchemy-async"], $($file::$scenario),*);
        for_each_client!(@ typescript, &["node", "clients/typescript/build/test/scenario.js"], $($file::$scenario),*);
    };
    (@ $client:ident, $program:expr, $($file:ident::$scenario:ident),*) => {
        mod $client {$(
            #[tokio::test]
            async fn $scenario() {
                crate::$file::$scenario(crate::Client($program)).await;
            }
        )*}
    };
}

for_each_client!(
    calling::values_arrive_whole_and_only_with_their_transaction,
    calling::waiting_cancelling_recalling_and_answering_have_typed_errors,
    working::each_way_to_end_an_attempt_leaves_the_right_state_and_effects,
    working::killed_workers_and_cut_connections_leave_one_effect_per_posting_and_per_verdict,
    working::a_lease_is_renewed_and_a_signal_lets_the_handler_finish,
    working::a_worker_behind_a_pooler_finds_its_work,
);

impl Client {
    fn command(self, arguments: &[&str]) -> Command {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
        let program = root.join(self.0[0]);
        let mut command = Command::new(if program.exists() { &program } else { Path::new(self.0[0]) });
        command.current_dir(root).args(&self.0[1..]).args(arguments);
        command
    }

    /// Makes the calls in order, and returns what each gave.
    async fn call(self, party: &Party, calls: &[Value]) -> Vec<Value> {
        let input: String = calls.iter().map(|call| format!("{call}\n")).collect();
        let output = binary::run(self.command(&["call", &url_for(party, "poster").await]), input.as_bytes()).await.ok();
        output.lines().map(|line| serde_json::from_str(line).expect("a line of JSON")).collect()
    }

    fn work(self, url: &str) -> Process {
        Process::spawn(self.command(&["work", url, "4"])).expect("start a worker")
    }
}

/// The party's URL for a role that may do no more than post, or than work.
async fn url_for(party: &Party, part: &str) -> String {
    let role = format!("{}_{part}", party.scalar::<String>("SELECT current_database()::TEXT").await);
    if party.count(&format!("pg_roles WHERE rolname = '{role}'")).await == 0 {
        party.execute(&format!("CREATE ROLE {role} LOGIN; GRANT INSERT ON effects TO {role}")).await;
        party.execute(&format!("SELECT postack.grant_to('{role}', '{part}')")).await;
    }
    party.url.replace("//postgres@", &format!("//{role}@"))
}

/// A shop and a bank that both leave their work to workers.
struct Stage {
    shop: Party,
    bank: Party,
    producer: Producer,
    _running: (Instance, Instance, World),
}

impl Stage {
    async fn start(lease: Duration) -> Self {
        let world = World::new().await;
        let (shop, bank) = world.shop_and_bank().await;
        let terms = |party: &Party| party.config().lease(lease).max_attempts(2);
        let producer = Producer::connect(terms(&shop)).await.expect("connect");
        let (relay, consumer) = tokio::join!(producer.start_for_workers(), Consumer::start_for_workers(terms(&bank)));
        let (relay, consumer) = tokio::join!(shop.ready(relay), bank.ready(consumer));
        Self { shop, bank, producer, _running: (relay, consumer, world) }
    }
}

/// No lease ends by itself.
const LONG: Duration = Duration::from_secs(60);
