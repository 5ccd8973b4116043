//! What the tests share. A [`World`] is one test's broker, a [`Party`] one participant with its database, and a
//! [`Wire`] a plain NATS client.
//!
//! Helpers panic when they fail, and say what they were doing. `RUST_LOG` turns on the instances' logs.

pub mod binary;
pub mod database;
pub mod handlers;
mod hold;
mod party;
mod wait;
mod wire;
mod world;

pub use hold::Hold;
pub use party::{Pair, Party};
pub use wait::{LIMIT, eventually, within};
pub use wire::{Wire, posting, result};
pub use world::World;

/// One import for a test file.
pub mod prelude {
    pub use std::time::Duration;

    pub use postack::{
        Admin, Config, Consumer, ErrorKind, HandlerError, Handling, Instance, Message, Posting, Producer, Reason,
        Transaction, Verdict,
    };
    pub use serde_json::{Value, json};

    pub use crate::{
        Hold, Pair, Party, Wire, World,
        database::{without_restarts, without_short_claims},
        eventually,
        handlers::{Gate, apply, apply_batch, apply_result, write_effect},
        posting, result, within,
    };
}
