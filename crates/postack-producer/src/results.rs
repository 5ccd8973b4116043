//! Step 5: store each result's verdict, or raise an issue and change nothing.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use postack_engine::{Counter, Counts, Inlet, Outbox, publish::Acks, runtime::Wake};
use postack_model::{
    Envelope, IssueKind, Kind, MessageId, NewIssue, Participant, Processing, Result, Side, Timestamp, Trail,
    agreement::Note,
    decide::{self, Occasion, OnResult},
};
use postack_store::{
    MessageKey, Store,
    replay::Wait,
    results::{Change, Changed},
};

use crate::wait::Waiters;

pub(crate) struct Results {
    pub(crate) store: Store,
    /// A verdict passes its key on, and a result can call for another replay.
    pub(crate) outbox: Outbox,
    /// A verdict makes its posting's ack needless.
    pub(crate) acks: Acks,
    /// A verdict is a job for the result handler.
    pub(crate) jobs_due: Wake,
    pub(crate) waiters: Arc<Waiters>,
    pub(crate) counts: Counts,
    /// A note can be a reply to a question of ours, or ask for a check.
    pub(crate) replied: Wake,
    pub(crate) checks_due: Wake,
    pub(crate) check_interval: Duration,
}

impl Inlet for Results {
    const READS: Kind = Kind::Result;

    async fn note(&mut self, peer: Participant, note: Note) -> Result<()> {
        match note {
            Note::Reply(number, _) => self.store.put_reply(&peer, number, &note).await.map(|()| self.replied.now())?,
            Note::Reminder => self.store.greet_consumer(&peer, Duration::ZERO).await.map(|()| self.checks_due.now())?,
            Note::Hello | Note::Question(..) => {}
        }
        self.store.greet_consumer(&peer, self.check_interval).await
    }

    async fn store(&mut self, mut results: Vec<Envelope>) -> Result<Vec<NewIssue>> {
        let mut issues = Vec::new();
        // A statement can change a row once, so a second result for one posting waits for the next pass.
        while !results.is_empty() {
            let mut seen = HashSet::new();
            let (first, later): (Vec<_>, Vec<_>) =
                results.into_iter().partition(|result| seen.insert(result.id.clone()));
            let unusual = self.settle_usual(&first).await?;
            for chunk in unusual.chunks(Store::LOADED_AT_ONCE) {
                let mut rest = chunk.to_vec();
                while !rest.is_empty() {
                    rest = self.judge(&rest, &mut issues).await?;
                }
            }
            results = later;
        }
        Ok(issues)
    }
}

impl Results {
    /// Stores the verdicts that are the first word on their posting, without loading anything. Returns the other results.
    async fn settle_usual<'a>(&self, results: &'a [Envelope]) -> Result<Vec<&'a Envelope>> {
        let all: Vec<_> = results.iter().collect();
        let verdicts = results.iter().filter(|result| result.status.processing != Processing::Pending);
        let changes = verdicts.map(|result| Change { result, seen: Trail::default(), merged: result.audit.clone() });
        let changed = self.store.settle(changes.collect()).await?;
        self.follow_up(&all, changed, true).await
    }

    /// Loads, decides and writes. Returns the results whose posting changed in between, to be judged again.
    async fn judge<'a>(&self, results: &[&'a Envelope], issues: &mut Vec<NewIssue>) -> Result<Vec<&'a Envelope>> {
        let store = &self.store;
        let sent = store.load_sent(results).await?;
        let (mut settle, mut note, mut confirm) = (Vec::new(), Vec::new(), Vec::new());
        for &result in results {
            let sent = sent.get(&result.id);
            let seen = sent.map(|sent| sent.peer_trail.clone()).unwrap_or_default();
            let change = Change { result, merged: seen.merge(&result.audit), seen };
            match decide::on_result(sent.map(|sent| &sent.held), result) {
                OnResult::Settle(_) => settle.push(change),
                OnResult::Note => note.push(change),
                OnResult::Confirm => {
                    note.push(change);
                    confirm.push(result);
                }
                // The commanded copy carries no deadline or recall, and has the consumer handle the posting after all.
                OnResult::Raise(IssueKind::VerdictConflict)
                    if decide::is_overruled(result, sent.and_then(|sent| sent.commanded_replay)) =>
                {
                    confirm.push(result);
                }
                OnResult::Raise(kind) => {
                    issues.push(NewIssue::about(kind, result, Kind::Result));
                    // Asking again would only raise the same issue again.
                    confirm.extend((kind == IssueKind::VerdictConflict).then_some(result));
                }
            }
        }
        let results_of = |changes: &[Change<'a>]| changes.iter().map(|change| change.result).collect::<Vec<_>>();
        let mut settled = store.settle(settle.clone()).await?;
        if settled.len() < settle.len() {
            let replayed = store.settle_and_replay(settle.clone()).await?;
            self.note_replays(replayed.len());
            settled.extend(replayed);
        }
        let mut again = self.follow_up(&results_of(&settle), settled, true).await?;
        again.extend(self.follow_up(&results_of(&note), store.note_results(note).await?, false).await?);
        // Last, because a confirmed posting can be pruned at once.
        let unconfirmed = self.follow_up(&confirm, store.confirm(&confirm).await?, false).await?;
        self.note_replays(store.ask_once_more(&unconfirmed).await?);
        Ok(again)
    }

    fn note_replays(&self, count: usize) {
        if count > 0 {
            self.counts.add(Counter::Replays, count);
            self.outbox.postings_due.now();
        }
    }

    /// Tells whoever waits for what has been stored. Returns the results that changed nothing.
    async fn follow_up<'a>(
        &self,
        results: &[&'a Envelope],
        changed: Vec<Changed>,
        settled: bool,
    ) -> Result<Vec<&'a Envelope>> {
        let mut changed: HashMap<MessageId, Changed> = changed.into_iter().map(|row| (row.id.clone(), row)).collect();
        let (mut unchanged, mut passed, mut missed) = (Vec::new(), HashMap::new(), HashMap::new());
        for &result in results {
            let Some(row) = changed.remove(&result.id) else {
                unchanged.push(result);
                continue;
            };
            if settled {
                self.acks.forget(&MessageKey::of(result, Side::Outbox));
                self.waiters.announce(&result.id, || result.verdict());
                self.counts.add_verdict(result.status.processing == Processing::Ok);
                self.counts.add_round_trip(row.now.since(row.due_since));
            }
            if row.passed_turn {
                self.outbox.keys_changed.now();
            }
            if let Some(holding) = row.was_missed {
                *missed.entry((row.peer.clone(), holding)).or_default() += 1;
            }
            if let Some(made_at) = row.answered_replay {
                passed.entry(row.peer).and_modify(|latest| *latest = made_at.max(*latest)).or_insert(made_at);
            }
        }
        if settled && unchanged.len() < results.len() {
            self.jobs_due.now();
        }
        for (peer, made_at) in passed {
            self.store.note_passed(&peer, made_at).await?;
        }
        // Results are seldom lost alone. Two probes for each that has found one soon find all, and die out when none does.
        for ((peer, holding), count) in missed {
            let (held, count) = (Wait::Held(&peer, holding), usize::saturating_mul(count, 2));
            self.note_replays(self.store.replay_held(held, Timestamp::MAX, count, Occasion::Probe).await?);
        }
        Ok(unchanged)
    }
}
