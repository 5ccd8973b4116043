//! How many connections a store may have open, and for what.
//!
//! Its three pools draw on one budget. A server that refuses a connection lowers that budget for a while, so a limit
//! that the server imposes is shared out in the same way as one that the user sets.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::connection::Connection;

/// What a connection is for. Each purpose has its own session settings, so a connection serves only one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The protocol's own statements.
    Protocol,
    /// Handlers' transactions.
    Handlers,
    /// Migrations and operators' queries, which may take long.
    Operator,
}

pub(crate) struct Budget {
    limit: usize,
    /// Whether one more connection is allowed, for hearing notifications.
    has_spare: bool,
    concurrency: usize,
    state: Mutex<State>,
    freed: Notify,
    /// Only the first in each line looks for a connection, so that each purpose is served in order of arrival.
    lines: [tokio::sync::Mutex<()>; 3],
}

#[derive(Default)]
struct State {
    accounts: [Account; 3],
    /// How many connections we had when the server last refused one, and when that was.
    refused: Option<(usize, Instant)>,
}

#[derive(Default)]
struct Account {
    in_use: usize,
    /// How many of those are still being opened.
    opening: usize,
    /// The longest idle comes first.
    idle: Vec<(Connection, Instant)>,
    /// Rises when all its connections are written off, those in use included.
    generation: u64,
}

/// The right to have one connection open.
pub(super) struct Slot {
    budget: Arc<Budget>,
    purpose: Purpose,
    generation: u64,
    is_opening: bool,
}

/// What comes with a [`Slot`].
pub(super) enum Found {
    Idle(Box<Connection>),
    /// Room for a new connection.
    Room,
    /// Room that was made just now, by closing a connection that was idle for another purpose.
    Vacated,
}

impl Budget {
    /// The most connections that the protocol, and that operators, can use.
    const PROTOCOL: usize = 8;
    const OPERATOR: usize = 3;
    /// How long a refusal is believed, before more connections are tried.
    const REFUSAL_HOLDS: Duration = Duration::from_secs(5);
    /// A connection that is not needed for this long is left to the server's other clients.
    const LONGEST_IDLE: Duration = Duration::from_secs(10);

    /// Without a `limit`, every purpose gets all that it can use.
    pub(crate) fn new(limit: Option<usize>, concurrency: usize) -> Arc<Self> {
        let has_spare = limit.is_none_or(|limit| limit > Self::PROTOCOL);
        let limit = limit.map_or(Self::PROTOCOL + Self::OPERATOR + concurrency, |limit| limit - usize::from(has_spare));
        Arc::new(Self {
            limit,
            has_spare,
            concurrency,
            state: Mutex::default(),
            freed: Notify::new(),
            lines: Default::default(),
        })
    }

    /// Waits for an idle connection, or for the right to open one.
    pub(super) async fn take(self: &Arc<Self>, purpose: Purpose) -> (Slot, Found) {
        let _first_in_line = self.lines[purpose as usize].lock().await;
        loop {
            let freed = self.freed.notified();
            if let Some(taken) = self.try_take(purpose) {
                return taken;
            }
            let _ = tokio::time::timeout(Self::REFUSAL_HOLDS, freed).await;
        }
    }

    /// Listening only shortens a wait, so it is the first thing to do without.
    pub(super) fn can_spare_listener(&self) -> bool {
        self.has_spare && self.state.lock().refused.is_none_or(|(_, at)| at.elapsed() > Self::REFUSAL_HOLDS * 12)
    }

    /// Closes the idle connections for `purpose` now, and the others when they come back.
    pub(super) fn write_off(&self, purpose: Purpose) {
        let account = &mut self.state.lock().accounts[purpose as usize];
        account.idle.clear();
        account.generation += 1;
        self.freed.notify_waiters();
    }

    fn try_take(self: &Arc<Self>, purpose: Purpose) -> Option<(Slot, Found)> {
        let mut state = self.state.lock();
        state.accounts.iter_mut().for_each(|account| account.idle.retain(|(idle, _)| !idle.client.is_closed()));
        let (limit, total) = (self.limit_in(&state), state.accounts.iter().map(Account::open).sum::<usize>());
        if state.accounts[purpose as usize].in_use >= self.share(purpose, limit) {
            return None;
        }
        let found = match state.accounts[purpose as usize].idle.pop() {
            Some((connection, _)) => Found::Idle(Box::new(connection)),
            None if total < limit => Found::Room,
            None => {
                let richest = state.accounts.iter_mut().max_by_key(|account| account.idle.len())?;
                richest.idle.pop().map(|_| Found::Vacated)?
            }
        };
        let (account, is_opening) = (&mut state.accounts[purpose as usize], !matches!(found, Found::Idle(_)));
        account.in_use += 1;
        account.opening += usize::from(is_opening);
        Some((Slot { budget: self.clone(), purpose, generation: account.generation, is_opening }, found))
    }

    fn limit_in(&self, state: &State) -> usize {
        let refused = state.refused.filter(|(_, at)| at.elapsed() < Self::REFUSAL_HOLDS);
        refused.map_or(self.limit, |(had, _)| had.min(self.limit))
    }

    /// The most that `purpose` may use out of `limit`. Handlers and operators can hold a connection for long, so
    /// together they always leave the protocol one: leases must be renewed meanwhile.
    fn share(&self, purpose: Purpose, limit: usize) -> usize {
        let protocol = (limit / 3).max(limit.saturating_sub(self.concurrency)).clamp(2, Self::PROTOCOL);
        match purpose {
            Purpose::Protocol => protocol,
            Purpose::Handlers => limit.saturating_sub(protocol).max(1),
            Purpose::Operator => (protocol / 2).min(Self::OPERATOR),
        }
    }
}

impl Account {
    fn open(&self) -> usize {
        self.in_use + self.idle.len()
    }
}

impl Slot {
    /// Its new connection is open.
    pub(super) fn opened(&mut self) {
        if std::mem::take(&mut self.is_opening) {
            self.budget.state.lock().accounts[self.purpose as usize].opening -= 1;
        }
    }

    /// The server has no room for its new connection. False if we have no other connection to make do with.
    pub(super) fn refused(self) -> bool {
        let mut state = self.budget.state.lock();
        let had: usize = state.accounts.iter().map(|account| account.open() - account.opening).sum();
        state.refused = (had > 0).then(|| (had, Instant::now()));
        had > 0
    }

    /// Whether another user is waiting for it.
    pub(super) fn is_wanted(&self) -> bool {
        let (budget, state) = (&self.budget, self.budget.state.lock());
        state.accounts[self.purpose as usize].in_use > budget.share(self.purpose, budget.limit_in(&state))
            || budget.lines[self.purpose as usize].try_lock().is_err()
    }

    /// Keeps `connection` for the next user, and closes those that have not been needed.
    pub(super) fn give_back(self, connection: Connection) {
        let (mut state, now) = (self.budget.state.lock(), Instant::now());
        let account = &mut state.accounts[self.purpose as usize];
        if account.generation == self.generation {
            account.idle.push((connection, now));
        }
        for (account, kept) in state.accounts.iter_mut().zip([1, 1, 0]) {
            let unneeded = account.idle.partition_point(|(_, since)| now - *since > Budget::LONGEST_IDLE);
            account.idle.drain(..unneeded.min(account.idle.len().saturating_sub(kept)));
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.opened();
        self.budget.state.lock().accounts[self.purpose as usize].in_use -= 1;
        self.budget.freed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn handlers_and_operators_always_leave_the_protocol_a_connection() {
        for (limit, concurrency) in (3..40).flat_map(|limit| [1, 2, 8, 100].map(|concurrency| (limit, concurrency))) {
            let share = |purpose| Budget::new(None, concurrency).share(purpose, limit);
            assert!(share(Purpose::Handlers) + share(Purpose::Operator) < limit, "{limit} for {concurrency}");
            assert!(share(Purpose::Handlers) > 0 && share(Purpose::Operator) > 0, "{limit} for {concurrency}");
        }
    }

    #[test]
    fn without_a_limit_every_worker_has_a_connection() {
        for concurrency in [1, 8, 100] {
            let budget = Budget::new(None, concurrency);
            assert!(budget.share(Purpose::Handlers, budget.limit) >= concurrency);
        }
    }
}
