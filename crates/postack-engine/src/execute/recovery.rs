//! What becomes of jobs after a setback: they are tried again in smaller batches, given back, or fail.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use postack_model::{Error, ErrorKind};
use postack_store::{Trouble, queue::Queue, step_aside};
use tokio_util::sync::CancellationToken;

use super::{
    Completions, Job, JobQueue,
    blame::Blame,
    guard::{Cause, Failure, Setback},
    job::Hold,
};
use crate::runtime::Health;

/// All workers of an instance share one.
#[derive(Clone)]
pub(super) struct Recovery {
    pub(super) jobs: JobQueue,
    pub(super) completions: Completions,
    pub(super) queue: Queue,
    pub(super) blame: Arc<Mutex<Blame>>,
    pub(super) health: Health,
    pub(super) stop: CancellationToken,
}

impl Recovery {
    const NAME: &'static str = "workers";
    /// How often a transaction that loses a race is run again before that counts as a failed attempt.
    const RACES: u32 = 20;

    pub(super) async fn recover(&self, mut jobs: Vec<Job>, setback: Setback) {
        let failure = match setback {
            Setback::Withdrawn => return self.completions.release(jobs).await,
            Setback::ReadOnly(failure) => return self.wait_for_server(jobs, unavailable(&failure)).await,
            Setback::LeaseLost => {
                let id = jobs.first().map(|job| job.hold.key.id.as_str());
                tracing::warn!(
                    id,
                    "the lease had passed to another instance, or the database has lost the row: rolled back"
                );
                return self.completions.release(jobs).await;
            }
            // The message may be what crashes the server. That is found out in the same way as for an instance.
            Setback::Cut(failure) if failure.trouble().is_none() && !jobs.iter().any(|job| job.hold.is_counted) => {
                return self.completions.release_as_lapsed(jobs).await;
            }
            Setback::Failed(failure) | Setback::Broke(failure) | Setback::Cut(failure) => failure,
        };
        match failure.cause {
            Cause::Trouble(trouble) => jobs = self.spare_the_innocent(jobs, trouble, &failure).await,
            Cause::TimedOut => self.jobs.note_timed_out(&jobs),
            Cause::Overflow(fitting) => {
                if let Some(route) = jobs.first().and_then(|job| self.jobs.route(job)) {
                    self.jobs.update_pace(|pace| pace.note_batch(route, jobs.len(), fitting, 0, false));
                }
            }
            _ => {}
        }
        match (&mut jobs[..], &failure.cause) {
            ([], _) => {}
            ([job], Cause::Contention) if job.hold.races < Self::RACES => {
                job.hold.races += 1;
                step_aside(job.hold.races).await;
                self.try_again(jobs, 1);
            }
            // After a handler's own commit, trying any part of its batch again could double its writes.
            ([_], _) | (_, Cause::EndedTransaction) => {
                self.all_clear();
                for job in jobs {
                    self.completions.fail(job, failure.clone()).await;
                }
            }
            // Halving would cost the neighbours a time-out each time.
            (_, Cause::TimedOut) => self.try_again(jobs, 1),
            (batch, _) => {
                let half = batch.len().div_ceil(2);
                self.try_again(jobs, half);
            }
        }
    }

    pub(super) fn note_commit(&self, holds: &[Hold]) {
        self.blame.lock().note_commit(holds.iter().map(|hold| &hold.key));
        self.jobs.note_handled(holds);
        self.all_clear();
    }

    /// The pause keeps a database that is in trouble from being asked in a tight loop.
    pub(super) async fn wait_for_server(&self, jobs: Vec<Job>, error: Error) {
        self.health.fail(Self::NAME, error);
        self.completions.release(jobs).await;
        self.stop.run_until_cancelled(tokio::time::sleep(Duration::from_millis(500))).await;
    }

    fn try_again(&self, mut jobs: Vec<Job>, batch_limit: usize) {
        for Job { hold, .. } in &mut jobs {
            (hold.batch_limit, hold.since) = (batch_limit, Instant::now());
        }
        self.jobs.put_back(jobs);
    }

    /// Gives jobs back at no cost if the trouble is the server's, or may be. Otherwise it returns them.
    async fn spare_the_innocent(&self, jobs: Vec<Job>, trouble: Trouble, failure: &Failure) -> Vec<Job> {
        match (self.queue.try_new_handler_session().await, &jobs[..]) {
            (Err(error), _) => self.wait_for_server(jobs, error).await,
            (Ok(server_started), [job]) => {
                let is_to_blame = self.blame.lock().is_to_blame(&job.hold.key, trouble, server_started, Instant::now());
                match trouble {
                    _ if is_to_blame => return jobs,
                    Trouble::Session => self.completions.release(jobs).await,
                    Trouble::Resources => self.wait_for_server(jobs, unavailable(failure)).await,
                }
            }
            (Ok(_), _) => return jobs,
        }
        Vec::new()
    }

    /// One message may get through while the server still fails others.
    fn all_clear(&self) {
        if !self.blame.lock().is_in_doubt(Instant::now()) {
            self.health.clear(Self::NAME);
        }
    }
}

fn unavailable(failure: &Failure) -> Error {
    Error::new(ErrorKind::Unavailable, &failure.text)
}
