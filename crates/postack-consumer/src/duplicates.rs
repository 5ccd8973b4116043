//! Step 4: answer a duplicate from what the inbox holds. The handler never sees it.

use std::collections::HashMap;

use postack_engine::{publish::Publisher, runtime::Wake};
use postack_model::{
    Envelope, IssueKind, Kind, NewIssue, Reason, Result, Side,
    decide::{self, OnDuplicate},
};
use postack_store::{MessageKey, Store};

pub(crate) struct Duplicates {
    pub(crate) store: Store,
    pub(crate) publisher: Publisher,
    /// An expired or recalled posting can be reopened.
    pub(crate) jobs_due: Wake,
    pub(crate) recalls_asked: Wake,
}

impl Duplicates {
    pub(crate) async fn answer(&self, duplicates: &[Envelope]) -> Result<Vec<NewIssue>> {
        let (key, mut issues) = (|posting| MessageKey::of(posting, Side::Inbox), Vec::new());
        for chunk in duplicates.chunks(Store::LOADED_AT_ONCE) {
            let received = self.store.load_received(chunk).await?;
            self.store.make_durable().await?;
            let (mut answers, mut replays, mut overruled) = (Vec::new(), HashMap::new(), Vec::new());
            let mut recalled = Vec::new();
            for (posting, first) in chunk.iter().filter_map(|posting| Some((posting, received.get(&key(posting))?))) {
                let decision = decide::on_duplicate(&first.held, &first.trail, posting);
                // The latest copy speaks for the producer.
                let recall = posting.recall && posting.replays >= first.replays;
                recalled.extend(Some(posting).filter(|_| recall && !matches!(decision, OnDuplicate::Conflict(_))));
                match decision {
                    OnDuplicate::Answer(result)
                        if result.reason.as_ref().is_some_and(Reason::can_be_overruled)
                            && decide::overrules(posting) =>
                    {
                        overruled.push(posting);
                    }
                    OnDuplicate::Answer(result) => {
                        answers.push(Envelope {
                            waiting: first.waiting.clone(),
                            recall: recall && result.recall,
                            ..result
                        });
                        if posting.replays > 0 {
                            replays.insert(key(posting), (posting, first.peer_trail.merge(&posting.audit)));
                        }
                    }
                    OnDuplicate::Conflict(rejection) => {
                        answers.push(rejection);
                        issues.push(NewIssue::about(IssueKind::IdConflict, posting, Kind::Posting));
                    }
                    OnDuplicate::Ignore => {}
                }
            }
            if !overruled.is_empty() {
                self.store.reopen(&overruled).await?;
                self.jobs_due.now();
            }
            if !recalled.is_empty() {
                self.store.note_recalls(&recalled).await?;
                self.recalls_asked.now();
            }
            if !replays.is_empty() {
                self.store.note_replays(&replays.into_values().collect::<Vec<_>>()).await?;
            }
            self.publisher.publish_loose(answers).await;
        }
        Ok(issues)
    }
}
