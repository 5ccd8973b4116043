//! Who takes part in a run, and in what way.

use Program::{Pull, Rust, Sql, Url, Worker};
use Side::{Consumer, Producer};

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Producer,
    Consumer,
}

/// What one process runs. The number is its batch size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Program {
    /// `postack` with an SQL handler.
    Sql(usize),
    /// An application with the library and a Rust handler.
    Rust(usize),
    /// `postack` with a URL handler.
    Url,
    /// `postack` with no handler, for workers.
    Pull,
    /// An application that calls `take` and `settle`.
    Worker(usize),
}

pub struct Part {
    pub name: &'static str,
    pub side: Side,
    /// Which PostgreSQL server holds its database.
    pub server: usize,
    pub programs: &'static [Program],
}

/// The last server. It fails over, so it holds only consumers: no repair makes good what a producer forgets.
pub const FORGETFUL: usize = 2;

pub const CAST: [Part; 9] = [
    Part { name: "shop", side: Producer, server: 0, programs: &[Sql(1), Sql(50)] },
    Part { name: "market", side: Producer, server: 1, programs: &[Sql(200), Rust(1)] },
    Part { name: "kiosk", side: Producer, server: 0, programs: &[Sql(100), Sql(1)] },
    Part { name: "bank", side: Consumer, server: 1, programs: &[Sql(1), Rust(50)] },
    Part { name: "fund", side: Consumer, server: 0, programs: &[Pull, Worker(1), Worker(20)] },
    Part { name: "trust", side: Consumer, server: 1, programs: &[Sql(100), Sql(1)] },
    Part { name: "agent", side: Consumer, server: 1, programs: &[Url, Url] },
    Part { name: "vault", side: Consumer, server: FORGETFUL, programs: &[Sql(200), Sql(1), Rust(20)] },
    Part { name: "depot", side: Consumer, server: FORGETFUL, programs: &[Pull, Worker(20)] },
];

/// A producer posts to these in turn. Workers and URLs commit each posting alone, so they get fewer.
const ROUND: [&str; 14] = [
    "vault", "fund", "trust", "agent", "vault", "depot", "bank", "vault", "trust", "trust", "vault", "trust", "vault",
    "bank",
];

impl Part {
    pub fn forgets(&self) -> bool {
        self.server == FORGETFUL
    }

    /// Whom a producer posts to. A pruned posting cannot be replayed, so one that prunes avoids those that forget.
    pub fn addressees(&self) -> impl Iterator<Item = &'static Part> {
        let round = ROUND.into_iter().flat_map(|name| CAST.iter().filter(move |part| part.name == name));
        round.filter(|consumer| self.side == Producer && !(consumer.forgets() && retention(self.name).is_some()))
    }
}

/// A participant's `--retention`. The consumer's is far below `--replay-after`, so that replays meet tombstones.
pub fn retention(participant: &str) -> Option<&'static str> {
    match participant {
        "kiosk" => Some("500ms"),
        "trust" => Some("100ms"),
        _ => None,
    }
}
