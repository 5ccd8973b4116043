//! How a job ends: with a verdict, a failure, or its lease given back.

use std::sync::Arc;

use postack_model::{
    Kind, Reason, Result, Side, Verdict,
    decide::{AfterFailure, BeforeAttempt},
    wire,
};
use postack_store::{
    Lease, MessageKey,
    queue::{Outcome, Trails},
};

use super::{
    Desk, HandlerError,
    desk::{Job, Ticket},
};
use crate::{Counter, Loop, Round, claimer::CLAIM_BYTES, mailbox::OVERHEAD, publish::Outgoing};

/// A verdict that is stored with no handler's transaction.
pub(super) struct Finished {
    job: Job,
    verdict: Verdict,
    attempts: u32,
    cause: Option<String>,
}

/// Rows to make due again.
pub(super) struct Release {
    pub(super) keys: Vec<MessageKey>,
    pub(super) lease: Lease,
    pub(super) lapsed: bool,
    pub(super) refund: bool,
}

pub(super) fn start(desk: &Arc<Desk>) {
    desk.context.finishers.run_freely(Finisher { desk: desk.clone(), batch: Vec::new() });
    desk.context.publishers.run_freely(Releaser { desk: desk.clone(), next: None });
}

impl Desk {
    /// Ends a job that is past its deadline or its last attempt. Any other is returned.
    pub(super) async fn end_if_over(&self, job: Job) -> Option<Job> {
        let attempts = job.ticket.tries.attempts;
        match self.judge(&job.ticket) {
            BeforeAttempt::Run | BeforeAttempt::RunAlone => return Some(job),
            BeforeAttempt::Expire => self.finish(job, Verdict::refusal(Reason::Expired), attempts, None).await,
            BeforeAttempt::GiveUp(cause) => self.store_failure(job, attempts, cause, AfterFailure::GiveUp).await,
        }
        None
    }

    /// Queues a verdict to be stored.
    pub(super) async fn finish(&self, job: Job, verdict: Verdict, attempts: u32, cause: Option<String>) {
        let weight = verdict.payload().len() + OVERHEAD;
        self.finished.send(Finished { job, verdict, attempts, cause }, weight).await;
    }

    /// Ends an attempt that failed. Whatever it wrote has been rolled back.
    pub(super) async fn fail(&self, job: Job, error: HandlerError) {
        let (attempts, cause) = (job.message.attempt(), error.to_string());
        if error.is_bad_payload() && self.context.side == Side::Inbox {
            return self.finish(job, Verdict::refusal(Reason::BadPayload), attempts, Some(cause)).await;
        }
        let Ticket { key, tries, grant, .. } = &job.ticket;
        let line = postack_model::text::one_line(&cause, postack_model::limits::DETAIL);
        tracing::info!(peer = %key.peer, id = %key.id, "attempt {attempts} failed: {line}");
        self.context.stats.add(Counter::FailedAttempts, 1);
        let next = match error.ended_its_transaction() {
            true => AfterFailure::GiveUp,
            false => self.context.config.policy().after_attempt(*tries, grant.now(), fastrand::f64()),
        };
        self.store_failure(job, attempts, &cause, next).await;
    }

    async fn store_failure(&self, job: Job, attempts: u32, cause: &str, next: AfterFailure) {
        let (context, ticket) = (&self.context, &job.ticket);
        match (
            context.store.mark_failed(context.side, (&ticket.key, ticket.grant.lease), attempts, cause, next).await,
            next,
        ) {
            (Err(_), _) => self.release(vec![job], true).await,
            (Ok(()), AfterFailure::GiveUp) => context.dead_letters.now(),
            (Ok(()), _) => self.due.soon(),
        }
    }

    /// Gives jobs back without using up an attempt. `lapsed` holds it against them as a crash would.
    pub(super) async fn release(&self, jobs: Vec<Job>, lapsed: bool) {
        let alike =
            |a: &Job, b: &Job| a.ticket.grant.lease == b.ticket.grant.lease && a.ticket.counted == b.ticket.counted;
        for group in jobs.chunk_by(alike) {
            let (keys, first) = (group.iter().map(|job| job.ticket.key.clone()).collect(), &group[0].ticket);
            let release = Release { keys, lease: first.grant.lease, lapsed, refund: first.counted && !lapsed };
            self.releases.send(release, group.len()).await;
        }
    }

    /// Refuses an answer that could be stored but never published. While the broker is away, only our own limit holds.
    pub(super) async fn check_size(&self, verdict: &Verdict) -> Result<(), HandlerError> {
        let size = verdict.payload().len();
        let of_broker = match self.context.side {
            Side::Inbox if size > 0 => self.context.broker.size_limit_under(Kind::Result, wire::room_for(size)).await,
            _ => None,
        };
        match self.context.store.max_payload().min(of_broker.map_or(usize::MAX, wire::largest_payload)) {
            limit if size > limit => Err(HandlerError::new(format!(
                "the answer is too large to publish: it has {size} bytes, and the limit is {limit}"
            ))),
            _ => Ok(()),
        }
    }

    /// Hands the results of committed verdicts on to be published, under the leases that they still have.
    pub(super) async fn committed<'a>(
        &self,
        done: impl Iterator<Item = (&'a postack_model::Message, &'a Ticket, &'a Verdict)>,
        mut trails: Trails,
    ) {
        if self.context.side == Side::Outbox {
            return;
        }
        let results: Vec<_> = done
            .map(|(message, ticket, verdict)| {
                self.context.stats.add_verdict(verdict.is_ok(), None);
                let envelope = message.envelope().answer(Some(verdict), trails.remove(&ticket.key).unwrap_or_default());
                Outgoing { envelope, lease: ticket.grant.lease, retry_count: 0 }
            })
            .collect();
        self.publisher.hand_over(results, self.has_waiting()).await;
    }
}

/// Stores verdicts that come with no transaction, many in one commit.
struct Finisher {
    desk: Arc<Desk>,
    batch: Vec<Finished>,
}

impl Loop for Finisher {
    const NAME: &'static str = "finisher";

    async fn ready(&mut self) -> Result<()> {
        if self.batch.is_empty() {
            self.desk.finished.peek(|_| ()).await;
        }
        Ok(())
    }

    async fn round(&mut self) -> Result<Round> {
        if self.batch.is_empty() {
            self.batch = self.desk.finished.take(CLAIM_BYTES);
        }
        let context = &self.desk.context;
        let outcomes = self.batch.iter().map(|Finished { job, verdict, attempts, cause }| Outcome {
            key: &job.ticket.key,
            lease: job.ticket.grant.lease,
            attempts: *attempts,
            at: job.ticket.grant.at_least(),
            verdict,
            cause: cause.as_deref(),
        });
        let trails = context.store.store_outcomes(context.side, outcomes.collect(), context.config.lease).await?;
        let (stored, lost): (Vec<_>, Vec<_>) =
            self.batch.drain(..).partition(|finished| trails.contains_key(&finished.job.ticket.key));
        let done: Vec<_> = stored.iter().map(|done| (&done.job.message, &done.job.ticket, &done.verdict)).collect();
        self.desk.committed(done.into_iter(), trails).await;
        // If an earlier try committed after all, this has its result published without waiting for the lease.
        self.desk.release(lost.into_iter().map(|finished| finished.job).collect(), false).await;
        Ok(Round::Again)
    }

    async fn finish(&mut self) {
        self.desk.release(self.desk.take_all(), false).await;
        while (self.desk.finished.weight() > 0 || !self.batch.is_empty()) && self.round().await.is_ok() {}
    }
}

/// Gives leases back, as soon as the database can be told.
struct Releaser {
    desk: Arc<Desk>,
    next: Option<Release>,
}

impl Loop for Releaser {
    const NAME: &'static str = "releaser";

    async fn ready(&mut self) -> Result<()> {
        if self.next.is_none() {
            self.desk.releases.peek(|_| ()).await;
        }
        Ok(())
    }

    async fn round(&mut self) -> Result<Round> {
        let context = &self.desk.context;
        self.next = self.next.take().or_else(|| self.desk.releases.take(1).pop());
        if let Some(Release { keys, lease, lapsed, refund }) = &self.next {
            context.store.release(context.side, keys.clone(), *lease, *lapsed, *refund).await?;
            self.desk.due.soon();
        }
        self.next = None;
        Ok(Round::Again)
    }

    async fn finish(&mut self) {
        while (self.desk.releases.weight() > 0 || self.next.is_some()) && self.round().await.is_ok() {}
    }
}
