//! Taking part from other languages: the SQL functions, the Python consumer on the wire and the published schemas.

mod grants;
mod python;
mod results;
mod schemas;
mod search_path;
mod workers;

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use postack_testkit::Process;
use postack_tests::prelude::*;

/// A path in the repository.
fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn document(name: &str) -> String {
    std::fs::read_to_string(repository("docs").join(name)).expect("read a document")
}

/// The virtualenv's Python, in the examples' folder.
fn python(arguments: &[&str]) -> Command {
    let program = repository("target/python/bin/python");
    assert!(program.exists(), "there is no virtualenv at target/python: run scripts/setup");
    let mut command = Command::new(program);
    command.current_dir(repository("examples/python")).args(arguments);
    command
}

/// A bank whose postings wait for workers, and a shop that relays.
struct Pulling {
    shop: Party,
    bank: Party,
    consumer: Process,
    _relay: Instance,
    _world: World,
}

impl Pulling {
    async fn start(flags: &[&str]) -> Self {
        let world = World::new().await;
        let (shop, bank) = world.shop_and_bank().await;
        let arguments = [&["consumer", "--handler", "pull"], flags].concat();
        let ((_, relay), consumer) = tokio::join!(shop.produce(), bank.spawn(&arguments));
        Self { shop, bank, consumer, _relay: relay, _world: world }
    }

    /// Posts one posting, and waits until it is in the inbox.
    async fn deliver(&self, id: &str) {
        self.shop.execute(&format!("SELECT postack.post('bank', 'hello', '{id}')")).await;
        self.bank.until_count(&format!("postack.inbox WHERE id = '{id}'"), 1).await;
    }

    /// Waits until a posting can be taken, and returns its receipt.
    async fn take(&self) -> String {
        let mut receipts = Vec::new();
        eventually("a posting to take", async || {
            receipts = self.bank.rows("SELECT receipt FROM postack.take()").await;
            !receipts.is_empty()
        })
        .await;
        receipts.remove(0)
    }
}
