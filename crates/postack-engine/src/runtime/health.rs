//! What is failing in an instance, for its readiness check and, without flooding it, for its log.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use postack_model::{Error, ErrorKind};

/// The troubles of an instance's parts, by name. Clones share them.
#[derive(Clone)]
pub struct Health {
    parts: Arc<Mutex<BTreeMap<&'static str, Part>>>,
    lifetime: Duration,
}

#[derive(Default)]
struct Part {
    /// What makes the instance unready, and since when.
    failure: Option<(Error, Instant)>,
    /// What was last logged, and when.
    logged: Option<(String, Instant)>,
    owes_all_clear: bool,
    has_ended: bool,
}

impl Health {
    /// How often the same trouble is logged, and how often one that keeps changing.
    const REMINDER: Duration = Duration::from_secs(60);
    const NEWS: Duration = Duration::from_secs(5);

    /// A part that is still failing says so again after its next call. One that has run out of work makes no call that
    /// could succeed, so its trouble lapses after `lifetime`.
    pub(super) fn new(lifetime: Duration) -> Self {
        Self { parts: Arc::default(), lifetime }
    }

    /// Logs a part's trouble, and makes the instance unready.
    pub(crate) fn fail(&self, name: &'static str, error: Error) {
        self.warn(name, error.to_string());
        self.parts.lock().entry(name).or_default().failure = Some((error, Instant::now()));
    }

    /// Logs a part's trouble, unless another part has just said the same.
    pub(crate) fn warn(&self, name: &'static str, text: String) {
        let mut parts = self.parts.lock();
        let says_it = |part: &Part| self.failure_of(part).is_some_and(|error| error.to_string() == text);
        let is_said = parts.iter().any(|(&other, part)| other != name && says_it(part));
        let part = parts.entry(name).or_default();
        let is_due = match &part.logged {
            Some((logged, at)) if *logged == text => at.elapsed() >= Self::REMINDER,
            logged => !is_said && logged.as_ref().is_none_or(|(_, at)| at.elapsed() >= Self::NEWS),
        };
        if is_due {
            (part.logged, part.owes_all_clear) = (Some((text.clone(), Instant::now())), true);
            drop(parts);
            tracing::warn!("{name}: {text}; trying again");
        }
    }

    /// The part works again.
    pub(crate) fn clear(&self, name: &'static str) {
        let mend = |part: &mut Part| {
            part.failure = None;
            std::mem::take(&mut part.owes_all_clear)
        };
        if self.parts.lock().get_mut(name).is_some_and(mend) {
            tracing::info!("{name}: working again");
        }
    }

    /// The part is gone for good.
    pub(super) fn note_end(&self, name: &'static str) {
        self.parts.lock().entry(name).or_default().has_ended = true;
    }

    pub(crate) fn check_running(&self) -> Result<(), Error> {
        let Some(name) = self.parts.lock().iter().find_map(|(&name, part)| part.has_ended.then_some(name)) else {
            return Ok(());
        };
        let text = format!("the task \"{name}\" has ended, perhaps with its runtime: start another instance");
        Err(Error::new(ErrorKind::Unavailable, text))
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        self.parts.lock().values().find_map(|part| self.failure_of(part)).cloned().map_or(Ok(()), Err)
    }

    pub(crate) fn failure_among(&self, names: &[&str]) -> Option<Error> {
        let parts = self.parts.lock();
        names.iter().find_map(|name| self.failure_of(parts.get(name)?)).cloned()
    }

    fn failure_of<'a>(&self, part: &'a Part) -> Option<&'a Error> {
        part.failure.as_ref().filter(|(_, at)| at.elapsed() < self.lifetime).map(|(error, _)| error)
    }
}
