//! The schema: how it is upgraded, what its functions take, and what it must outlast.

mod cockroachdb;
mod drift;
mod functions;
mod upgrades;
mod wake_ups;

use postack_tests::prelude::*;

/// Gives a participant the schema as the first release made it, with that release's rows.
async fn restore_version_1(party: &Party) {
    let dump =
        std::fs::read_to_string(format!("{}/formats/v1/{}.sql", env!("CARGO_MANIFEST_DIR"), party.name)).unwrap();
    party.connect().await.batch_execute(&(dump + "RESET ALL")).await.unwrap();
}
