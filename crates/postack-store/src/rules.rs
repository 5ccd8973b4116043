//! The pauses and limits as instances need them: often, and no more than a moment old.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use postack_model::{Result, Rules, Side};

use crate::{
    Store,
    rows::{read_all, read_first},
    store::Statement,
};

/// What was last read.
#[derive(Default)]
pub(crate) struct RulesCache(Mutex<Cached>);

#[derive(Clone, Default)]
struct Cached {
    as_of: Option<Instant>,
    has_changed: bool,
    version: Option<i64>,
    outbox: Arc<Rules>,
    inbox: Arc<Rules>,
}

const FRESH_FOR: Duration = Duration::from_millis(250);

static VERSION: Statement =
    Statement { to: "read the pauses and limits", sql: "SELECT rules_version FROM {schema}.participant WHERE one" };

static READ: Statement = Statement {
    to: "read the pauses and limits",
    sql: "SELECT side, scope FROM {schema}.pauses WHERE side > ''
          UNION ALL SELECT NULL, scope FROM {schema}.limits WHERE scope > ''",
};

impl Store {
    /// What holds back the postings of `side`. It is the same `Arc` for as long as nothing has changed.
    pub async fn rules(&self, side: Side) -> Result<Arc<Rules>> {
        let (began, mut known) = (Instant::now(), self.0.rules.0.lock().clone());
        if !known.is_fresh(began) {
            let version = read_first(&self.run(side, &VERSION, &[]).await?, |row| row.get())?;
            if version != known.version {
                (known.outbox, known.inbox) = self.read_rules().await?;
            }
            known = Cached { as_of: Some(began), has_changed: false, version, ..known };
            self.0.rules.offer(&known);
        }
        Ok(if side == Side::Outbox { known.outbox } else { known.inbox })
    }

    async fn read_rules(&self) -> Result<(Arc<Rules>, Arc<Rules>)> {
        let (mut outbox, mut inbox) = (Rules::default(), Rules::default());
        read_all(&self.run(Side::Inbox, &READ, &[]).await?, |row| {
            let scopes = match row.get::<Option<&str>>()? {
                None => &mut inbox.limited,
                Some(side) if side == Side::Inbox.as_str() => &mut inbox.paused,
                Some(_) => &mut outbox.paused,
            };
            Ok(scopes.insert(row.get()?))
        })?;
        Ok((outbox.into(), inbox.into()))
    }
}

impl RulesCache {
    /// This process has changed them.
    pub(crate) fn expire(&self) {
        let mut cached = self.0.lock();
        (cached.as_of, cached.has_changed) = (Some(Instant::now()), true);
    }

    /// Readers do not wait for each other, so the one that ends last may have read first.
    fn offer(&self, read: &Cached) {
        let mut cached = self.0.lock();
        if read.as_of > cached.as_of {
            *cached = read.clone();
        }
    }
}

impl Cached {
    fn is_fresh(&self, now: Instant) -> bool {
        !self.has_changed && self.as_of.is_some_and(|at| now < at + FRESH_FOR)
    }
}
