//! How a job ends when no handler's transaction commits it: with a verdict, a failure, or its lease given back.

use std::{sync::Arc, time::Duration};

use postack_model::{
    Reason, Verdict,
    decide::{AfterFailure, BeforeAttempt, Policy, Tries},
    limits,
    text::one_line,
};
use postack_store::{
    Lease, MessageKey,
    queue::{Queue, Release},
};

use super::{
    Job,
    guard::{Cause, Failure},
    handler::Sequel,
    job::Hold,
};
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

    /// Gives jobs back without using up an attempt. They go to the end of the line.
    pub async fn release(&self, jobs: Vec<Job>) {
        self.send_releases(releases(&jobs, Place::Last)).await;
    }

    /// The same for jobs that never began. They keep their place.
    pub(super) async fn release_unbegun(&self, jobs: Vec<Job>) {
        self.send_releases(releases(&jobs, Place::Kept)).await;
    }

    /// Gives back rows that a failed statement may have put under `lease`.
    pub async fn release_unsure(&self, keys: Vec<MessageKey>, lease: Lease) {
        // While the database is away these pile up. Any that are dropped wait for their lease to end.
        if !keys.is_empty() && self.channel.weight() < Self::BYTES / 2 {
            self.send_releases(vec![Release::of(keys, lease)]).await;
        }
    }

    /// Gives jobs back, and holds that against them as a crash would.
    pub(super) async fn release_as_lapsed(&self, jobs: Vec<Job>) {
        let lapsed = |release| Release { lapsed: true, refund: false, ..release };
        self.send_releases(releases(&jobs, Place::Last).into_iter().map(lapsed).collect()).await;
    }

    /// Queues a verdict to be stored.
    pub(super) async fn finish(&self, job: Job, verdict: Verdict, attempts: u32, cause: Option<String>) {
        let weight = job.hold.bytes + verdict.payload().len() + MESSAGE_OVERHEAD;
        self.channel.send(Completion::Verdict(Box::new(Finished { job, verdict, attempts, cause })), weight).await;
    }

    /// Ends an attempt that failed. Whatever it wrote has been rolled back.
    pub(super) async fn fail(&self, mut job: Job, Failure { text, cause }: Failure) {
        // What a handler has committed by itself is as far beyond a rollback as an effect outside the database.
        job.hold.tries.began_outside |= matches!(cause, Cause::EndedTransaction);
        let attempts = job.message.attempt();
        // Only a posting can be rejected. A result has its verdict.
        let (is_posting, Hold { key, tries, lease, .. }) = (job.message.verdict().is_none(), &job.hold);
        let least = match cause {
            Cause::BadPayload if is_posting => {
                return self.finish(job, Verdict::refusal(Reason::BadPayload), attempts, Some(text)).await;
            }
            Cause::Asked(Sequel::Reject(answer)) if is_posting => {
                return self.finish(job, Verdict::rejected(answer), attempts, None).await;
            }
            Cause::Asked(Sequel::Snooze(delay)) => return self.snooze(job, delay.min(Policy::LONGEST_SNOOZE)).await,
            Cause::Asked(Sequel::RetryAfter(delay)) => Some(delay.min(Policy::LONGEST_SNOOZE)),
            Cause::Asked(Sequel::GiveUp) | Cause::EndedTransaction => None,
            _ => Some(Duration::ZERO),
        };
        tracing::info!(peer = %key.peer, id = %key.id, "attempt {attempts} failed: {}", one_line(&text, limits::DETAIL));
        self.counts.add(Counter::FailedAttempts, 1);
        let retry = |least| job.hold.own(self.policy).after_attempt(*tries, lease.latest_now(), least, fastrand::f64());
        let next = least.map_or(AfterFailure::GiveUp, retry);
        self.store_failure(job, attempts, &text, next).await;
    }

    async fn snooze(&self, job: Job, delay: Duration) {
        let Hold { key, tries, lease, .. } = &job.hold;
        match self.queue.snooze((key, lease.number), tries.attempts, delay, lease.earliest_now() + delay).await {
            Err(_) => self.release(vec![job]).await,
            Ok(()) => self.jobs_due.soon(),
        }
    }

    async fn store_failure(&self, job: Job, attempts: u32, cause: &str, next: AfterFailure) {
        let tries = Tries { attempts, ..job.hold.tries };
        match self.queue.mark_failed((&job.hold.key, job.hold.lease.number), tries, cause, next).await {
            Err(_) => self.release_as_lapsed(vec![job]).await,
            Ok(()) if next == AfterFailure::GiveUp => self.dead_letters.now(),
            Ok(()) => self.jobs_due.soon(),
        }
    }

    async fn send_releases(&self, releases: Vec<Release>) {
        for release in releases {
            let weight = release.rows.len() * Self::KEY_BYTES;
            self.channel.send(Completion::Release(release), weight).await;
        }
    }
}

/// Where in the table's line a job goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    Kept,
    Last,
}

pub(super) fn releases(jobs: &[Job], place: Place) -> Vec<Release> {
    let terms = |job: &Job| (job.hold.lease.number, job.hold.is_counted);
    let row = |Job { hold, .. }: &Job| (hold.key.clone(), (place == Place::Kept).then_some(hold.was_due));
    let release = |alike: &[Job]| {
        let (lease, refund) = terms(&alike[0]);
        Release { rows: alike.iter().map(row).collect(), lease, lapsed: false, refund }
    };
    jobs.chunk_by(|a, b| terms(a) == terms(b)).map(release).collect()
}
