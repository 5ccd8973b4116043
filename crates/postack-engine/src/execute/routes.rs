//! Which handler a message gets, and on what terms.

use std::{collections::HashMap, time::Duration};

use postack_model::{Error, ErrorKind, Message, Result, Verdict};
use postack_store::queue::Queue;

use super::{
    Handling,
    handling::Kind,
    inside::{Calling, Inside},
    settlement::Claim,
    sql::SqlHandler,
};
use crate::Settings;

/// A handler, and the terms on which it runs.
pub(super) struct Route {
    pub(super) call: Call,
    /// Its place among the routes.
    pub(super) number: usize,
    pub(super) batch: usize,
    pub(super) timeout: Duration,
    pub(super) max_attempts: u32,
}

pub(super) enum Call {
    /// In a transaction of ours.
    Inside(Box<dyn Inside>),
    /// In a transaction of its own, in which it also stores its verdict.
    Own(Box<Own>),
    /// Outside the database.
    Outside(Box<Outside>),
}

pub(super) type Own = dyn Fn(Message, Claim) -> Calling<'static, ()> + Send + Sync;
pub(super) type Outside = dyn Fn(Message) -> Calling<'static, Verdict> + Send + Sync;

/// Handlers by `type`.
#[derive(Default)]
pub struct Routes {
    by_type: HashMap<String, usize>,
    fallback: Option<usize>,
    routes: Vec<Route>,
}

impl Routes {
    /// The longest time-out that any of these handlers has of its own.
    pub fn longest_timeout<'a, T: 'a>(handlers: impl Iterator<Item = &'a Handling<T>>) -> Duration {
        handlers.filter_map(|handling| handling.1.timeout).max().unwrap_or_default()
    }

    /// Makes `handling` the handler for messages of this type, or for all that have no other.
    pub async fn add<T>(
        &mut self,
        name: Option<String>,
        handling: Handling<T>,
        queue: &Queue,
        settings: &Settings,
    ) -> Result<()> {
        let (kind, terms) = (handling.0, handling.1);
        let (batch, max_attempts) =
            (terms.batch.unwrap_or(settings.batch), terms.max_attempts.unwrap_or(settings.max_attempts));
        let timeout = terms.timeout.unwrap_or(settings.handler_timeout);
        let refuse = |why: &str| Err(Error::new(ErrorKind::Invalid, format!("a handler's own {why}")));
        if !(1..=10_000).contains(&batch) {
            return refuse("batch must be from 1 to 10000");
        } else if max_attempts == 0 {
            return refuse("attempts must be at least 1");
        } else if !(Duration::from_millis(1)..=queue.handler_timeout()).contains(&timeout) {
            return refuse("time-out must be from 1ms to 365d, and a result handler's no longer than handler-timeout");
        }
        let call = match kind {
            Kind::Ready(call) => call,
            Kind::Sql(name) => Call::Inside(Box::new(SqlHandler::find(queue, name, settings.start_timeout).await?)),
        };
        let batch = if matches!(call, Call::Inside(_)) { batch } else { 1 };
        let route = Route { call, number: self.routes.len(), batch, timeout, max_attempts };
        let replaced = match &name {
            Some(name) => self.by_type.insert(name.clone(), route.number),
            None => self.fallback.replace(route.number),
        };
        if replaced.is_some() {
            let which = name.map_or("postings without a route".into(), |name| format!("the type {name:?}"));
            tracing::warn!("two handlers are given for {which}: only the later one is used");
        }
        self.routes.push(route);
        Ok(())
    }

    /// Whether there is no handler at all.
    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    pub(super) fn batch_sizes(&self) -> Vec<usize> {
        self.routes.iter().map(|route| route.batch).collect()
    }

    pub(super) fn find(&self, message: &Message) -> Option<&Route> {
        let by_type = message.message_type().and_then(|name| self.by_type.get(name));
        self.routes.get(*by_type.or(self.fallback.as_ref())?)
    }
}
