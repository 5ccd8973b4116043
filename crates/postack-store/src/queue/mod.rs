//! The steps that both sides take: claim rows under a lease, then publish them or run their handler.

mod claim;
mod handling;
mod lanes;
mod publishing;
mod streams;

use postack_model::{Envelope, Kind, Participant, Result, Side};

pub use self::{
    claim::{Claim, Claimed, Release, Step},
    handling::{Commit, DeadLetter, Outcome, Trails},
    lanes::Look,
    publishing::{Acked, Refused},
};
use crate::{Listener, MessageKey, Session, Signature, Store, sql::Params, store::Statement};

/// The outbox or the inbox, as far as the two are alike. Whoever holds one need not know which it is.
#[derive(Clone)]
pub struct Queue {
    store: Store,
    side: Side,
}

impl Store {
    /// One side's queue.
    pub fn queue(&self, side: Side) -> Queue {
        Queue { store: self.clone(), side }
    }
}

impl Queue {
    /// What this side publishes.
    pub fn sends(&self) -> Kind {
        Kind::sent_by(self.side)
    }

    /// What it reads.
    pub fn reads(&self) -> Kind {
        Kind::read_by(self.side)
    }

    /// The other party to a message.
    pub fn peer_of<'a>(&self, envelope: &'a Envelope) -> &'a Participant {
        envelope.peer(self.side)
    }

    /// A message's identity here.
    pub fn key_of(&self, envelope: &Envelope) -> MessageKey {
        MessageKey::of(envelope, self.side)
    }

    /// The function `SCHEMA.NAME`, if there is exactly one that can be this side's handler.
    pub async fn signature(&self, name: &str) -> Result<Signature> {
        self.store.signature(name, self.side).await
    }

    /// How long a handler may hold a connection.
    pub fn handler_timeout(&self) -> std::time::Duration {
        self.store.0.handler_timeout
    }

    /// A connection for a handler's transaction.
    pub async fn handler_session(&self) -> Result<Session<'_>> {
        self.store.0.handlers.session().await
    }

    /// Gives handlers new connections, and tries a write on one. Returns when the server was started.
    pub async fn try_new_handler_session(&self) -> Result<String> {
        self.store.try_new_handler_session().await
    }

    /// A listener for this queue, if there can be one.
    pub async fn listen(&self) -> Result<Option<Listener>> {
        Listener::open(&self.store.0.own, &self.store.0.words.expand("{box}", self.side)).await
    }

    async fn run(&self, statement: &'static Statement, params: Params<'_>) -> Result<Vec<tokio_postgres::Row>> {
        self.store.run(self.side, statement, params).await
    }
}
