//! Removes from the broker the copies of postings that were rejected by force, so that no consumer gets them later.

use std::{collections::HashMap, time::Duration};

use postack_broker::Broker;
use postack_engine::{
    BrokerState,
    runtime::{Next, Task, Wake},
};
use postack_model::{ErrorKind, Kind, Participant, Processing, Result, Side, Timestamp};
use postack_store::{
    Store,
    operator::{Action, Filter},
};

pub(crate) struct Removal {
    store: Store,
    broker: Broker,
    broker_state: BrokerState,
    postings_due: Wake,
    /// Per consumer, the latest rejection for which we have walked once.
    walked: HashMap<Participant, Timestamp>,
}

impl Removal {
    /// A copy that was being published at the rejection lands behind the first walk. So a second follows, this much later.
    const SECOND_WALK: Duration = Duration::from_secs(20);

    pub(crate) fn new(store: &Store, (broker, state): (&Broker, &BrokerState), postings_due: &Wake) -> Self {
        Self {
            store: store.clone(),
            broker: broker.clone(),
            broker_state: state.clone(),
            postings_due: postings_due.clone(),
            walked: HashMap::new(),
        }
    }

    /// A frame goes as a whole, so the other postings in it are sent again.
    async fn remove_for(&self, peer: &Participant) -> Result<()> {
        let mut waiting = self.broker.walk(Kind::Posting, peer).await?;
        while let Some((position, postings)) = waiting.next().await? {
            let ids: Vec<_> = postings.into_iter().map(|posting| posting.id).collect();
            if self.store.is_any_forced(&ids).await? {
                let others = Filter::all().side(Side::Outbox).processing(Processing::Pending).ids(ids);
                self.store.act(Action::Replay, &others, "its frame was removed from the broker").await?;
                self.postings_due.now();
                waiting.remove(position).await?;
            }
        }
        Ok(())
    }
}

impl Task for Removal {
    const NAME: &'static str = "removal";
    const HOLDS_WORK: bool = false;

    async fn ready(&mut self) -> Result<()> {
        self.broker_state.until_ready().await;
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        for (peer, forced_at, age) in self.store.peers_with_forced_copies().await? {
            let is_last = age >= Self::SECOND_WALK;
            if !is_last && self.walked.get(&peer) == Some(&forced_at) {
                continue;
            }
            match self.remove_for(&peer).await {
                Err(error) if error.kind() == ErrorKind::Broker => {
                    tracing::warn!(
                        "postings that were rejected by force stay in the broker, and {peer} may handle them: {error}"
                    );
                }
                Ok(()) if !is_last => {
                    self.walked.insert(peer, forced_at);
                    continue;
                }
                outcome => outcome?,
            }
            self.walked.remove(&peer);
            self.store.note_removed(&peer, forced_at).await?;
        }
        Ok(Next::After(Duration::from_secs(1)))
    }
}
