//! Step 1: record each posting in the inbox, and commit, before the broker is acked.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use postack_engine::{
    ClaimedRows, Inlet,
    execute::{Completions, JobQueue},
    runtime::Wake,
};
use postack_model::{Envelope, Kind, NewIssue, Result, Side, decide::Tries};
use postack_store::{Lease, MessageKey, Store, queue::Claimed};

use crate::duplicates::Duplicates;

pub(crate) struct Inbox {
    pub(crate) store: Store,
    pub(crate) jobs: JobQueue,
    pub(crate) completions: Completions,
    /// Postings that found no room in `jobs` are due in the table.
    pub(crate) jobs_due: Wake,
    pub(crate) lease: Duration,
    pub(crate) duplicates: Duplicates,
}

impl Inlet for Inbox {
    const READS: Kind = Kind::Posting;

    /// What we do not pull stays in the broker, for an instance that has room.
    async fn has_room(&mut self) {
        self.jobs.until_room_for_arrivals().await;
    }

    async fn store(&mut self, postings: Vec<Envelope>) -> Result<Vec<NewIssue>> {
        let mut seen = HashSet::with_capacity(postings.len());
        let (first, repeated): (Vec<_>, Vec<_>) = postings.into_iter().partition(|posting| seen.insert(key(posting)));
        let mut duplicates = self.record(first).await?;
        duplicates.extend(repeated);
        self.duplicates.answer(&duplicates).await
    }
}

impl Inbox {
    /// Records distinct postings, and returns those that the inbox held already.
    ///
    /// As many as the job queue has room for are recorded under our lease and go straight there, which saves their claim.
    async fn record(&self, postings: Vec<Envelope>) -> Result<Vec<Envelope>> {
        if postings.is_empty() {
            return Ok(postings);
        }
        let (lease, began, room) = (Lease::generate(), Instant::now(), self.jobs.room_for_arrivals());
        let mut batch: Vec<_> =
            postings.iter().enumerate().map(|(at, posting)| (posting, (at < room).then_some(lease))).collect();
        batch.sort_by(|(a, _), (b, _)| (&a.id, &a.producer).cmp(&(&b.id, &b.producer)));
        let recorded = match self.store.receive(&batch, self.lease).await {
            Ok(recorded) => recorded,
            Err(error) => {
                self.completions.release_unsure(postings.iter().take(room).map(key).collect(), lease).await;
                return Err(error);
            }
        };
        let Some(&(_, now)) = recorded.first() else { return Ok(postings) };
        let new: HashSet<_> = recorded.into_iter().map(|(key, _)| key).collect();

        let (mut ours, mut duplicates) = (Vec::new(), Vec::new());
        for (at, posting) in postings.into_iter().enumerate() {
            if !new.contains(&key(&posting)) {
                duplicates.push(posting);
            } else if at < room {
                let tries = Tries { deadline: posting.expires_at, ..Tries::default() };
                ours.push(Claimed {
                    key: key(&posting),
                    posting,
                    verdict: None,
                    tries,
                    retry_count: 0,
                    was_due: now,
                    now,
                });
            }
        }
        if ours.len() < new.len() {
            self.jobs_due.now();
        }
        self.jobs.add(ClaimedRows { lease, began, rows: ours, full: false });
        Ok(duplicates)
    }
}

fn key(posting: &Envelope) -> MessageKey {
    MessageKey::of(posting, Side::Inbox)
}
