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
use postack_model::{Envelope, Kind, NewIssue, Participant, Result, Side, agreement::Note, decide::Tries};
use postack_store::{Lease, MessageKey, Store, queue::Claimed};
use tokio::sync::mpsc;

use crate::{duplicates::Duplicates, questions::Question};

pub(crate) struct Inbox {
    pub(crate) store: Store,
    pub(crate) jobs: JobQueue,
    pub(crate) completions: Completions,
    /// Postings that found no room in `jobs` are due in the table.
    pub(crate) jobs_due: Wake,
    pub(crate) lease: Duration,
    pub(crate) duplicates: Duplicates,
    pub(crate) questions: mpsc::Sender<Question>,
    /// How long it has waited for room since the durable was last empty.
    pub(crate) waited: Duration,
}

impl Inlet for Inbox {
    const READS: Kind = Kind::Posting;

    /// What we do not pull stays in the broker, for an instance that has room. But nothing can pass anything there, so a
    /// backlog that lasts is moved to the inbox.
    async fn has_room(&mut self, is_drained: bool) {
        if is_drained && self.jobs.room_for_arrivals() > 0 {
            self.waited = Duration::ZERO;
        }
        if let Some(left) = Self::PATIENCE.checked_sub(self.waited) {
            let began = Instant::now();
            let _ = tokio::time::timeout(left, self.jobs.until_room_for_arrivals()).await;
            self.waited += began.elapsed();
        }
    }

    async fn note(&mut self, peer: Participant, note: Note) -> Result<()> {
        let Note::Question(number, ask) = note else { return self.store.greet_producer(&peer).await };
        let _ = self.questions.try_send((peer, number, ask));
        Ok(())
    }

    async fn store(&mut self, mut postings: Vec<Envelope>) -> Result<Vec<NewIssue>> {
        // A recall that has caught up with its posting goes first, so that no handler gets that.
        postings.sort_by_key(|posting| !posting.recall);
        let mut seen = HashSet::with_capacity(postings.len());
        let (first, repeated): (Vec<_>, Vec<_>) = postings.into_iter().partition(|posting| seen.insert(key(posting)));
        let mut duplicates = self.record(first).await?;
        duplicates.extend(repeated);
        self.duplicates.answer(&duplicates).await
    }
}

impl Inbox {
    const PATIENCE: Duration = Duration::from_millis(400);

    /// Records distinct postings, and returns those that the inbox held already, or that come with a recall.
    ///
    /// As many as the job queue has room for are recorded under our lease and go straight there, which saves their claim.
    /// That is not for those under a pause or a limit.
    async fn record(&self, postings: Vec<Envelope>) -> Result<Vec<Envelope>> {
        if postings.is_empty() {
            return Ok(postings);
        }
        let rules = [Some(self.store.rules(Side::Inbox).await?), self.jobs.rules()];
        let (lease, began, mut room) = (Lease::generate(), Instant::now(), 0..self.jobs.room_for_arrivals());
        let is_free =
            |it: &Envelope| !rules.iter().flatten().any(|rules| rules.cover(&it.producer, it.message_type.as_deref()));
        let leases: Vec<_> =
            postings.iter().map(|it| (!it.recall && is_free(it) && room.next().is_some()).then_some(lease)).collect();
        let batch: Vec<_> = postings.iter().zip(leases.iter().copied()).collect();
        let recorded = match self.store.receive(&batch, self.lease).await {
            Ok(recorded) => recorded,
            Err(error) => {
                let ours = batch.iter().filter_map(|(posting, lease)| lease.map(|_| key(posting)));
                self.completions.release_unsure(ours.collect(), lease).await;
                return Err(error);
            }
        };
        let Some(&(_, now)) = recorded.first() else { return Ok(postings) };
        let new: HashSet<_> = recorded.into_iter().map(|(key, _)| key).collect();

        let (mut ours, mut duplicates) = (Vec::new(), Vec::new());
        for (at, posting) in postings.into_iter().enumerate() {
            if posting.recall || !new.contains(&key(&posting)) {
                duplicates.push(posting);
            } else if leases[at].is_some() {
                let tries = Tries { deadline: posting.expires_at, ..Tries::default() };
                ours.push(Claimed {
                    key: key(&posting),
                    posting,
                    verdict: None,
                    tries,
                    retry_count: 0,
                    was_due: now + Duration::from_micros(at as u64),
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
