//! Step 4: answer a duplicate from what the inbox holds. The handler never sees it.

use std::collections::HashMap;

use postack_model::{
    Envelope, IssueKind, Kind, NewIssue, Reason, Result,
    decide::{self, OnDuplicate},
};
use postack_store::Store;

use crate::record::{Inbox, key};

impl Inbox {
    pub(crate) async fn answer_duplicates(&self, duplicates: &[Envelope]) -> Result<Vec<NewIssue>> {
        let mut issues = Vec::new();
        for chunk in duplicates.chunks(Store::LOADED_AT_ONCE) {
            let received = self.context.store.load_received(chunk).await?;
            self.context.store.make_durable().await?;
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
                self.context.store.reopen(&overruled).await?;
                self.desk.due.now();
            }
            if !replays.is_empty() {
                self.context.store.note_replays(&replays.into_values().collect::<Vec<_>>()).await?;
            }
            self.publisher.publish_loose(answers).await;
        }
        Ok(issues)
    }
}
