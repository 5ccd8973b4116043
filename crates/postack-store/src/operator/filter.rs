//! Which messages an operator means.

use std::{
    fmt,
    str::FromStr,
    time::{Duration, SystemTime},
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use postack_model::{Delivery, Error, ErrorKind, MessageId, Participant, Processing, Side, Timestamp};

use crate::{
    MessageKey,
    sql::{Param, big, micros},
};

/// Which messages to list or act on. The default is all of them; each setter narrows it.
///
/// A message's time is that of its verdict, or of its posting while it has none.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Filter {
    side: Option<Side>,
    ids: Option<Vec<MessageId>>,
    id_prefix: Option<String>,
    peer: Option<Participant>,
    message_type: Option<String>,
    key: Option<String>,
    processing: Option<Processing>,
    delivery: Option<Delivery>,
    failure: Option<String>,
    counted: Option<u64>,
    older_than: Option<Duration>,
    since: Option<Timestamp>,
    /// Only postings whose latest verdict, the first or the answer to a commanded replay, came at this time or later.
    answered_since: Option<Timestamp>,
    after: Option<Cursor>,
    /// Only finished messages, settled before this time.
    finished_before: Option<Timestamp>,
}

/// A place in a list. As text it is opaque, and safe in a URL.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    pub(super) at: Timestamp,
    pub(super) side: Side,
    pub(super) key: MessageKey,
}

impl Filter {
    /// Every message.
    pub fn all() -> Self {
        Self::default()
    }

    /// Only on this side.
    pub fn side(self, side: Side) -> Self {
        Self { side: Some(side), ..self }
    }

    /// Only with this id, or another that was given this way.
    pub fn id(self, id: MessageId) -> Self {
        self.ids([id])
    }

    /// The same for several. If none is given at all, nothing matches.
    pub fn ids(mut self, ids: impl IntoIterator<Item = MessageId>) -> Self {
        self.ids.get_or_insert_default().extend(ids);
        self
    }

    /// Only those whose id begins with this.
    pub fn id_prefix(self, start: impl Into<String>) -> Self {
        Self { id_prefix: Some(start.into()), ..self }
    }

    /// Only those that are failing or dead for the cause with this [`id`](super::Failure::id).
    pub fn failure(self, id: impl Into<String>) -> Self {
        Self { failure: Some(id.into()), ..self }
    }

    /// Only those that were [counted](super::Counted) under this number. Add it to the filter that was counted.
    pub fn counted(self, number: u64) -> Self {
        Self { counted: Some(number), ..self }
    }

    /// Only to or from this participant.
    pub fn peer(self, peer: Participant) -> Self {
        Self { peer: Some(peer), ..self }
    }

    /// Only of this `type`.
    pub fn message_type(self, name: impl Into<String>) -> Self {
        Self { message_type: Some(name.into()), ..self }
    }

    /// Only with this ordering key.
    pub fn key(self, key: impl Into<String>) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    /// Only pending ones, or only those with this verdict.
    pub fn processing(self, processing: Processing) -> Self {
        Self { processing: Some(processing), ..self }
    }

    /// Only at this stage of delivery. In the outbox, `Deferred` takes what the consumer has deferred, and `DeadLetter`
    /// also what is one at the consumer.
    pub fn delivery(self, delivery: Delivery) -> Self {
        Self { delivery: Some(delivery), ..self }
    }

    /// Only those whose time is further back than this.
    pub fn older_than(self, age: Duration) -> Self {
        Self { older_than: Some(age), ..self }
    }

    /// Only those whose time is this or later.
    pub fn since(self, time: impl Into<Timestamp>) -> Self {
        Self { since: Some(time.into()), ..self }
    }

    /// Only those that a list has after this place.
    pub fn after(self, cursor: Cursor) -> Self {
        Self { after: Some(cursor), ..self }
    }

    pub(super) fn sides(&self) -> impl Iterator<Item = Side> + use<> {
        let only = self.side;
        [Side::Outbox, Side::Inbox].into_iter().filter(move |&side| only.is_none_or(|only| only == side))
    }

    /// Whether it reaches for settled postings in so many words, as replaying them must.
    pub(super) fn names_settled(&self) -> bool {
        self.since.is_some() || self.ids.is_some() || self.processing.is_some_and(|p| p != Processing::Pending)
    }

    /// Whether it asks for what waits for a retry, as hurrying that must.
    pub(super) fn names_failed(&self) -> bool {
        self.delivery == Some(Delivery::Failed)
    }

    /// For replaying what is under way: it may have been handled at any time, and its result may be in the broker.
    pub(super) fn whenever_posted(&self) -> Self {
        Self { since: None, ..self.clone() }
    }

    /// For replaying what is settled: an earlier replay may have had it handled anew.
    pub(super) fn by_latest_answer(&self) -> Self {
        Self { since: None, answered_since: self.since, ..self.clone() }
    }

    /// Whether an index range may hold many rows between two matches.
    pub(super) fn is_sparse(&self) -> bool {
        self.peer.is_some() || self.message_type.is_some() || self.key.is_some()
    }

    /// The matches that are finished. Their age counts from `now`, so that a walk through them ends.
    pub(super) fn finished(&self, now: Timestamp) -> Self {
        Self { finished_before: Some(now - self.older_than.unwrap_or_default()), older_than: None, ..self.clone() }
    }

    /// The filter as SQL. Each part is an index range; together they hold every match once.
    pub(super) fn parts(&self, side: Side, also: &str) -> Parts {
        const UNFINISHED: &str = "m.step IN ({unfinished})";
        const TIME: &str = "coalesce(m.settled_at, m.inception_datum)";
        let mut params = Vec::new();
        let mut bind = |value: Box<dyn Param + Send>| {
            params.push(value);
            format!("${}", params.len())
        };
        let (mut all, mut delivery) = (vec![also.to_owned()], self.delivery);
        all.extend(delivery.take_if(|it| *it == Delivery::Deferred).map(|_| "{is_deferred}".into()));
        all.extend(delivery.take_if(|it| *it == Delivery::DeadLetter).map(|_| "{is_dead}".into()));
        all.extend(self.counted.map(|number| {
            format!(
                "EXISTS (SELECT 1 FROM {{schema}}.counted AS c
                     WHERE c.number = {} AND c.side = '{side}' AND c.id = m.id AND c.peer = m.peer)",
                bind(Box::new(big(number)))
            )
        }));
        for (column, value) in [
            ("m.peer", self.peer.as_ref().map(Participant::as_str)),
            ("m.message_type", self.message_type.as_deref()),
            ("m.order_key", self.key.as_deref()),
            ("m.processing", self.processing.map(Processing::as_str)),
            ("{schema}.delivery(m.step, m.lease, m.last_error)", delivery.map(Delivery::as_str)),
            ("{failure_id}", self.failure.as_deref()),
        ] {
            // No stored text holds NUL, and the server would refuse to look for it.
            all.extend(value.map(|value| format!("{column} = {}", bind(Box::new(value.replace('\0', "\u{1}"))))));
        }
        all.extend(
            self.older_than.map(|age| format!("{{time}} < now() - {} * {{micros}}", bind(Box::new(micros(age))))),
        );
        all.extend(self.since.map(|time| format!("{{time}} >= {}", bind(Box::new(SystemTime::from(time))))));
        all.extend(self.answered_since.map(|time| {
            let since = bind(Box::new(SystemTime::from(time)));
            // The first condition only bounds the index range.
            format!(
                "{{time}} >= least({since}, coalesce((SELECT min(settled_at) FROM {{box}} WHERE confirmed_at >= {since}), {since}))
                 AND (m.settled_at >= {since} OR m.confirmed_at >= {since})"
            )
        }));
        all.extend(self.finished_before.map(|time| {
            // A posting that still has to pass its key on is not finished.
            format!("{{step}} = 'DONE' AND {{turn}} IS NULL AND {{time}} < {}", bind(Box::new(SystemTime::from(time))))
        }));
        if let Some(Cursor { at, side: its_side, key }) = &self.after {
            let at = bind(Box::new(SystemTime::from(*at)));
            all.push(match side.cmp(its_side) {
                std::cmp::Ordering::Less => format!("{{time}} <= {at}"),
                std::cmp::Ordering::Greater => format!("{{time}} < {at}"),
                std::cmp::Ordering::Equal => {
                    let (id, peer) = (bind(Box::new(key.id.to_string())), bind(Box::new(key.peer.to_string())));
                    format!("{{time}} <= {at} AND ({{time}} < {at} OR (m.id, m.peer) < ({id}, {peer}))")
                }
            });
        }
        all.extend(self.id_prefix.as_ref().map(|start| {
            let literal = start.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_").replace('\0', "\u{1}");
            format!("m.id LIKE {}", bind(Box::new(literal + "%")))
        }));
        let mut ranges = Vec::new();
        if let Some(ids) = &self.ids {
            let ids = bind(Box::new(ids.iter().map(MessageId::to_string).collect::<Vec<_>>()));
            ranges.push((format!("m.id = ANY ({ids}) AND {{step}} <> 'PRUNED'"), TIME));
        } else if self.id_prefix.is_some() {
            ranges.push(("{step} <> 'PRUNED'".to_owned(), TIME));
        } else if self.delivery == Some(Delivery::DeadLetter) && side == Side::Inbox {
            ranges.push(("m.step IN ({dead})".to_owned(), TIME));
        } else if self.delivery == Some(Delivery::DeadLetter) || self.failure.is_some() {
            ranges.push((UNFINISHED.to_owned(), TIME));
        } else {
            ranges.extend(self.finished_before.is_none().then(|| (UNFINISHED.to_owned(), TIME)));
            for verdict in [Processing::Ok, Processing::Rejected] {
                if self.processing.is_none_or(|p| p == verdict) && self.delivery.is_none_or(|d| d == Delivery::Sent) {
                    ranges.push((format!("m.step = 'DONE' AND m.lane = '{verdict}'"), "m.due_at"));
                }
            }
        }
        let all = all.join(" AND ");
        let ranges =
            ranges.into_iter().map(|(range, time)| (format!("{range} AND {}", all.replace("{time}", time)), time));
        Parts { ranges: ranges.collect(), params }
    }
}

pub(super) struct Parts {
    /// Conditions on `m`, each with the expression for its rows' time.
    pub(super) ranges: Vec<(String, &'static str)>,
    params: Vec<Box<dyn Param + Send>>,
}

impl Parts {
    /// A query for `columns` of all matches.
    pub(super) fn select(&self, columns: &str) -> String {
        let ranges = self.ranges.iter().map(|(range, _)| format!("SELECT {columns} FROM {{box}} AS m WHERE {range}"));
        ranges.collect::<Vec<_>>().join(" UNION ALL ")
    }

    pub(super) fn params(&self) -> Vec<&dyn Param> {
        self.params.iter().map(|param| &**param as _).collect()
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { at, side, key } = self;
        f.write_str(&BASE64_URL_SAFE_NO_PAD.encode(format!("{at} {side} {} {}", key.peer, key.id)))
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let read = || {
            let text = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(text).ok()?).ok()?;
            let mut words = text.splitn(4, ' ');
            let (at, side, peer) =
                (words.next()?.parse().ok()?, words.next()?.parse().ok()?, words.next()?.parse().ok()?);
            Some(Self { at, side, key: MessageKey { id: words.next()?.parse().ok()?, peer } })
        };
        read().ok_or_else(|| Error::new(ErrorKind::Invalid, "this is not a cursor that a list gave"))
    }
}
