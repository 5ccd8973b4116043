//! Runs a comparison, and acts on what it finds: replays what can be repaired, and raises issues.

use postack_engine::{Counter, Counts, Outbox};
use postack_model::{
    Envelope, IssueKind, Kind, MessageId, NewIssue, Participant, Processing, Result, Side, Status, Timestamp,
    agreement::{Difference, DifferenceKind},
};
use postack_store::operator::{Action, Filter};

use super::{Asker, Progress, Reconciliation, compare::Comparison};

pub(crate) struct Findings {
    pub(crate) asker: Asker,
    pub(crate) outbox: Outbox,
    pub(crate) counts: Counts,
}

/// What to compare, and what to do on the way.
#[derive(Clone, Copy)]
pub(super) struct Pass<'a> {
    pub(super) peer: &'a Participant,
    pub(super) since: Option<Timestamp>,
    pub(super) until: Timestamp,
    pub(super) repairs: bool,
}

impl Findings {
    /// How many differences an issue's body lists.
    const IN_ISSUE: usize = 1000;

    pub(super) async fn compare(&self, pass: Pass<'_>, mut tell: impl FnMut(Progress<'_>)) -> Result<Reconciliation> {
        let Pass { peer, since, until, repairs } = pass;
        let (mut comparison, mut forgotten) = (Comparison::begin(&self.asker, peer, since, until).await?, Vec::new());
        while let Some(step) = comparison.step().await? {
            tell(Progress { peer, compared: comparison.report.compared, found: &step.found });
            forgotten.extend(step.found.iter().filter(|it| repairs && it.repairable).map(|it| it.id.clone()));
            comparison.report.add(step.found);
            if step.ends_page && !forgotten.is_empty() {
                comparison.report.replayed += self.replay(peer, std::mem::take(&mut forgotten)).await?;
            }
        }
        Ok(comparison.report)
    }

    /// The ids go together, so that those of one key go in order.
    async fn replay(&self, peer: &Participant, mut ids: Vec<MessageId>) -> Result<u64> {
        let store = &self.asker.store;
        let under_way: std::collections::HashSet<_> =
            store.replaying(&ids.iter().collect::<Vec<_>>()).await?.into_iter().collect();
        ids.retain(|id| !under_way.contains(id));
        self.replay_matches(Filter::all().peer(peer.clone()).ids(ids), "the consumer had forgotten it").await
    }

    /// What a consumer has said that it holds or has deferred is not compared, and is seldom replayed otherwise.
    pub(super) async fn replay_pending(&self, peer: &Participant) -> Result<u64> {
        let pending = Filter::all().peer(peer.clone()).processing(Processing::Pending);
        self.replay_matches(pending, "the consumer may have forgotten it").await
    }

    async fn replay_matches(&self, filter: Filter, why: &str) -> Result<u64> {
        let count = self.asker.store.act(Action::Replay, &filter.side(Side::Outbox), why).await?;
        self.counts.add(Counter::Replays, usize::try_from(count).unwrap_or(usize::MAX));
        self.outbox.postings_due.now();
        self.outbox.keys_changed.now();
        Ok(count)
    }

    /// Raises one issue for all of `report`, or brings the open one up to date. Each verdict that differs gets its own too,
    /// as it would if a result had shown that.
    pub(super) async fn raise(&self, report: &Reconciliation, is_repairing: bool) -> Result<()> {
        let (store, peer) = (&self.asker.store, &report.peer);
        let Some(range) = report.differing else { return Ok(()) };
        let named = &report.differences[..report.differences.len().min(Self::IN_ISSUE)];
        let (subject, detail) = (
            Kind::Result.subject(store.me().as_str(), peer.as_str()),
            describe(report, range, store.me(), is_repairing),
        );
        let issue =
            NewIssue::new(IssueKind::Disagreement, &subject, &detail, &serde_json::to_vec(named).unwrap_or_default());
        if store.raise_disagreement(peer, range, &issue).await? {
            self.counts.add(Counter::Issues, 1);
            tracing::warn!(kind = %issue.kind, subject, "issue: {detail}");
        }
        let differing = report.differences.iter().filter(|it| it.kind == DifferenceKind::VerdictDiffers);
        let conflicts: Vec<_> = differing.map(|it| conflict(store.me(), it)).collect();
        if !conflicts.is_empty() {
            self.counts.add(Counter::Issues, store.raise_once(&conflicts, true).await?);
        }
        Ok(())
    }
}

fn conflict(me: &Participant, Difference { peer, id, at_consumer, .. }: &Difference) -> NewIssue {
    let mut words = at_consumer.as_deref().unwrap_or_default().splitn(2, '/');
    let status = Status::new(Default::default(), words.next().and_then(|word| word.parse().ok()).unwrap_or_default());
    let result = Envelope {
        status,
        reason: words.next().map(Into::into),
        ..Envelope::new(me.clone(), peer.clone(), id.clone())
    };
    NewIssue::about(IssueKind::VerdictConflict, &result, Kind::Result)
}

/// What differs, in which range, and what to do.
fn describe(
    report: &Reconciliation,
    (first, last): (Timestamp, Timestamp),
    me: &Participant,
    is_repairing: bool,
) -> String {
    let peer = &report.peer;
    let command = format!("postack reconcile --peer {peer} --since {first}");
    let mut text = format!("{me} and {peer} differ on what was posted from {first} to {last}.");
    let is_beyond_repair = |it: &&Difference| it.kind == DifferenceKind::ConsumerForgot && !it.repairable;
    let beyond_repair = report.differences.iter().filter(is_beyond_repair).count() as u64;
    let repair = match is_repairing {
        true => "They are queued for replay, and this issue is resolved when it has handled them".into(),
        false => format!("To have them handled again, run `{command} --repair`"),
    };
    for (count, what) in [
        (report.consumer_forgot - beyond_repair, format!("that {peer} has forgotten: {{}}. {repair}")),
        (
            beyond_repair,
            format!(
                "whose later answer or rejection by an operator {peer} has forgotten: {{}}. If {peer} holds the posting, \
                 give that again there. If not, it has had no effect, as its verdict says: do not replay it, and resolve this issue"
            ),
        ),
        (
            report.producer_forgot,
            format!(
                "that {me} has forgotten: {{}}. Post each again with the same id and content, or have {peer} undo it"
            ),
        ),
        (
            report.content_differs,
            "with other content: {}. Post the new content under a new id, and settle the old in your own data".into(),
        ),
        (report.verdict_differs, "with another verdict or answer: {}. Settle the difference in your own data".into()),
    ] {
        if count > 0 {
            text += &format!(" Postings {}.", what.replacen("{}", &count.to_string(), 1));
        }
    }
    text + &format!(" `{command}` names them.")
}
