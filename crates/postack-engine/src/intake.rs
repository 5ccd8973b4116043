//! Reads the durable, commits what came, and only then acks.

use std::{sync::Arc, time::SystemTime};

use postack_broker::{Delivered, Reader};
use postack_model::{Envelope, Kind, NewIssue, Result, wire};

use crate::{Context, Counter, Loop, Round};

/// What one side does with the envelopes that reach it.
pub trait Inlet: Send + 'static {
    /// Commits whatever the envelopes change, and returns the issues that they raise. After an error it is given the
    /// same envelopes again.
    fn store(&mut self, envelopes: Vec<Envelope>) -> impl Future<Output = Result<Vec<NewIssue>>> + Send;

    /// Waits until it is a good time for more.
    fn has_room(&mut self) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// The loop that feeds an [`Inlet`].
pub struct Intake<I> {
    context: Arc<Context>,
    reader: Reader,
    inlet: I,
    unstored: Vec<Delivered>,
}

impl<I: Inlet> Intake<I> {
    /// Starts it.
    pub fn start(context: &Arc<Context>, inlet: I) {
        let reader = Reader::new(context.broker.clone(), Kind::read_by(context.side));
        context.intake.run_freely(Self { context: context.clone(), reader, inlet, unstored: Vec::new() });
    }
}

impl<I: Inlet> Loop for Intake<I> {
    const NAME: &'static str = "intake";

    async fn ready(&mut self) -> Result<()> {
        if self.unstored.is_empty() {
            self.inlet.has_room().await;
            self.context.until_broker_ready().await;
            self.unstored = self.reader.next().await.inspect_err(|_| self.context.broker_suspect.now())?;
        }
        Ok(())
    }

    async fn round(&mut self) -> Result<Round> {
        if self.unstored.is_empty() {
            return Ok(Round::Again);
        }
        let (kind, now) = (Kind::read_by(self.context.side), SystemTime::now().into());
        let (mut envelopes, mut issues) = (Vec::new(), Vec::new());
        for read in self.unstored.iter().flat_map(|message| wire::read(kind, &message.subject, &message.body, now)) {
            match read {
                Ok(envelope) => envelopes.push(envelope),
                Err(issue) => issues.push(issue),
            }
        }
        let count = envelopes.len();
        issues.extend(self.inlet.store(envelopes).await?);
        self.context.raise(&issues).await?;
        self.context.stats.add(Counter::Received, count);
        self.reader.ack(std::mem::take(&mut self.unstored)).await?;
        Ok(Round::Again)
    }

    async fn finish(&mut self) {
        self.reader.close(std::mem::take(&mut self.unstored)).await;
    }
}
