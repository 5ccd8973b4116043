//! Checks, without being asked, that each consumer still holds what it has settled.
//!
//! A check compares what has been settled since the last one. It goes further back if either database has lost the mark
//! of that check, and so may have lost what the check had seen. With no mark in common it compares everything.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use postack_engine::{
    BrokerState, Settings,
    runtime::{Next, Task, Wake},
};
use postack_model::{
    Participant, Result,
    agreement::{Answer, Ask},
};

use super::{Findings, Outcome, Reconciliation, ask::garbled, findings::Pass};

pub(crate) struct Watch {
    findings: Findings,
    broker_state: BrokerState,
    due: Wake,
    interval: Duration,
    repairs: bool,
    /// Per consumer, when the range of its open issue is next worth comparing.
    rests_until: Mutex<HashMap<Participant, Instant>>,
}

impl Watch {
    /// Consumers that are checked at once, so that one that is away holds up no other.
    const AT_ONCE: usize = 4;
    /// Comparing an open issue's range again takes one part in this many of the time.
    const REST: u32 = 20;

    /// It looks for due checks when `due` says so, and every so often.
    pub(crate) fn new(findings: Findings, broker_state: &BrokerState, due: &Wake, settings: &Settings) -> Self {
        let (interval, repairs) = (settings.check_interval(), settings.auto_repair);
        Self {
            findings,
            broker_state: broker_state.clone(),
            due: due.clone(),
            interval,
            repairs,
            rests_until: Mutex::default(),
        }
    }

    async fn check(&self, peer: &Participant) -> Result<()> {
        let (asker, store) = (&self.findings.asker, &self.findings.asker.store);
        let ours = store.checked(peer).await?;
        // A verdict commits a moment after the time that it bears.
        let until = ours.now - self.interval.min(Duration::from_secs(10)) / 4;
        let (Answer::Mark(theirs), _) = asker.ask(peer, Ask::Mark { stamp: ours.stamp, until }).await? else {
            return Err(garbled(peer));
        };
        let since = ours.checked_until.min(theirs.checked_until).map(|since| since.min(until));
        let pass = |since| Pass { peer, since, until, repairs: self.repairs };

        let mut report = self.findings.compare(pass(since), |_| ()).await?;
        let has_forgotten = theirs.checked_until < ours.checked_until || report.consumer_forgot > 0;
        // An open issue stands for all differences, so its whole range is compared again.
        if ours.differs_since.is_some_and(|earlier| Some(earlier) < since)
            && (report.outcome == Outcome::Differ || self.is_rested(peer))
        {
            let began = Instant::now();
            report = self.findings.compare(pass(ours.differs_since), |_| ()).await?;
            self.rests_until.lock().insert(peer.clone(), began + began.elapsed() * Self::REST);
        }
        match report.outcome {
            Outcome::Agree if ours.differs_since.is_some() => store.note_agreement(peer, report.since).await?,
            Outcome::Differ if !self.is_in_hand(&report).await? => self.findings.raise(&report, self.repairs).await?,
            _ => {}
        }
        if has_forgotten {
            self.findings.replay_pending(peer).await?;
        }
        store.complete_check(peer, until, theirs.stamp, self.interval).await
    }

    /// Keeps other instances off for as long as a check lasts. Checks that overlap would spoil each other's marks.
    async fn hold(&self, peer: &Participant) -> Result<()> {
        loop {
            tokio::time::sleep(self.interval / 3).await;
            self.findings.asker.store.keep_checking(peer, self.interval).await?;
        }
    }

    fn is_rested(&self, peer: &Participant) -> bool {
        self.rests_until.lock().get(peer).is_none_or(|until| *until <= Instant::now())
    }

    /// Whether all that differs was replayed earlier, by us or by an operator. The answers will have it compared again.
    async fn is_in_hand(&self, report: &Reconciliation) -> Result<bool> {
        let ids: Vec<_> = report.differences.iter().map(|difference| &difference.id).collect();
        let are_all = report.replayed == 0 && ids.len() < Reconciliation::MOST_NAMED;
        Ok(are_all && self.findings.asker.store.replaying(&ids).await?.len() == ids.len())
    }
}

impl Task for Watch {
    const NAME: &'static str = "watch";
    const HOLDS_WORK: bool = false;

    async fn ready(&mut self) -> Result<()> {
        self.broker_state.until_ready().await;
        Ok(())
    }

    /// A consumer that does not answer is no trouble of this instance. The time up to which it agrees stands still.
    async fn run_once(&mut self) -> Result<Next> {
        let peers = self.findings.asker.store.take_due_consumers(self.interval).await?;
        if !peers.is_empty() {
            self.findings.asker.store.forget_replies().await?;
        }
        let watch = &*self;
        let check = |peer: Participant| async move {
            if let Err(error) =
                tokio::select! { done = watch.check(&peer) => done, failed = watch.hold(&peer) => failed }
            {
                tracing::debug!("cannot check whether {peer} agrees: {error}");
            }
        };
        stream::iter(peers).for_each_concurrent(Self::AT_ONCE, check).await;
        Ok(Next::After(self.interval / 5))
    }

    fn wake(&self) -> Wake {
        self.due.clone()
    }
}
