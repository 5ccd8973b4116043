//! Reads the durable, commits what came, and only then acks.

use std::time::SystemTime;

use postack_broker::{Broker, Delivered, Reader};
use postack_model::{Envelope, Kind, NewIssue, Participant, Result, agreement::Note, wire};
use postack_store::Store;

use crate::{
    BrokerState, Counter, Counts,
    runtime::{Next, Task},
};

/// What one side does with the envelopes that reach it.
pub trait Inlet: Send + 'static {
    /// What they are.
    const READS: Kind;

    /// Commits whatever the envelopes change, and returns the issues that they raise. After an error it is given the
    /// same envelopes again.
    fn store(&mut self, envelopes: Vec<Envelope>) -> impl Future<Output = Result<Vec<NewIssue>>> + Send;

    /// Takes the note that a message from `peer` carried.
    fn note(&mut self, peer: Participant, note: Note) -> impl Future<Output = Result<()>> + Send;

    /// Waits until it is a good time for more. `is_drained` says whether the last pull left the durable empty.
    fn has_room(&mut self, _is_drained: bool) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// The task that feeds an [`Inlet`].
pub struct Intake<I> {
    inlet: I,
    reader: Reader,
    broker_state: BrokerState,
    /// For issues.
    store: Store,
    counts: Counts,
    unstored: Vec<Delivered>,
}

impl<I: Inlet> Intake<I> {
    /// Reads from `broker` into `inlet`.
    pub fn new(broker: &Broker, broker_state: &BrokerState, inlet: I, store: &Store, counts: &Counts) -> Self {
        let (reader, broker_state) = (Reader::new(broker.clone(), I::READS), broker_state.clone());
        Self { inlet, reader, broker_state, store: store.clone(), counts: counts.clone(), unstored: Vec::new() }
    }
}

impl<I: Inlet> Task for Intake<I> {
    const NAME: &'static str = "intake";

    async fn ready(&mut self) -> Result<()> {
        if self.unstored.is_empty() {
            self.inlet.has_room(self.reader.is_drained()).await;
            self.broker_state.until_ready().await;
            self.unstored = self.reader.next().await.inspect_err(|_| self.broker_state.recheck.now())?;
        }
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        if self.unstored.is_empty() {
            return Ok(Next::Now);
        }
        let (now, mut envelopes, mut issues) = (SystemTime::now().into(), Vec::new(), Vec::new());
        for read in self.unstored.iter().flat_map(|message| wire::read(I::READS, &message.subject, &message.body, now))
        {
            match read {
                Ok(envelope) => envelopes.push(envelope),
                Err(issue) => issues.push(issue),
            }
        }
        for Delivered { subject, note, .. } in &self.unstored {
            if let (Some(note), Some(Ok(peer))) = (note, subject.rsplit('.').next().map(str::parse)) {
                self.inlet.note(peer, note.clone()).await?;
            }
        }
        let count = envelopes.len();
        issues.extend(self.inlet.store(envelopes).await?);
        if let Some(first) = issues.first() {
            self.store.raise(&issues).await?;
            self.counts.add(Counter::Issues, issues.len());
            tracing::warn!(count = issues.len(), kind = %first.kind, subject = first.subject, "issue: {}", first.detail);
        }
        self.counts.add(Counter::Received, count);
        self.reader.ack(std::mem::take(&mut self.unstored)).await?;
        Ok(Next::Now)
    }

    async fn finish(&mut self) {
        self.reader.close(std::mem::take(&mut self.unstored)).await;
    }
}
