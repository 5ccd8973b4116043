//! The flags that choose messages.

use std::time::Duration;

use anyhow::Context;
use clap::Args;
use postack::{Admin, Delivery, Filter, MessageId, Participant, Processing, Side, Timestamp};

use crate::settings::values;

/// What narrows an id.
#[derive(Args)]
pub(crate) struct Place {
    /// Only what this participant posted (outbox) or received (inbox)
    #[arg(long, value_parser = side)]
    pub(crate) side: Option<Side>,
    /// Only messages to or from this participant
    #[arg(long, value_name = "NAME")]
    pub(crate) peer: Option<Participant>,
}

#[derive(Args)]
#[command(next_help_heading = "Filter")]
pub(crate) struct Selection {
    #[command(flatten)]
    pub(crate) place: Place,
    /// pending, ok or rejected; or dead-letter, deferred, failed, claimed or sent
    #[arg(long, value_parser = status)]
    pub(crate) status: Option<Status>,
    /// Only messages of this type
    #[arg(long = "type", value_name = "TYPE")]
    pub(crate) message_type: Option<String>,
    /// Only messages with this ordering key
    #[arg(long)]
    pub(crate) key: Option<String>,
    /// Only those settled, or if pending posted, longer ago than this
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    pub(crate) older_than: Option<Duration>,
    /// Only those settled, or if pending posted, since this time or this long ago
    #[arg(long, value_name = "TIME", value_parser = values::time_ago)]
    pub(crate) since: Option<Timestamp>,
}

/// A word from either of a message's two vocabularies.
#[derive(Clone, Copy)]
pub(crate) enum Status {
    Processing(Processing),
    Delivery(Delivery),
}

pub(crate) fn side(text: &str) -> Result<Side, String> {
    match text {
        "outbox" | "producer" => Ok(Side::Outbox),
        "inbox" | "consumer" => Ok(Side::Inbox),
        _ => Err("write outbox or inbox".into()),
    }
}

pub(crate) fn status(text: &str) -> Result<Status, String> {
    let word = text.to_uppercase().replace('-', "_");
    let status = word.parse().map(Status::Processing).or_else(|_| word.parse().map(Status::Delivery));
    status.map_err(|_| "write pending, ok, rejected, dead-letter, deferred, failed, claimed or sent".into())
}

/// Fails unless each id names exactly one of the filter's matches. That is checked before any is touched.
pub(crate) async fn one_each(admin: &Admin, filter: &Filter, ids: &[MessageId]) -> anyhow::Result<()> {
    for id in ids {
        admin.show(&filter.clone().id(id.clone())).await.with_context(|| format!("\"{id}\""))?;
    }
    Ok(())
}

impl Place {
    pub(crate) fn filter(&self) -> Filter {
        self.peer.clone().into_iter().fold(self.side.into_iter().fold(Filter::all(), Filter::side), Filter::peer)
    }
}

impl Selection {
    pub(crate) fn filter(&self) -> Filter {
        let mut filter = match self.status {
            Some(Status::Processing(processing)) => self.place.filter().processing(processing),
            Some(Status::Delivery(delivery)) => self.place.filter().delivery(delivery),
            None => self.place.filter(),
        };
        filter = self.message_type.iter().fold(filter, Filter::message_type);
        filter = self.key.iter().fold(filter, Filter::key);
        filter = self.older_than.into_iter().fold(filter, Filter::older_than);
        self.since.into_iter().fold(filter, Filter::since)
    }

    /// Whether it is narrow enough to act on. A side alone is not: it is often all there is.
    pub(crate) fn is_given(&self) -> bool {
        let Self { place, status, message_type, key, older_than, since } = self;
        place.peer.is_some()
            || status.is_some()
            || message_type.is_some()
            || key.is_some()
            || older_than.is_some()
            || since.is_some()
    }
}
