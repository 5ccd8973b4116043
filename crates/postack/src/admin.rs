//! Seeing and mending.

use std::{fmt, path::Path, time::Duration};

use postack_engine::{
    Connected,
    maintenance::{Archive, prune},
};
use postack_store::{CallersTx, MessageKey};

use crate::{
    Action, Activity, Config, Counted, Error, ErrorKind, Failure, Filter, Instance, Issue, IssueFilter, Limit, Limited,
    MessageId, Overview, Participant, Paused, Producer, Progress, Reconcile, Reconciliation, Record, Result, Scope,
    Summary, Transaction, Verdict,
};

/// Sees and mends one participant's messages, on both sides. All but [`reconcile`](Self::reconcile) needs only the database.
///
/// ```no_run
/// use postack::{Action, Admin, Config, Delivery, Filter};
///
/// # async fn example() -> postack::Result<()> {
/// let admin = Admin::connect(Config::existing("postgres://localhost/bank")).await?;
/// for letter in admin.list(&Filter::all().delivery(Delivery::DeadLetter), 10).await? {
///     println!("{}: {:?}", letter.id, letter.last_error);
/// }
/// admin.act(Action::Redrive, &Filter::all().peer("shop".parse()?), "the ledger is back").await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Admin(Connected);

impl Admin {
    /// The most that one call lists.
    pub const MAX_PAGE: usize = 10_000;

    /// How many pauses a participant can have, and how many limits.
    #[doc(hidden)]
    pub const MAX_RULES: usize = postack_store::operator::MAX_RULES;

    /// Connects to the database. That creates or upgrades the schema if `config` [says so](Config::migrate).
    pub async fn connect(config: Config) -> Result<Self> {
        Connected::new(config).await.map(Self)
    }

    /// The participant.
    pub fn name(&self) -> &Participant {
        self.0.store.me()
    }

    /// What is wrong now, the backlog per peer, the open issues, the live instances, and what is paused or limited.
    pub async fn overview(&self) -> Result<Overview> {
        self.0.store.overview().await
    }

    #[doc(hidden)]
    pub async fn figures(&self) -> Result<Overview> {
        self.0.store.figures().await
    }

    /// The verdicts of the last `stretches` stretches of `length`, for a chart. At most 1,000 of at most a day each.
    pub async fn activity(&self, length: Duration, stretches: usize) -> Result<Vec<Activity>> {
        self.0.store.activity(length, stretches).await
    }

    /// Up to `limit` matches, newest first. For the next page, filter [after](Filter::after) the last one's
    /// [cursor](Summary::cursor).
    pub async fn list(&self, filter: &Filter, limit: usize) -> Result<Vec<Summary>> {
        self.0.store.list(filter, limit.min(Self::MAX_PAGE)).await
    }

    /// The one message that matches. None is a `NotFound` error, and several are an `Ambiguous` one that lists them.
    pub async fn show(&self, filter: &Filter) -> Result<Record> {
        let not_found =
            || Error::new(ErrorKind::NotFound, "no such message: it was never recorded here, or has been pruned");
        match self.list(filter, 20).await?.as_slice() {
            [] => Err(not_found()),
            [one] => {
                let key = MessageKey { id: one.id.clone(), peer: one.peer().clone() };
                let mut record = self.0.store.records(one.side, vec![key]).await?.pop().ok_or_else(not_found)?;
                // It may have moved on between the two looks.
                let stands = |it: &Summary| (it.status, it.delivery);
                if stands(&record.summary) == stands(one) {
                    record.summary.waiting = one.waiting.clone();
                } else {
                    self.0.store.explain([&mut record.summary].into_iter()).await?;
                }
                Ok(record)
            }
            many => {
                let matches: Vec<_> = many
                    .iter()
                    .map(|one| format!("\"{}\" in the {} with peer {}", one.id, one.side, one.peer()))
                    .collect();
                Err(Error::new(
                    ErrorKind::Ambiguous,
                    format!("ambiguous, so name the side or the peer: {}", matches.join("; ")),
                ))
            }
        }
    }

    /// How many of the matches `action` would apply to now.
    pub async fn count(&self, action: Action, filter: &Filter) -> Result<u64> {
        self.0.store.count_fit(action, filter).await
    }

    /// The same, for a person who is then asked. To act on exactly those, narrow the filter to what was
    /// [counted](Filter::counted).
    pub async fn count_and_remember(&self, action: Action, filter: &Filter) -> Result<Counted> {
        self.0.store.count_and_remember(action, filter).await
    }

    /// The messages that are failing or dead, grouped by their errors: the 100 largest groups on each side.
    pub async fn failures(&self) -> Result<Vec<Failure>> {
        self.0.store.failures().await
    }

    /// Applies `action` to those of the matches that it can apply to, and returns how many. `note` goes into their audit
    /// trails. A cancel that returns 0 came too late.
    pub async fn act(&self, action: Action, filter: &Filter, note: &str) -> Result<u64> {
        let count = self.0.store.act(action, filter, note).await?;
        self.0.outbox.postings_due.now();
        self.0.outbox.keys_changed.now();
        Ok(count)
    }

    /// Gives the verdict on a posting that its handler has [deferred](Verdict::defer), in a transaction of its own.
    ///
    /// The same answer again does nothing, and another is a `VerdictConflict` error. If the handler has yet to commit,
    /// the error is `TooEarly`: try again.
    pub async fn answer(&self, producer: &Participant, id: &MessageId, verdict: &Verdict) -> Result<()> {
        self.0.store.answer(None, (producer, id), verdict).await
    }

    /// The same in `tx`: the verdict commits with it, or not at all. After an error, roll `tx` back.
    pub async fn answer_in(
        &self,
        tx: &tokio_postgres::Transaction<'_>,
        producer: &Participant,
        id: &MessageId,
        verdict: &Verdict,
    ) -> Result<()> {
        self.0.store.answer(Some(CallersTx::Application(tx)), (producer, id), verdict).await
    }

    /// Compares the outbox with the inbox of each consumer, over the broker, and returns a report for each. A consumer
    /// that is away or too old has the outcome `Unknown`. Replays need a running producer instance.
    pub async fn reconcile(&self, what: &Reconcile) -> Result<Vec<Reconciliation>> {
        self.reconcile_with(what, |_| ()).await
    }

    /// The same, and calls `tell` as it goes.
    pub async fn reconcile_with(
        &self,
        what: &Reconcile,
        tell: impl FnMut(Progress<'_>),
    ) -> Result<Vec<Reconciliation>> {
        postack_producer::reconcile(&self.0, what, tell).await
    }

    /// Stops the publishing of the outbox's postings in `scope`, and the handling of the inbox's, in all instances and
    /// workers within two seconds. What has begun goes on. Returns how many pauses are new: one for each side at most.
    pub async fn pause(&self, scope: &Scope) -> Result<u64> {
        self.0.store.pause(scope).await
    }

    /// Ends the pauses that lie within `scope`, and returns how many. A wider one stays: see [`pauses`](Self::pauses).
    pub async fn resume(&self, scope: &Scope) -> Result<u64> {
        let count = self.0.store.resume(scope).await?;
        self.0.outbox.postings_due.now();
        Ok(count)
    }

    /// The pauses that hold back any posting of `scope`.
    pub async fn pauses(&self, scope: &Scope) -> Result<Vec<Paused>> {
        self.0.store.pauses(scope).await
    }

    /// Limits the handling of the postings in `scope`, across all instances and workers within two seconds. It replaces
    /// the limit of exactly that scope. A posting must keep to every limit that covers it.
    pub async fn set_limit(&self, scope: &Scope, limit: Limit) -> Result<()> {
        self.0.store.set_limit(scope, limit).await
    }

    /// Removes the limit of exactly `scope`, and returns whether there was one.
    pub async fn clear_limit(&self, scope: &Scope) -> Result<bool> {
        self.0.store.clear_limit(scope).await
    }

    /// The limits that hold for any posting of `scope`.
    pub async fn limits(&self, scope: &Scope) -> Result<Vec<Limited>> {
        self.0.store.limits(scope).await
    }

    /// Up to `limit` issues without their bodies, newest first.
    pub async fn issues(&self, filter: &IssueFilter, limit: usize) -> Result<Vec<Issue>> {
        self.0.store.issues(filter, limit.min(Self::MAX_PAGE)).await
    }

    /// One issue, with its body.
    pub async fn issue(&self, id: u64) -> Result<Issue> {
        self.0.store.issue(id).await?.ok_or_else(|| Error::new(ErrorKind::NotFound, format!("there is no issue {id}")))
    }

    /// Marks an issue as dealt with. It is kept, with `note`.
    pub async fn resolve(&self, id: u64, note: &str) -> Result<Issue> {
        self.0.store.resolve(Some(id), note).await?;
        self.issue(id).await
    }

    /// Resolves every open issue, and returns how many.
    pub async fn resolve_all(&self, note: &str) -> Result<u64> {
        self.0.store.resolve(None, note).await
    }

    /// Removes the issues that were resolved more than `age` ago, and returns how many.
    pub async fn prune_issues(&self, age: Duration) -> Result<u64> {
        self.0.store.prune_issues(age).await
    }

    /// How many of the matches [`prune`](Self::prune) would remove now.
    pub async fn count_prunable(&self, filter: &Filter) -> Result<u64> {
        self.0.store.count_prunable(filter).await
    }

    /// Removes those of the matches that are finished, and returns how many. The inbox keeps a tombstone of each.
    /// To keep recent ones, filter by [`older_than`](Filter::older_than).
    pub async fn prune(&self, filter: &Filter) -> Result<u64> {
        prune(&self.0.store, filter, None).await
    }

    /// The same, after appending each batch to the file `archive` as JSON lines, and syncing it.
    pub async fn prune_into(&self, filter: &Filter, archive: impl AsRef<Path>) -> Result<u64> {
        let archive = Archive::open(archive.as_ref())?;
        prune(&self.0.store, filter, Some(&archive)).await
    }

    /// Stops queueing new verdicts for a result handler. Those that are queued stay so, until one has run.
    pub async fn retire_result_handler(&self) -> Result<()> {
        self.0.store.handles_results(Some(false)).await.map(drop)
    }

    /// A transaction of yours as a handler takes it, so that a test can call one with no broker and no instance. Make the
    /// message with [`Posting::into_message`](crate::Posting::into_message).
    pub fn lend<'a>(&'a self, tx: &'a tokio_postgres::Transaction<'a>) -> Transaction<'a> {
        self.0.outbox.lend(CallersTx::Application(tx))
    }

    /// A producer for the same participant, on the same connections.
    pub fn producer(&self) -> Producer {
        postack_producer::producer_on(self.0.clone())
    }
}

/// On the producer's connections.
impl From<&Producer> for Admin {
    fn from(producer: &Producer) -> Self {
        Self(postack_producer::connected_of(producer))
    }
}

/// On the instance's connections.
impl From<&Instance> for Admin {
    fn from(instance: &Instance) -> Self {
        Self(postack_engine::connected_of(instance))
    }
}

impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin").field("name", self.name()).finish_non_exhaustive()
    }
}
