//! Claims from the lanes in rotation, within their limits.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use postack_model::{
    Result, Rules, Timestamp,
    decide::{Rooms, Rotation},
};
use postack_store::queue::{Claim, Claimed, Look, Queue, Step};

use super::{SLACK, is_cut_short};

/// Before each claim it looks for lanes in which something is due. A look at all of them costs an index probe each,
/// and more under an old snapshot. So after a slow one, it looks only at recent rows for twenty times as long. What
/// those looks miss is only late, never lost.
#[derive(Default)]
pub(super) struct ByLane {
    pub(super) rotation: Rotation,
    pub(super) limit_opens_in: Option<Duration>,
    recent: Option<Recent>,
    /// Where the next look at all lanes begins, if they are too many for one.
    after: String,
    /// When the first lane that was not due yet will be.
    next_due: Option<Instant>,
    found_nothing: bool,
}

/// The time in which only recent rows are looked at.
struct Recent {
    since: Timestamp,
    until: Instant,
}

impl ByLane {
    const SLOW: Duration = Duration::from_millis(2);
    const LONGEST_WITHOUT_ALL: Duration = Duration::from_secs(5);
    /// After a claim that found nothing, the next asks about the limits of this many lanes.
    const ASKED_AT_ONCE: usize = 100;

    pub(super) async fn claim(
        &mut self,
        queue: &Queue,
        claim: Claim<'_>,
        rows: usize,
        rules: Option<Arc<Rules>>,
    ) -> Result<Vec<Claimed>> {
        if self.rotation.follow(rules.clone()) {
            (self.recent, self.after) = (None, String::new());
        }
        let is_unfinished = self.found_nothing && self.rotation.has_open_lanes();
        // These would bring back the lanes that have just given nothing, and the others might never be reached.
        if !is_unfinished {
            self.look(queue, claim.step).await?;
            self.rotation.end_rests(Instant::now());
        }
        let lanes = self.rotation.next_lanes(if is_unfinished { rows.max(Self::ASKED_AT_ONCE) } else { rows });
        let limits =
            BTreeSet::from_iter(rules.iter().flat_map(|rules| lanes.iter().flat_map(|lane| rules.limits(lane))));
        let deal = |rooms: &Rooms| self.rotation.deal(&lanes, rows, rooms);
        let (rooms, shares, claimed) = if limits.is_empty() {
            let shares = deal(&Rooms::new());
            let claimed = queue.claim_shares(claim, &shares).await?;
            (Rooms::new(), shares, claimed)
        } else {
            queue.claim_within(claim, limits.into_iter().collect(), deal).await?
        };
        let (got, now): (Vec<_>, _) = (claimed.iter().map(|row| (row.lane(), row.was_due)).collect(), Instant::now());
        self.rotation.note_claim(&shares, &got, is_cut_short(&claimed));
        self.rotation.note_rooms(&rooms, &got, now);
        (self.limit_opens_in, self.found_nothing) = (self.rotation.rest_ends_in(now), claimed.is_empty());
        Ok(claimed)
    }

    /// How long until a row is due in a lane that had none, as far as is known.
    pub(super) fn due_in(&self) -> Duration {
        self.next_due.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()))
    }

    async fn look(&mut self, queue: &Queue, step: Step<'_>) -> Result<()> {
        let began = Instant::now();
        self.next_due.take_if(|at| *at <= began);
        if let Some(recent) = self.recent.as_mut().filter(|recent| began < recent.until) {
            let Look { heads, now } = queue.look_at_recent(step, recent.since - SLACK).await?;
            recent.since = now.unwrap_or(recent.since);
            self.rotation.note_due(heads, false);
            return Ok(());
        }
        let Look { heads, now } = queue.look_at_lanes(step, &self.after).await?;
        let (now, took) = (now.unwrap_or(Timestamp::MIN), began.elapsed());
        let goes_on = heads.last().filter(|_| heads.len() == Queue::LOOKED_AT_ONCE).map(|(lane, _)| lane.as_str());
        let are_all = self.after.is_empty() && goes_on.is_none();
        self.after = goes_on.unwrap_or_default().into();
        let until = began + Self::LONGEST_WITHOUT_ALL.min(took * 20);
        self.recent = (took > Self::SLOW).then_some(Recent { since: now, until });
        let (due, later): (Vec<_>, _) = heads.into_iter().partition(|&(_, due_at)| due_at <= now);
        self.next_due = later.iter().map(|(_, due_at)| due_at.since(now)).min().and_then(|it| began.checked_add(it));
        self.rotation.note_due(due, are_all);
        Ok(())
    }
}
