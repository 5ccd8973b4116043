//! The chores of every instance.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use postack_broker::StreamCheck;
use postack_model::{Kind, Result};
use postack_store::operator::Filter;

use crate::{Context, Counter, Desk, Loop, Round, Wake, context::role, prune};

const SECOND: Duration = Duration::from_secs(1);

pub(crate) fn start(context: &Arc<Context>, desk: Arc<Desk>) {
    let config = &context.config;
    let host = format!("{}:{}", gethostname::gethostname().to_string_lossy(), std::process::id());
    context.keepers.run(Heartbeat { context: context.clone(), desk, host }, &Wake::default(), config.lease / 3);
    let watchman = Watchman { context: context.clone(), in_touch: None };
    context.keepers.run(watchman, &context.dead_letters, SECOND.min(config.lease / 2));

    context.intake.run(BrokerCheck { context: context.clone(), check: None }, &context.broker_suspect, SECOND);

    if let Some(age) = config.retention {
        context.intake.run(
            Retention { context: context.clone(), age },
            &Wake::default(),
            (age / 4).clamp(SECOND / 4, 60 * SECOND),
        );
    }
}

/// Says that this instance lives, which renews its leases.
struct Heartbeat {
    context: Arc<Context>,
    desk: Arc<Desk>,
    host: String,
}

impl Loop for Heartbeat {
    const NAME: &'static str = "heartbeat";

    async fn round(&mut self) -> Result<Round> {
        let (context, grants, began) = (&self.context, self.desk.grants(), Instant::now());
        let leases: Vec<_> = grants.iter().map(|grant| grant.lease).collect();
        context.store.beat(&context.id, role(context.side), &self.host, &leases, context.config.lease).await?;
        grants.iter().for_each(|grant| grant.renewed(began + context.config.lease));
        context.store.read_max_payload().await?;
        Ok(Round::Done)
    }

    async fn finish(&mut self) {
        let _ = self.context.store.leave(&self.context.id).await;
    }
}

/// Reports dead letters, whoever made them, and frees the locks of frozen instances.
struct Watchman {
    context: Arc<Context>,
    /// The first and the latest of an unbroken run of rounds.
    in_touch: Option<(Instant, Instant)>,
}

impl Loop for Watchman {
    const NAME: &'static str = "watchman";

    async fn round(&mut self) -> Result<Round> {
        // When the database has been away, everyone looks dead. They get time to show otherwise.
        let (lease, now) = (self.context.config.lease, Instant::now());
        let since = self.in_touch.take().filter(|(_, latest)| now - *latest < lease).map_or(now, |(first, _)| first);
        let ended = if now - since < lease / 2 { 0 } else { self.context.store.end_frozen_transactions().await? };
        if ended > 0 {
            tracing::warn!("ended {ended} transactions of an instance that has been silent for a lease");
        }
        let letters = self.context.store.take_new_dead_letters(self.context.side).await?;
        self.in_touch = Some((since, now));
        for letter in &letters {
            tracing::error!(peer = %letter.key.peer, id = %letter.key.id, "dead letter: {}", letter.error);
        }
        self.context.stats.add(Counter::DeadLetters, letters.len());
        Ok(if letters.is_empty() { Round::Done } else { Round::Again })
    }

    async fn finish(&mut self) {
        let _ = self.round().await;
    }
}

/// Mends the streams and our durable, and notices when they have lost data.
struct BrokerCheck {
    context: Arc<Context>,
    /// The check, once the database has said what it remembers; and what that is.
    check: Option<(StreamCheck, String)>,
}

impl Loop for BrokerCheck {
    const NAME: &'static str = "broker";

    /// The check holds nothing, so shutdown need not wait for it.
    async fn ready(&mut self) -> Result<()> {
        let context = &self.context;
        let (check, stored) = match &mut self.check {
            Some(check) => check,
            None => {
                let (stored, config) = (context.store.remembered_streams(context.side).await?, &context.config);
                let (reads, asked) = (Kind::read_by(context.side), config.streams.clone().ack_wait(config.lease));
                self.check.insert((StreamCheck::new(context.broker.clone(), reads, asked, &stored), stored))
            }
        };
        let checked = check.run(|loss| context.report_loss(loss)).await;
        context.broker_ready.send_replace(checked.is_ok());
        let seen = check.remembered();
        if checked.is_ok() && seen != *stored {
            context.store.remember_streams(context.side, &seen).await?;
            *stored = seen;
        }
        checked
    }

    async fn round(&mut self) -> Result<Round> {
        Ok(Round::Done)
    }
}

struct Retention {
    context: Arc<Context>,
    age: Duration,
}

impl Loop for Retention {
    const NAME: &'static str = "retention";

    /// Each batch stands alone, so shutdown need not wait for the rest.
    async fn ready(&mut self) -> Result<()> {
        prune(&self.context.store, &Filter::all().side(self.context.side).older_than(self.age), None).await.map(drop)
    }

    async fn round(&mut self) -> Result<Round> {
        Ok(Round::Done)
    }
}
