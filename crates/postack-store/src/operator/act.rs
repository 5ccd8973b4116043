//! An operator's actions. Each applies only to rows that are still fit for it when it is written.

use postack_model::{Result, Side, limits, text::one_line};

use super::{Filter, Summary};
use crate::{
    MessageKey, Store,
    rows::{in_key_order, read_first},
};

/// What an operator can do to messages. Each goes into their audit trail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Action {
    /// Publishes pending postings again. It takes settled ones too, for a consumer that was restored from a backup,
    /// if the filter names them: by id, by verdict, or since a time. That time does not narrow the pending ones, whose
    /// verdict is still to come. Each stays queued until the consumer has answered the new copy with a verdict.
    Replay,
    /// Gives dead letters on either side a fresh set of attempts. If the filter is for `FAILED` messages, it ends their
    /// back-off instead, and they keep their count.
    Redrive,
    /// Ends dead letters. A posting that its handler could not handle, or that the broker could never take, is
    /// `REJECTED` as `abandoned`; a verdict that the result handler could not handle is left unhandled, and a
    /// settled posting's replay is given up. A posting that was deferred is left alone, here and by a redrive: its
    /// handler has written, so it needs an answer.
    Reject,
    /// Ends pending postings in the outbox on the producer's own authority: they are `REJECTED` as `forced`.
    ///
    /// **The consumer may have handled one already, or may yet.** Its verdict then raises an issue. A producer instance
    /// removes their copies from the broker, if its user may.
    ///
    /// A settled posting keeps its verdict. If it is being replayed, that is given up.
    ForceReject,
    /// Withdraws postings that were never claimed. They are `REJECTED` as `cancelled`.
    Cancel,
    /// Cancels the postings that were never claimed, and asks the consumers of the other pending ones to withdraw them.
    /// A consumer that has not acted on one rejects it as `recalled`. Otherwise the ordinary verdict comes.
    Recall,
}

/// The messages that an action would have applied to at one moment.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Counted {
    /// How many they are.
    pub count: u64,
    /// Names them for [`Filter::counted`], for an hour.
    pub number: u64,
}

/// For which rows, what changes, and the audit entry's action.
struct Rule {
    fits: &'static str,
    set: &'static str,
    noted_as: &'static str,
    /// Whether the rows must be changed in the order posted.
    in_turn: bool,
    /// A statement that must commit with the change. It reads the rows' `id` and `peer` from `changed`.
    also: Option<&'static str>,
    filter: Filter,
}

const DEAD: &str = "m.step IN ('DEAD_PUBLISH', 'DEAD_HANDLE')";
const BACKING_OFF: &str = "m.step IN ('PUBLISH', 'HANDLE') AND m.lease IS NULL AND m.last_error IS NOT NULL";
/// A copy may be out, and no answer has ended the wait.
const UNDER_WAY: &str =
    "(m.step = 'AWAIT' OR m.step = 'PUBLISH' AND (m.ack <> 'NACKED' OR m.may_be_out OR m.lease IS NOT NULL))";
const TELL_PRODUCERS: &str = "INSERT INTO {schema}.notices SELECT id, peer FROM changed ON CONFLICT DO NOTHING";
const ASK_FOR_REMOVAL: &str = "INSERT INTO {schema}.probes (peer, forced_at) SELECT DISTINCT peer, now() FROM changed
    ON CONFLICT (peer) DO UPDATE SET forced_at = excluded.forced_at";
const PAGE: usize = 10_000;
const BATCH: usize = 500;

macro_rules! answered {
    () => {
        "m.ack = 'ACKED_RESULT' AND m.step IN ('DONE', 'HANDLE', 'DEAD_HANDLE')"
    };
}

macro_rules! redrive {
    ($also:literal) => {
        concat!(
            "step = CASE WHEN m.step = 'DEAD_PUBLISH' THEN 'PUBLISH' ELSE 'HANDLE' END, lane = '', due_at = now(),
             attempts = CASE WHEN m.step = 'DEAD_PUBLISH' THEN m.attempts ELSE 0 END, lapses = 0, retry_count = 0,
             last_error = NULL",
            $also
        )
    };
}

impl Action {
    fn rules(self, side: Side, filter: &Filter) -> Vec<Rule> {
        let rule =
            |fits, set, noted_as| Rule { fits, set, noted_as, in_turn: false, also: None, filter: filter.clone() };
        let cancel = || {
            rule("m.step IN ('TURN', 'PUBLISH') AND {cancellable}", "{withdrawn}, reason = 'cancelled'", "cancelled")
        };
        let give_up_replay = |fits| rule(fits, "{settled_again}, commanded_replay = NULL", "replay_abandoned");
        match (self, side) {
            // What is under way goes first, so that a posting which is settled meanwhile is met by the later rules.
            (Self::Replay, Side::Outbox) => {
                let under_way = rule(UNDER_WAY, "{commanded}, step = 'PUBLISH', may_be_out = true", "replayed");
                let settled = |fits, in_turn| Rule {
                    in_turn,
                    filter: filter.by_latest_answer(),
                    ..rule(fits, "{commanded_again}", "replayed")
                };
                let mut rules = vec![Rule { filter: filter.whenever_posted(), ..under_way }];
                if filter.names_settled() {
                    rules.push(settled(concat!("m.order_key IS NULL AND ", answered!()), false));
                    rules.push(settled(concat!("m.order_key IS NOT NULL AND ", answered!()), true));
                }
                rules
            }
            (Self::Redrive, _) if filter.names_failed() => {
                vec![rule(BACKING_OFF, "due_at = least(m.due_at, now())", "redriven")]
            }
            (Self::Redrive, Side::Outbox) => vec![rule(DEAD, redrive!(""), "redriven")],
            // After an attempt outside the database only another attempt can tell the verdict, so an operator who asks
            // for one overrules the deadline.
            (Self::Redrive, Side::Inbox) => {
                let set = redrive!(
                    ", deadline = CASE WHEN m.step = 'DEAD_HANDLE' AND NOT m.began_outside THEN m.expires_at END"
                );
                vec![Rule { also: Some(TELL_PRODUCERS), ..rule(DEAD, set, "redriven") }]
            }
            (Self::ForceReject, Side::Outbox) => {
                let set = "{withdrawn}, reason = 'forced', commanded_replay = NULL";
                vec![
                    Rule { also: Some(ASK_FOR_REMOVAL), ..rule("{awaits_verdict}", set, "forced") },
                    give_up_replay("m.step IN ({outbound}) AND m.processing <> 'PENDING'"),
                ]
            }
            (Self::Reject, Side::Outbox) => vec![
                rule(
                    "m.step = 'DEAD_HANDLE'",
                    "step = 'DONE', lane = m.processing, due_at = m.settled_at, handling = 'ABANDONED'",
                    "result_abandoned",
                ),
                give_up_replay("m.step = 'DEAD_PUBLISH' AND m.processing <> 'PENDING'"),
                // If any copy may have reached the consumer, the verdict is the consumer's to give.
                rule(
                    "m.step = 'DEAD_PUBLISH' AND m.ack = 'NACKED' AND NOT m.may_be_out",
                    "{withdrawn}, reason = 'abandoned'",
                    "abandoned",
                ),
            ],
            (Self::Reject, Side::Inbox) => vec![rule(
                "m.step = 'DEAD_HANDLE'",
                "processing = 'REJECTED', answer = ''::BYTEA, reason = 'abandoned', settled_at = now(),
                 step = 'PUBLISH', lane = '', due_at = now()",
                "abandoned",
            )],
            (Self::Cancel, Side::Outbox) => vec![cancel()],
            // A posting that is claimed meanwhile is met by the second rule.
            (Self::Recall, Side::Outbox) => vec![cancel(), rule("{recallable}", "{recall_asked}", "recall_asked")],
            (Self::Replay | Self::Cancel | Self::Recall | Self::ForceReject, Side::Inbox) => Vec::new(),
        }
    }
}

impl Store {
    /// How many matches `action` would apply to now.
    pub async fn count_fit(&self, action: Action, filter: &Filter) -> Result<u64> {
        let mut count = 0;
        for side in filter.sides() {
            for rule in action.rules(side, filter) {
                count += self.count_where(side, &rule.filter, rule.fits).await?;
            }
        }
        Ok(count)
    }

    /// The same, and remembers which those are for an hour.
    pub async fn count_and_remember(&self, action: Action, filter: &Filter) -> Result<Counted> {
        let forget = "DELETE FROM {schema}.counted WHERE at < now() - INTERVAL '1 hour'";
        self.run_slow(Side::Outbox, "count messages", forget, &[]).await?;
        // Small enough for JavaScript.
        let mut counted = Counted { count: 0, number: fastrand::u64(1..1 << 53) };
        for side in filter.sides() {
            for rule in action.rules(side, filter) {
                let parts = rule.filter.parts(side, rule.fits);
                let sql = format!(
                    "WITH kept AS (
                         INSERT INTO {{schema}}.counted (number, side, id, peer) SELECT {}, {{side}}, id, peer FROM ({}) AS matches
                         ON CONFLICT DO NOTHING RETURNING id
                     ) SELECT count(*) FROM kept",
                    counted.number,
                    parts.select("m.id, m.peer")
                );
                let rows = self.run_slow(side, "count messages", &sql, &parts.params()).await?;
                counted.count += read_first(&rows, |row| row.count())?.unwrap_or(0);
            }
        }
        Ok(counted)
    }

    /// Applies `action` to the matches that are fit for it, in small transactions, and returns how many.
    pub async fn act(&self, action: Action, filter: &Filter, note: &str) -> Result<u64> {
        let (mut count, note) = (0, Some(one_line(note, limits::DETAIL)).filter(|note| !note.is_empty()));
        let began = self.now().await?;
        for side in filter.sides() {
            for rule in action.rules(side, filter) {
                // What this very replay has already had answered is left alone.
                let fits = match (action, side) {
                    (Action::Replay, Side::Outbox) => {
                        format!(
                            "{} AND (m.last_datum < '{began}' OR m.confirmed_at IS NULL OR m.confirmed_at < '{began}')",
                            rule.fits
                        )
                    }
                    _ => rule.fits.into(),
                };
                count += match rule.in_turn {
                    true => self.act_in_turn(&rule, &fits, note.as_deref()).await?,
                    false => self.act_by_time(side, &rule, &fits, note.as_deref()).await?,
                };
            }
        }
        Ok(count)
    }

    async fn act_by_time(&self, side: Side, rule: &Rule, fits: &str, note: Option<&str>) -> Result<u64> {
        let (mut count, mut page) = (0, self.list_where(side, &rule.filter, fits, PAGE).await?);
        while let Some(last) = page.last() {
            for batch in page.rchunks(BATCH) {
                count += self.apply(side, rule, batch.iter().map(Summary::message_key).collect(), note).await?;
            }
            page = self.list_where(side, &rule.filter.clone().after(last.cursor()), fits, PAGE).await?;
        }
        Ok(count)
    }

    /// It leaves out what is settled from now on, or live traffic would keep it going.
    async fn act_in_turn(&self, rule: &Rule, fits: &str, note: Option<&str>) -> Result<u64> {
        let fits = format!("{fits} AND m.settled_at < '{}'", self.now().await?);
        let (mut count, mut after) = (0, 0);
        loop {
            let page = self.list_in_turn(&rule.filter, &fits, after, PAGE).await?;
            let Some(&(_, last)) = page.last() else { return Ok(count) };
            for batch in page.chunks(BATCH) {
                count +=
                    self.apply(Side::Outbox, rule, batch.iter().map(|(key, _)| key.clone()).collect(), note).await?;
            }
            after = last;
        }
    }

    async fn apply(&self, side: Side, rule: &Rule, mut keys: Vec<MessageKey>, note: Option<&str>) -> Result<u64> {
        let Rule { fits, set, noted_as, also, .. } = rule;
        let also = also.map(|statement| format!(", also AS ({statement} RETURNING peer)")).unwrap_or_default();
        let sql = format!(
            "WITH changed AS (
                 UPDATE {{box}} AS m SET {set},
                     trail = {{schema}}.noted(m.trail, {{schema}}.entry(now(), '{{me}}', '{noted_as}', $3))
                 FROM unnest($1, $2) AS u (id, peer) WHERE {{same}} AND coalesce({fits}, false) RETURNING m.id, m.peer
             ){also} SELECT 1 FROM changed"
        );
        let (ids, peers) = in_key_order(&mut keys, |key| key);
        Ok(self.run_slow(side, "change messages", &sql, &[&ids, &peers, &note]).await?.len() as u64)
    }
}
