//! How a job ends when no handler's transaction commits it: with a verdict, a failure, or its lease given back.

use std::sync::Arc;

use postack_model::{
    Reason, Verdict,
    decide::{AfterFailure, BeforeAttempt, Policy},
    limits,
    text::one_line,
};
use postack_store::{Lease, MessageKey, queue::Queue};

use super::{HandlerError, Job, job::Hold};
use crate::{
    Counter, Counts,
    runtime::{Channel, MESSAGE_OVERHEAD, Wake},
};

/// The way to the [`Completer`](super::Completer). Clones share it.
#[derive(Clone)]
pub struct Completions {
    pub(super) channel: Arc<Channel<Completion>>,
    pub(super) queue: Queue,
    /// Jobs have become due in the table.
    pub(super) jobs_due: Wake,
    dead_letters: Wake,
    counts: Counts,
    policy: Policy,
}

pub(super) enum Completion {
    Verdict(Box<Finished>),
    Release(Release),
}

pub(super) struct Finished {
    pub(super) job: Job,
    pub(super) verdict: Verdict,
    pub(super) attempts: u32,
    /// What led postack itself to reject it.
    pub(super) cause: Option<String>,
}

/// Rows to make due again.
pub(super) struct Release {
    pub(super) keys: Vec<MessageKey>,
    pub(super) lease: Lease,
    pub(super) lapsed: bool,
    pub(super) refund: bool,
}

impl Completions {
    const BYTES: usize = 16 << 20;
    /// What a key weighs, at most.
    const KEY_BYTES: usize = 320;

    /// Ends jobs in `queue`, and wakes whoever must then act.
    pub fn new(queue: &Queue, jobs_due: &Wake, dead_letters: &Wake, counts: &Counts, policy: Policy) -> Self {
        let (queue, jobs_due, dead_letters) = (queue.clone(), jobs_due.clone(), dead_letters.clone());
        Self {
            channel: Arc::new(Channel::new(Self::BYTES)),
            queue,
            jobs_due,
            dead_letters,
            counts: counts.clone(),
            policy,
        }
    }

    /// Ends a job that is past its deadline or its last attempt. Any other is returned.
    pub async fn end_if_over(&self, job: Job) -> Option<Job> {
        let attempts = job.hold.tries.attempts;
        match job.hold.judge(self.policy) {
            BeforeAttempt::Run | BeforeAttempt::RunAlone => return Some(job),
            BeforeAttempt::Expire => self.finish(job, Verdict::refusal(Reason::Expired), attempts, None).await,
            BeforeAttempt::GiveUp(cause) => self.store_failure(job, attempts, cause, AfterFailure::GiveUp).await,
        }
        None
    }

    /// Gives jobs back without using up an attempt.
    pub async fn release(&self, jobs: Vec<Job>) {
        self.send_releases(jobs, false).await;
    }

    /// Gives back rows that a failed statement may have put under `lease`.
    pub async fn release_unsure(&self, keys: Vec<MessageKey>, lease: Lease) {
        // While the database is away these pile up. Any that are dropped wait for their lease to end.
        if !keys.is_empty() && self.channel.weight() < Self::BYTES / 2 {
            let weight = keys.len() * Self::KEY_BYTES;
            self.channel.send(Completion::Release(Release { keys, lease, lapsed: false, refund: false }), weight).await;
        }
    }

    /// Gives jobs back, and holds that against them as a crash would.
    pub(super) async fn release_as_lapsed(&self, jobs: Vec<Job>) {
        self.send_releases(jobs, true).await;
    }

    /// Queues a verdict to be stored.
    pub(super) async fn finish(&self, job: Job, verdict: Verdict, attempts: u32, cause: Option<String>) {
        let weight = job.hold.bytes + verdict.payload().len() + MESSAGE_OVERHEAD;
        self.channel.send(Completion::Verdict(Box::new(Finished { job, verdict, attempts, cause })), weight).await;
    }

    /// Ends an attempt that failed. Whatever it wrote has been rolled back.
    pub(super) async fn fail(&self, job: Job, error: HandlerError) {
        let (attempts, cause) = (job.message.attempt(), error.to_string());
        // Only a posting can be rejected. A result has its verdict.
        if error.is_bad_payload() && job.message.verdict().is_none() {
            return self.finish(job, Verdict::refusal(Reason::BadPayload), attempts, Some(cause)).await;
        }
        let Hold { key, tries, lease, .. } = &job.hold;
        tracing::info!(peer = %key.peer, id = %key.id, "attempt {attempts} failed: {}", one_line(&cause, limits::DETAIL));
        self.counts.add(Counter::FailedAttempts, 1);
        let next = match error.ended_its_transaction() {
            true => AfterFailure::GiveUp,
            false => self.policy.after_attempt(*tries, lease.latest_now(), fastrand::f64()),
        };
        self.store_failure(job, attempts, &cause, next).await;
    }

    async fn store_failure(&self, job: Job, attempts: u32, cause: &str, next: AfterFailure) {
        match self.queue.mark_failed((&job.hold.key, job.hold.lease.number), attempts, cause, next).await {
            Err(_) => self.release_as_lapsed(vec![job]).await,
            Ok(()) if next == AfterFailure::GiveUp => self.dead_letters.now(),
            Ok(()) => self.jobs_due.soon(),
        }
    }

    async fn send_releases(&self, jobs: Vec<Job>, lapsed: bool) {
        for release in Release::all_of(&jobs, lapsed) {
            let weight = release.keys.len() * Self::KEY_BYTES;
            self.channel.send(Completion::Release(release), weight).await;
        }
    }
}

impl Release {
    pub(super) fn all_of(jobs: &[Job], lapsed: bool) -> Vec<Self> {
        let terms = |job: &Job| (job.hold.lease.number, job.hold.is_counted && !lapsed);
        let release = |alike: &[Job]| {
            let (lease, refund) = terms(&alike[0]);
            Self { keys: alike.iter().map(|job| job.hold.key.clone()).collect(), lease, lapsed, refund }
        };
        jobs.chunk_by(|a, b| terms(a) == terms(b)).map(release).collect()
    }
}
