//! Asks a consumer a question, and waits for its reply.

use std::time::{Duration, Instant};

use postack_broker::Broker;
use postack_engine::runtime::Wake;
use postack_model::{
    Error, ErrorKind, Kind, Participant, Result,
    agreement::{Answer, Ask, Note},
};
use postack_store::Store;

#[derive(Clone)]
pub(crate) struct Asker {
    pub(crate) store: Store,
    pub(crate) broker: Broker,
    /// This instance has stored a reply.
    pub(crate) replied: Wake,
    pub(crate) patience: Duration,
    /// Whether to repeat a question. One instance of the first release among a consumer's can swallow it.
    pub(crate) insists: bool,
}

impl Asker {
    const FIRST_REPEAT: Duration = Duration::from_secs(1);
    const LONGEST_POLL: Duration = Duration::from_millis(50);

    /// The bytes that the items of a question may have, and those of its reply.
    pub(super) fn room(&self) -> usize {
        Note::room([Kind::Posting, Kind::Result].into_iter().filter_map(|kind| self.broker.size_limit(kind)).min())
    }

    /// Returns the answer, and how many bytes it took.
    pub(super) async fn ask(&self, peer: &Participant, ask: Ask) -> Result<(Answer, usize)> {
        let number = fastrand::u32(..);
        let (question, began, mut bytes) = (Note::Question(number, ask), Instant::now(), 0);
        let (mut send_at, mut pause) = (Some(Duration::ZERO), Duration::from_millis(4));
        while began.elapsed() < self.patience {
            if let Some(at) = send_at.filter(|&at| at <= began.elapsed()) {
                let sent = self.broker.publish_note(Kind::Posting, peer, &question).await;
                sent.map_err(|refused| Error::new(ErrorKind::Unavailable, refused.text))?;
                bytes += question.write().len();
                send_at = self.insists.then(|| at * 2 + Self::FIRST_REPEAT);
            }
            self.replied.wait(&mut pause, Self::LONGEST_POLL).await;
            if let Some(reply) = self.store.take_reply(peer, number).await? {
                bytes += reply.write().len();
                let Note::Reply(_, answer) = reply else { return Err(garbled(peer)) };
                return Ok((answer, bytes));
            }
        }
        let why = match self.broker.has_unread(Kind::Posting, peer).await {
            true => "no instance of it has read the question, so it is away, far behind, or misnamed",
            false => "it took the question, so it is too old to know of reconciling, or its database is in trouble",
        };
        Err(Error::new(ErrorKind::Unavailable, format!("{peer} has not answered in {:?}: {why}", self.patience)))
    }
}

pub(super) fn garbled(peer: &Participant) -> Error {
    Error::new(ErrorKind::Broker, format!("the reply of {peer} does not fit the question"))
}
