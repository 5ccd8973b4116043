//! Answers a producer's questions about its own postings, beside the ordinary work.

use std::time::Duration;

use postack_broker::Broker;
use postack_engine::{
    BrokerState, Settings,
    runtime::{Next, Task},
};
use postack_model::{
    Kind, Participant, Result, Side,
    agreement::{Answer, Ask, Entry, Note},
};
use postack_store::Store;
use tokio::{sync::mpsc, time::Instant};

/// Who asks, under which number, and what.
pub(crate) type Question = (Participant, u32, Ask);

pub(crate) struct Questions {
    store: Store,
    broker: Broker,
    broker_state: BrokerState,
    waiting: mpsc::Receiver<Question>,
    question: Option<Question>,
    interval: Duration,
    remind_at: Instant,
}

impl Questions {
    /// Further questions are dropped, and their producers ask again.
    const MOST_WAITING: usize = 64;
    /// More entries than these never fit a reply.
    const MOST_ENTRIES: usize = 400;

    /// The task, and the way to it.
    pub(crate) fn new(
        store: &Store,
        (broker, state): (&Broker, &BrokerState),
        settings: &Settings,
    ) -> (Self, mpsc::Sender<Question>) {
        let (sender, waiting) = mpsc::channel(Self::MOST_WAITING);
        let (store, broker, broker_state) = (store.clone(), broker.clone(), state.clone());
        let (interval, remind_at) = (settings.check_interval(), Instant::now());
        (Self { store, broker, broker_state, waiting, question: None, interval, remind_at }, sender)
    }

    async fn answer(&self, peer: &Participant, ask: &Ask) -> Result<Answer> {
        let (store, side, room) = (&self.store, Side::Inbox, Note::room(self.broker.size_limit(Kind::Result)));
        let fitting = |mut entries: Vec<Entry>, has_more: bool| {
            let count = Note::fitting(&entries, room);
            let has_more = entries.drain(count..).count() > 0 || has_more;
            Answer::Entries(entries, has_more)
        };
        Ok(match ask {
            Ask::Mark { stamp, until } => Answer::Mark(store.mark(peer, *stamp, *until).await?),
            Ask::Sums(slices) => Answer::Sums(store.sums(side, peer, slices, false).await?),
            Ask::Parts(slices) => Answer::Sums(store.sums(side, peer, slices, true).await?),
            Ask::List(slices, after) => {
                let entries = store.list_entries(side, peer, slices, after.as_ref(), Self::MOST_ENTRIES).await?;
                let has_more = entries.len() == Self::MOST_ENTRIES;
                fitting(entries, has_more)
            }
            Ask::Find(ids) => fitting(store.find_entries(side, peer, ids).await?, false),
        })
    }

    /// Nothing depends on a note: a producer that gets none asks again.
    async fn send(&self, peer: &Participant, note: &Note) {
        if let Err(refused) = self.broker.publish_note(Kind::Result, peer, note).await {
            tracing::debug!("a note was dropped: {}", refused.text);
        }
    }
}

impl Task for Questions {
    const NAME: &'static str = "questions";
    const HOLDS_WORK: bool = false;

    async fn ready(&mut self) -> Result<()> {
        self.question = tokio::time::timeout_at(self.remind_at, self.waiting.recv()).await.ok().flatten();
        self.broker_state.until_ready().await;
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        if let Some((peer, number, ask)) = self.question.take() {
            self.send(&peer, &Note::Reply(number, self.answer(&peer, &ask).await?)).await;
        }
        // A producer whose database has gone back to before it knew us would never ask again.
        if Instant::now() >= self.remind_at {
            self.remind_at = Instant::now() + self.interval / 3;
            for peer in self.store.take_silent_producers(self.interval * 8 / 5).await? {
                self.send(&peer, &Note::Reminder).await;
            }
        }
        Ok(Next::Now)
    }
}
