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
    /// An expired posting can be reopened.
    pub(crate) jobs_due: Wake,
}

impl Duplicates {
    pub(crate) async fn answer(&self, duplicates: &[Envelope]) -> Result<Vec<NewIssue>> {
        let (key, mut issues) = (|posting| MessageKey::of(posting, Side::Inbox), Vec::new());
        for chunk in duplicates.chunks(Store::LOADED_AT_ONCE) {
            let received = self.store.load_received(chunk).await?;
            self.store.make_durable().await?;
            let (mut answers, mut replays, mut overruled) = (Vec::new(), HashMap::new(), Vec::new());
            for (posting, first) in chunk.iter().filter_map(|posting| Some((posting, received.get(&key(posting))?))) {
                match decide::on_duplicate(&first.held, &first.trail, posting) {
                    OnDuplicate::Answer(result)
                        if result.reason == Some(Reason::Expired) && decide::overrules_deadline(posting) =>
                    {
                        overruled.push(posting);
                    }
                    OnDuplicate::Answer(result) => {
                        answers.push(result);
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
            if !replays.is_empty() {
                self.store.note_replays(&replays.into_values().collect::<Vec<_>>()).await?;
            }
            self.publisher.publish_loose(answers).await;
        }
        Ok(issues)
    }
}
