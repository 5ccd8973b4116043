//! Keeps an instance from the broker while another database is live under its name.

use std::{
    collections::{BTreeMap, HashSet},
    time::{Duration, SystemTime},
};

use postack_broker::{Broker, Presence};
use postack_model::{
    Error, ErrorKind, IssueKind, Kind, NewIssue, Result, Timestamp,
    decide::{Announcement, Call, Rank, Standing},
};
use postack_store::Store;
use tokio::time::{Instant, timeout_at};

use crate::{
    BrokerState, Counter, Counts,
    runtime::{Health, Next, Supervisor, Task},
};

/// Each run is one round: it speaks, listens, and looks for the speakers' times in its own database.
pub struct NameGuard {
    store: Store,
    presence: Presence,
    broker_state: BrokerState,
    reads: Kind,
    id: String,
    health: Health,
    counts: Counts,
    lease: Duration,
    standing: Standing,
    spoke_at: Option<Instant>,
    /// The instances on other databases that it has reported.
    reported: HashSet<String>,
}

impl NameGuard {
    /// How long a newcomer waits for answers: in general, and at a durable that nobody has read.
    const FIRST_WAIT: Duration = Duration::from_millis(500);
    const SHORT_FIRST_WAIT: Duration = Duration::from_millis(10);
    /// How long a suspect has to answer.
    const SECOND_WAIT: Duration = Duration::from_secs(2);
    const LONGEST_ROUND: Duration = Duration::from_secs(5);
    const MOST_HEARD: usize = 10_000;
    /// The name of the trouble, which lasts across rounds.
    pub(super) const REFUSED: &'static str = "name";

    /// For an instance that reads `reads`. A database keeps the name for a `lease` after it was last heard.
    pub fn new(
        store: &Store,
        (broker, state): (&Broker, &BrokerState),
        reads: Kind,
        tasks: &Supervisor,
        lease: Duration,
    ) -> Self {
        Self {
            store: store.clone(),
            presence: Presence::new(broker.clone(), reads),
            broker_state: state.clone(),
            reads,
            id: tasks.id.clone(),
            health: tasks.health.clone(),
            counts: tasks.counts.clone(),
            lease,
            standing: Standing::new(&tasks.id, now(), lease.max(Self::LONGEST_ROUND * 2)),
            spoke_at: None,
            reported: HashSet::new(),
        }
    }

    /// False if the heartbeat has yet to write this instance's row.
    async fn speak(&mut self, occasion: Call) -> Result<bool> {
        let Some(seen_at) = self.store.touch(&self.id).await? else { return Ok(false) };
        if self
            .spoke_at
            .replace(Instant::now())
            .is_some_and(|at| at.elapsed() > self.lease.max(Self::LONGEST_ROUND * 2))
        {
            self.standing.note_absence(now());
        }
        let rank = self.standing.rank();
        self.presence.say(&Announcement { instance: self.id.clone(), seen_at, rank, occasion }).await.map(|()| true)
    }

    /// What each of the others said last, and whether we heard ourselves. It ends early with the `answer` that it needs.
    async fn listen(&mut self, wait: Duration, answer: Call) -> Result<(Vec<Announcement>, bool)> {
        let (until, mut heard, mut has_echo) = (Instant::now() + wait, BTreeMap::<_, Announcement>::new(), false);
        while let Ok(said) = timeout_at(until, self.presence.hear()).await {
            if said.instance == self.id {
                has_echo = true;
                continue;
            }
            if let Call::Asks(number) = said.occasion {
                self.speak(Call::Answers(number)).await?;
            }
            let is_answer = |it: &Announcement| it.occasion == answer && answer != Call::Routine;
            let is_holders = is_answer(&said) && matches!(said.rank, Rank::Holder(_));
            if heard.len() < Self::MOST_HEARD && !heard.get(&said.instance).is_some_and(is_answer) {
                heard.insert(said.instance.clone(), said);
            }
            let suspects = self.standing.suspects();
            if if suspects.is_empty() {
                is_holders
            } else {
                suspects.iter().all(|id| heard.get(id).is_some_and(is_answer))
            } {
                break;
            }
        }
        Ok((heard.into_values().collect(), has_echo))
    }

    async fn report(&mut self, rivals: &[&Announcement]) -> Result<()> {
        let (me, is_refused) = (self.store.me(), self.standing.rank() == Rank::Refused);
        let what_follows = match is_refused {
            true => "this instance takes no messages until the other database has gone",
            false => "it waits to take the name over from this one, which works on",
        };
        let detail = format!(
            "another database is live under the name {me} on this broker, and {what_follows}. Give one of the two \
             another name or another broker, or stop its instances, and then resolve the issue"
        );
        if is_refused {
            self.health.fail(Self::REFUSED, Error::new(ErrorKind::Broker, &detail));
        } else {
            self.health.clear(Self::REFUSED);
        }
        if let Some(rival) = rivals.iter().find(|rival| !self.reported.contains(&rival.instance)) {
            tracing::error!(other_instance = rival.instance, "{detail}");
            let subject = self.reads.subject(me.as_str(), "*");
            let issue = NewIssue::new(IssueKind::SecondDatabase, &subject, &detail, rival.instance.as_bytes());
            self.counts.add(Counter::Issues, self.store.raise_once(&[issue], false).await?);
            if self.reported.len() > Self::MOST_HEARD {
                self.reported.clear();
            }
            self.reported.extend(rivals.iter().map(|rival| rival.instance.clone()));
        }
        Ok(())
    }
}

impl Task for NameGuard {
    const NAME: &'static str = "name guard";
    const HOLDS_WORK: bool = false;

    async fn ready(&mut self) -> Result<()> {
        self.broker_state.until_sound().await;
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        if !self.presence.is_possible() {
            tracing::warn!("the broker allows too few subscriptions to notice another database under this name");
            self.broker_state.set_has_name(true);
            return Ok(Next::After(crate::config::YEAR));
        }
        let number = fastrand::u32(..);
        let asking = |wait| (Call::Asks(number), Call::Answers(number), wait);
        let (call, answer, wait) = match self.standing.rank() {
            _ if !self.standing.suspects().is_empty() => asking(Self::SECOND_WAIT),
            Rank::Newcomer(_) if self.presence.may_have_company().await => asking(Self::FIRST_WAIT),
            Rank::Newcomer(_) => asking(Self::SHORT_FIRST_WAIT),
            Rank::Holder(_) | Rank::Refused => (Call::Routine, Call::Routine, Self::LONGEST_ROUND),
        };
        if !self.speak(call).await? {
            return Ok(Next::After(Self::SHORT_FIRST_WAIT));
        }
        let began = Instant::now();
        let (heard, has_echo) = self.listen(wait, answer).await?;
        let known = self.store.has_seen(&heard).await?;
        let (friends, strangers): (Vec<_>, Vec<_>) = heard.into_iter().partition(|it| known.contains(&it.instance));
        // Silence means nothing unless we could have heard something.
        let listened = if has_echo { began.elapsed().min(wait) } else { Duration::ZERO };
        let rivals = self.standing.end_round((&friends, &strangers), answer, listened, now());
        self.broker_state.set_has_name(matches!(self.standing.rank(), Rank::Holder(_)));
        self.report(&rivals).await.map(|()| Next::Now)
    }
}

fn now() -> Timestamp {
    SystemTime::now().into()
}
