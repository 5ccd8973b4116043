//! Step 6: publish pending postings again, at start-up, after the broker has lost data, and when they are overdue.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    time::{Duration, Instant},
};

use postack_broker::Broker;
use postack_engine::{
    BrokerState, Counter, Counts, Losses, Settings,
    runtime::{Next, Task, Wake},
};
use postack_model::{
    Kind, Participant, Result, Timestamp,
    decide::{DEFERRED_PERIODS, HELD_PERIODS, Occasion, Watermark, should_replay},
};
use postack_store::{
    Store,
    replay::{Awaiting, Holding, Wait},
};

use crate::absences::Absences;

pub(crate) struct Replay {
    store: Store,
    broker: Broker,
    broker_state: BrokerState,
    losses: Losses,
    postings_due: Wake,
    counts: Counts,
    replay_after: Duration,
    claim_size: usize,
    sweeps: Vec<Sweep>,
    /// Per consumer, the watermarks of the last half period, oldest first.
    seen: HashMap<Participant, VecDeque<(Instant, Watermark)>>,
    absences: Absences,
}

/// A walk through all pending postings, overdue or not.
struct Sweep {
    occasion: Occasion,
    /// The consumers whose postings it has been through.
    done: HashSet<Participant>,
}

impl Sweep {
    fn new(occasion: Occasion) -> Self {
        Self { occasion, done: HashSet::new() }
    }
}

impl Task for Replay {
    const NAME: &'static str = "replay";
    const HOLDS_WORK: bool = false;

    async fn ready(&mut self) -> Result<()> {
        self.broker_state.until_ready().await;
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        self.plan_for_loss().await?;
        let peers = self.store.awaited_peers().await?;
        self.seen.retain(|peer, _| peers.contains(peer));
        self.absences.forget_old(&self.store).await?;
        // Trouble with one consumer's durable must not hold up the replays to the others.
        let mut outcome = Ok(());
        for peer in &peers {
            outcome = outcome.and(self.serve(peer).await);
        }
        self.sweeps.retain(|sweep| peers.iter().any(|peer| !sweep.done.contains(peer)));
        let interval = (self.replay_after / 4).clamp(Duration::from_millis(10), Duration::from_secs(1));
        outcome.map(|()| if self.losses.latest().is_some() { Next::Now } else { Next::After(interval) })
    }
}

impl Replay {
    /// How many overdue postings one pass replays to one consumer. A large backlog in its inbox becomes overdue all at
    /// once, and new postings would wait in the broker behind the copies.
    const OVERDUE_PER_PASS: usize = 1000;

    /// For an instance that started at `started_at`, by the database's clock.
    pub(crate) fn new(
        (store, started_at): (&Store, Timestamp),
        (broker, broker_state, losses): (&Broker, &BrokerState, &Losses),
        postings_due: &Wake,
        counts: &Counts,
        settings: &Settings,
    ) -> Self {
        Self {
            store: store.clone(),
            broker: broker.clone(),
            broker_state: broker_state.clone(),
            losses: losses.clone(),
            postings_due: postings_due.clone(),
            counts: counts.clone(),
            replay_after: settings.replay_after,
            claim_size: settings.claim_size,
            sweeps: vec![Sweep::new(Occasion::StartUp(started_at))],
            seen: HashMap::new(),
            absences: Absences::default(),
        }
    }

    async fn serve(&mut self, peer: &Participant) -> Result<()> {
        let state = self.store.replay_state(peer).await?;
        let look = self.broker.look_at_sent(Kind::Posting, peer).await?;
        let left =
            Watermark { position: look.as_ref().map_or(0, |look| look.view.left_up_to()), passed_at: state.passed_at };
        // Positions from a stream that is gone can lie beyond the end of its successor.
        let holds_nothing = look.as_ref().is_some_and(|look| !look.view.holds_subject);
        let left_for_sweeps = if holds_nothing { Watermark { position: u64::MAX, ..left } } else { left };
        if let Some(look) = look {
            // Copies that we remove ourselves also go without being delivered.
            let is_ours = look.is_purge && self.store.is_removing(peer).await.unwrap_or(false);
            look.loss.iter().filter(|_| !is_ours).for_each(|loss| self.losses.report(loss.clone()));
            self.absences.note(&self.store, peer, &look).await?;
        }
        for sweep in self.sweeps.iter().filter(|sweep| !sweep.done.contains(peer)) {
            self.sweep(Wait::Unanswered(peer), sweep.occasion, left_for_sweeps).await?;
            if matches!(sweep.occasion, Occasion::Loss(_)) {
                for holding in [Holding::Queued, Holding::Deferred] {
                    self.sweep(Wait::Held(peer, holding), sweep.occasion, left_for_sweeps).await?;
                }
            }
        }
        for sweep in &mut self.sweeps {
            sweep.done.insert(peer.clone());
        }
        let left = self.a_while_ago(peer, left);
        self.replay_overdue(Wait::Unanswered(peer), state.now, left).await?;
        self.replay_held(Wait::Held(peer, Holding::Queued), HELD_PERIODS, state.now).await?;
        self.replay_held(Wait::Held(peer, Holding::Deferred), DEFERRED_PERIODS, state.now).await
    }

    /// The sweep misses postings whose ack is not stored yet. Storing it replays those.
    async fn plan_for_loss(&mut self) -> Result<()> {
        let Some(loss) = self.losses.latest() else { return Ok(()) };
        let occasion = Occasion::Loss(self.store.note_loss(&loss).await?);
        self.losses.acted_on(&loss);
        self.sweeps.retain(|sweep| !matches!(sweep.occasion, Occasion::Loss(_)));
        self.sweeps.push(Sweep::new(occasion));
        self.seen.clear();
        Ok(())
    }

    async fn sweep(&self, wait: Wait<'_>, occasion: Occasion, left: Watermark) -> Result<()> {
        let mut after = Timestamp::MIN;
        loop {
            let page = self.store.awaiting(wait, after, Timestamp::MAX, self.claim_size).await?;
            let Some(last) = page.last() else { return Ok(()) };
            self.replay(&page, occasion, left).await?;
            after = last.due_at;
        }
    }

    /// Postings leave the broker in about the order in which they become overdue. So the walk ends at the first page
    /// that is all still waiting, and a backlog of any size costs one page.
    async fn replay_overdue(&self, wait: Wait<'_>, now: Timestamp, left: Watermark) -> Result<()> {
        let (store, mut after, mut probed, mut room) = (&self.store, Timestamp::MIN, false, Self::OVERDUE_PER_PASS);
        loop {
            let page = store.awaiting(wait, after, now, self.claim_size).await?;
            let Some(last) = page.last() else { return Ok(()) };
            let waiting = page.iter().find(|row| !should_replay(Occasion::Overdue, row.copy, left));
            if let Some(oldest) = waiting
                && !std::mem::replace(&mut probed, true)
                && store.take_probe(wait, self.replay_after).await?
            {
                self.replay(std::slice::from_ref(oldest), Occasion::Probe, left).await?;
            }
            let due = page.iter().filter(|row| should_replay(Occasion::Overdue, row.copy, left)).take(room);
            let count = store.replay(due.collect(), Occasion::Overdue).await?;
            self.note_replays(count);
            room = room.saturating_sub(count);
            if count == 0 || room == 0 {
                return Ok(());
            }
            after = last.due_at;
        }
    }

    /// The consumer has these, and will answer. But a result can be lost unseen, so one a period is asked about. If that
    /// brings a verdict, `results.rs` asks about more. After `periods` all are, in case a lost one hides among many.
    async fn replay_held(&self, held: Wait<'_>, periods: u32, now: Timestamp) -> Result<()> {
        let store = &self.store;
        let Some(oldest) = store.awaiting(held, Timestamp::MIN, now, 1).await?.into_iter().next() else {
            return Ok(());
        };
        let long_ago = now - self.replay_after * periods;
        if oldest.due_at <= long_ago {
            self.note_replays(store.replay_held(held, long_ago, self.claim_size, Occasion::Overdue).await?);
        } else if store.take_probe(held, self.replay_after).await? {
            self.note_replays(store.replay_held(held, now, 1, Occasion::Probe).await?);
        }
        Ok(())
    }

    async fn replay(&self, rows: &[Awaiting], occasion: Occasion, left: Watermark) -> Result<()> {
        let due = rows.iter().filter(|row| should_replay(occasion, row.copy, left));
        self.note_replays(self.store.replay(due.collect(), occasion).await?);
        Ok(())
    }

    fn note_replays(&self, count: usize) {
        if count > 0 {
            self.counts.add(Counter::Replays, count);
            self.postings_due.now();
        }
    }

    /// The watermark as it stood half a period ago. When a backlog drains, its postings are long overdue as they leave
    /// the broker, and their results are on the way: replaying them then would double it.
    fn a_while_ago(&mut self, peer: &Participant, now: Watermark) -> Watermark {
        let (seen, grace) = (self.seen.entry(peer.clone()).or_default(), self.replay_after / 2);
        if seen.back().is_none_or(|(at, last)| *last != now && at.elapsed() >= grace / 64) {
            seen.push_back((Instant::now(), now));
        }
        while seen.get(1).is_some_and(|(at, _)| at.elapsed() >= grace) {
            seen.pop_front();
        }
        seen.front().filter(|(at, _)| at.elapsed() >= grace).map(|(_, then)| *then).unwrap_or_default()
    }
}
